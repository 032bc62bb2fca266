"""A book's claims experience, from one file or two: which columns to ask for, and what they give."""

from dataclasses import dataclass, field, replace

import numpy as np

from bmsim.errors import InputError
from bmsim.io.cells.columns import Cells
from bmsim.io.cells.header import MissingColumn
from bmsim.io.cells.names import Wanted, identifies, is_usual
from bmsim.io.cells.sources import Dialect, Source, read_cells
from bmsim.io.claims.counts import ALL, Policies, Share, counted_thresholds, policy_counts, total_exposure
from bmsim.io.claims.doubts import check_columns
from bmsim.io.claims.keys import Keys
from bmsim.io.claims.rows import SLIGHT, FileRows, rows_of
from bmsim.io.claims.sizes import Sizes, claim_sizes

_BANDED = ("amount", "count")


@dataclass(frozen=True)
class FitRequest:
    """The names of columns by role, the total of policy-years, and the amounts at which claims are cut off."""

    columns: dict[str, str]
    keys: Keys
    years: float | None
    threshold: float
    limit: float | None

    def named(self, *roles: str) -> dict[str, str | None]:
        return {role: self.columns[role] for role in roles if role in self.columns}

    @property
    def maybe_a_total(self) -> list[str]:
        """An exposure such as "2024" is the total of policy-years, unless a column has that name."""
        return ["exposure"] if self.years and "exposure" in self.columns else []

    @property
    def size_columns(self) -> dict[str, str | None]:
        return (self.named("lower", "upper") or {"amount": self.columns.get("amount")}) | self.named(
            "limit", "threshold"
        )

    def wanted(self, names: dict[str, str | None], *optional: str) -> Wanted:
        return Wanted(names, frozenset(optional), tuple(self.keys.names))

    def rows(self, cells: Cells, keys: Keys, dialect: Dialect, counted: str | None = None) -> FileRows:
        rows = rows_of(keys.select(cells, dialect.decimal), dialect.decimal, _BANDED)
        keys.join(rows)
        check_columns(rows, guessed=not self.named("amount", "lower"), counted=counted)
        return rows


@dataclass
class Experience:
    """`policies` count claims of every size: `reaching` says how many of a sample of them belong in the rate."""

    amount: str = ""
    sizes: Sizes | None = None
    policies: Policies | None = None
    reaching: Share = ALL
    counted_thresholds: tuple[np.ndarray, np.ndarray] | None = None  # Where they differ from those of the sizes.
    years: float | None = None  # In all, where there are no `policies`.
    sizes_note: str = "Sizes: not estimated, since no column of amounts was found. Name one with --amount."
    rate_note: str = ""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def take_sizes(self, rows: FileRows, request: FitRequest) -> None:
        self.amount = rows.cells.columns["amount"].name
        self.sizes, self.sizes_note = claim_sizes(rows, request.threshold, request.limit)

    def take_policies(self, rows: FileRows, request: FitRequest) -> None:
        if "count" not in rows.values:
            self.years = total_exposure(rows)
            return
        self.policies, self.reaching = policy_counts(rows, request.years, request.threshold)
        self.counted_thresholds = counted_thresholds(rows)
        if "exposure" not in rows.values:
            equal = "The policies are taken to have equal exposures."
            self.rate_note = (
                equal if request.years else "There is no exposure, so the file is taken as a year a policy."
            )


def read_experience(source: Source, request: FitRequest, dialect: Dialect) -> Experience:
    """From one file, with a row a claim, a row a policy, or a row for many of either."""
    counts_may_do = "count" in request.columns and not request.named("amount", "lower")
    names = request.size_columns | request.named("count", "exposure", "weight")
    cells = read_cells(source, request.wanted(names, *["amount"] * counts_may_do, *request.maybe_a_total), dialect)
    request.keys.require(cells)
    needs_amounts = request.threshold or request.limit or request.named("limit", "threshold") or request.keys.kind
    if needs_amounts and not {"amount", "lower"} & set(cells.columns):
        raise InputError(
            f"{cells.source}: --reported-above, --limit and --kind need amounts, and none were found. Give --amount."
        )
    counts = [column.name for column in cells.spare if is_usual(column.name, "count")]
    if counts and "exposure" in cells.columns and "count" not in cells.columns:
        raise InputError(f"{cells.source}: a row is a policy, and {counts[0]!r} counts its claims: give --count too.")
    rows = request.rows(cells, request.keys, dialect)

    found = Experience(years=request.years)
    if "amount" in rows.values:
        found.take_sizes(rows, request)
    if not rows.of_policies:
        if np.average(rows.uppers["amount"][rows.data] == 0, weights=rows.weights[rows.data]) > 0.5:
            rows.notes.insert(0, "Most amounts are zero. If a row is a policy, give --count and --exposure.")
    elif found.sizes is None or "exposure" in rows.values or request.years:
        found.take_policies(rows, request)
    else:  # A file of amounts may well hold only the policies that had claims.
        policies = (rows.weights * rows.portion)[rows.counted].sum()
        found.rate_note = f"If the file holds every policy, each for a year, that is --exposure {policies:.10g}."
    if rows.of_policies and "count" not in rows.values:
        _count_amounts(found, rows)
    found.notes, found.doubts = [*rows.cells.account, *rows.notes], rows.doubts
    return found


def _count_amounts(found: Experience, rows: FileRows) -> None:
    """Where policies have exposures and amounts, but no counts."""
    claims = np.where(rows.data & (rows.uppers["amount"] > 0), rows.weights, 0)
    found.reaching = Share(claims[rows.values["exposure"] > 0].sum(), claims.sum())
    found.rate_note = "An amount counts as one claim, but a policy's total may hide several. --count would tell."
    if claims[rows.data].all():
        rows.doubt("every row has an amount. If policies without claims are missing, the rate is too high.")


def read_with_policies(
    source: Source, policies: Source, request: FitRequest, dialect: Dialect, policies_sheet: str | None
) -> Experience:
    """Sizes from a file with a row a claim, and counts from a second. Either file, or both, may have the weights."""
    weight, keys = request.named("weight"), request.keys
    claim_cells = read_cells(source, request.wanted(request.size_columns | weight, *weight), dialect)
    policy_cells = _read_policies(policies, request, replace(dialect, sheet=policies_sheet))
    keys.require(claim_cells, policy_cells)
    if weight and "weight" not in claim_cells.columns | policy_cells.columns:
        files = f"{claim_cells.source} nor {policy_cells.source}"
        raise InputError(f"neither {files} has a column {weight['weight']!r} for the weight.")

    # An id that both files have is a policy's, and the claims of one policy are not one claim.
    claim_keys = replace(keys, ids=[] if all(map(policy_cells.find, keys.ids)) else keys.ids)
    counted = policy_cells.columns["count"].name if "count" in policy_cells.columns else None
    if not claim_keys.ids:
        shared = {name for name in policy_cells.names if identifies(name)} - {*keys.where, *keys.kind}
        claim_cells = replace(claim_cells, spare=[column for column in claim_cells.spare if column.name not in shared])
    claim_rows = request.rows(claim_cells, claim_keys, dialect, counted)
    policy_rows = request.rows(policy_cells, replace(keys, kind=[]), dialect)

    found = Experience()
    found.take_sizes(claim_rows, request)
    found.take_policies(policy_rows, request)
    used = " and ".join(policy_rows.name(role) for role in policy_cells.columns)
    if found.policies:
        found.rate_note = f"They come from {used} in the file of policies. {found.rate_note}".strip()
        _reconcile(found, claim_rows)
    elif "exposure" in policy_cells.columns:
        found.rate_note = f"The years come from {used} in the file of policies. Name its counts, if any, with --count."
    else:
        found.rate_note = "The file of policies is taken as a year a policy. Name any --exposure or --count in it."
    found.notes = [*claim_rows.cells.account, *policy_rows.cells.account, *claim_rows.notes]
    found.notes += [f"{note} (In the file of policies.)" for note in policy_rows.notes]
    found.doubts = claim_rows.doubts + policy_rows.doubts
    return found


def _read_policies(source: Source, request: FitRequest, dialect: Dialect) -> Cells:
    """If the user describes nothing of the file, its columns go by their usual names. Exposures alone give a rate,
    and so does a bare list of policies."""
    named, weight = request.named("count", "exposure"), request.named("weight")

    def read(names: dict[str, str | None], *optional: str) -> Cells:
        return read_cells(source, request.wanted(names | weight, *weight, *optional), dialect)

    guessed = ["exposure"] * (not named and request.years is None)
    try:
        return read(dict.fromkeys(["count", *guessed]) | named, *guessed, *request.maybe_a_total)
    except MissingColumn as no_counts:
        if "count" in named or request.years:
            raise
        try:
            return read({"exposure": named.get("exposure")})
        except MissingColumn as no_years:
            if (
                named or not no_years.names or any(is_usual(name, "amount") for name in no_years.names)
            ):  # It may well list claims.
                raise (no_years if named else no_counts) from None
            return read({"policy": no_years.names[0]})


def _reconcile(found: Experience, claims: FileRows) -> None:
    """The two files should tell of the same claims."""
    assert found.sizes
    assert found.policies
    kept = found.sizes.weights.sum()
    listed = kept + found.sizes.below
    found.reaching = Share(kept, listed)
    least, most = (found.policies.weights @ ends for ends in (found.policies.lower, found.policies.upper))
    if abs((counted := np.clip(listed, least, most)) - listed) >= 0.5:
        text = f"the policies count {counted:,.0f} claims, but {listed:,.0f} have a usable amount. " + (
            "The rate takes them all: it is too high for these sizes if the others were closed without payment, "
            "or are left out by --where."
            if listed < counted
            else "The sizes take them all: use --where if some are of other covers or years, or --id for payments."
        )
        if abs(counted - listed) > SLIGHT * listed:
            claims.doubt(text)
        else:
            claims.notes.append(f"Warning: {text}")
    if kept < listed:
        claims.notes.append(f"The rate omits the {1 - kept / listed:.1%} of claims that lie below the threshold.")
