"""A book's claims experience, from one file or two: which columns to ask for, and what they give."""

from dataclasses import dataclass, field, replace

import numpy as np

from bmsim.errors import InputError
from bmsim.io.cells.header import MissingColumn
from bmsim.io.cells.names import Wanted
from bmsim.io.cells.sources import Dialect, Source
from bmsim.io.claims.counts import ALL, Policies, Share, policy_counts, total_exposure
from bmsim.io.claims.doubts import check_columns
from bmsim.io.claims.rows import Rows, read_rows
from bmsim.io.claims.sizes import Sizes, claim_sizes

_BANDED = ("amount", "count")


@dataclass(frozen=True)
class Request:
    """The names of columns by role, the total of policy-years, and the amounts at which claims are cut off."""

    columns: dict[str, str]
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
        return self.named("lower", "upper") or {"amount": self.columns.get("amount")}


@dataclass
class Experience:
    """`policies` count claims of every size: `reaching` says how many of a sample of them reach the threshold."""

    amount: str = ""
    sizes: Sizes | None = None
    policies: Policies | None = None
    reaching: Share = ALL
    years: float | None = None  # In all, where there are no `policies`.
    sizes_note: str = "Sizes: not estimated, since no column of amounts was found. Name one with --amount."
    rate_note: str = ""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def take_sizes(self, rows: Rows, request: Request) -> None:
        self.amount = rows.cells.columns["amount"].name
        self.sizes, self.sizes_note = claim_sizes(rows, request.threshold, request.limit)

    def take_policies(self, rows: Rows, request: Request) -> None:
        if "count" not in rows.values:
            self.years = total_exposure(rows)
            return
        self.policies, self.reaching = policy_counts(rows, request.years, request.threshold)
        if "exposure" not in rows.values:
            equal = "The policies are taken to have equal exposures."
            self.rate_note = (
                equal if request.years else "There is no exposure, so the file is taken as a year a policy."
            )


def read_experience(source: Source, request: Request, dialect: Dialect) -> Experience:
    """From one file, with a row a claim, a row a policy, or a row for many of either."""
    counts_may_do = "count" in request.columns and not request.named("amount", "lower")
    names = request.size_columns | request.named("count", "exposure", "weight")
    optional = frozenset(["amount"] * counts_may_do + request.maybe_a_total)
    rows = read_rows(source, Wanted(names, optional), dialect, _BANDED)
    check_columns(rows, guessed=not request.named("amount", "lower"))

    found = Experience(years=request.years, notes=rows.notes, doubts=rows.doubts)
    if "amount" in rows.values:
        found.take_sizes(rows, request)
    elif request.threshold or request.limit:
        raise rows.error("--reported-above and --limit need amounts, and no column of them was found. Give --amount.")
    if "count" not in rows.values:
        if np.average(rows.uppers["amount"][rows.data] == 0, weights=rows.weights[rows.data]) > 0.5:
            rows.notes.insert(0, "Most amounts are zero. If a row is a policy, give --count and --exposure.")
    elif found.sizes is None or "exposure" in rows.values or request.years:
        found.take_policies(rows, request)
    else:  # A file of amounts may well hold only the policies that had claims.
        policies = rows.weights[rows.counted].sum()
        found.rate_note = f"If the file holds every policy, each for a year, that is --exposure {policies:.10g}."
    return found


def read_with_policies(
    source: Source, policies: Source, request: Request, dialect: Dialect, policies_sheet: str | None
) -> Experience:
    """Sizes from a file with a row a claim, and counts from a second. Either file, or both, may have the weights."""
    weight = request.named("weight")
    claim_rows = read_rows(source, Wanted(request.size_columns | weight, frozenset(weight)), dialect, _BANDED)
    policy_rows = _read_policies(policies, request, replace(dialect, sheet=policies_sheet))
    if weight and "weight" not in claim_rows.values | policy_rows.values:
        files = f"{claim_rows.cells.source} nor {policy_rows.cells.source}"
        raise InputError(f"neither {files} has a column {weight['weight']!r} for the weight.")

    found = Experience()
    for rows, take in ((claim_rows, found.take_sizes), (policy_rows, found.take_policies)):
        check_columns(rows, guessed=not request.named("amount", "lower"))
        take(rows, request)
        found.notes += [note if rows is claim_rows else f"{note} (In the file of policies.)" for note in rows.notes]
        found.doubts += rows.doubts
    used = " and ".join(policy_rows.name(role) for role in policy_rows.cells.columns)
    if found.policies:
        found.rate_note = f"They come from {used} in the file of policies. {found.rate_note}".strip()
        _reconcile(found)
    else:
        found.rate_note = f"The years come from {used} in the file of policies. Name its counts, if any, with --count."
    return found


def _read_policies(source: Source, request: Request, dialect: Dialect) -> Rows:
    """If the user describes nothing of the file, its columns go by their usual names. Exposures alone give a rate."""
    named, weight = request.named("count", "exposure"), request.named("weight")
    guess_exposure = not named and request.years is None
    usual: dict[str, str | None] = dict.fromkeys(["count", *["exposure"] * guess_exposure])
    optional = frozenset([*weight, *request.maybe_a_total, *["exposure"] * guess_exposure])
    try:
        return read_rows(source, Wanted(usual | named | weight, optional), dialect, _BANDED)
    except MissingColumn as missing:
        if "count" in named or request.years:
            raise
        try:
            return read_rows(source, Wanted({"exposure": named.get("exposure")} | weight, frozenset(weight)), dialect)
        except MissingColumn:
            raise missing from None


def _reconcile(found: Experience) -> None:
    """The two files should tell of the same claims."""
    assert found.sizes
    assert found.policies
    kept = found.sizes.weights.sum()
    listed = kept + found.sizes.below
    found.reaching = Share(kept, listed)
    least, most = (found.policies.weights @ ends for ends in (found.policies.lower, found.policies.upper))
    if not least - 0.5 < listed < most + 0.5:
        found.notes.append(
            f"Warning: the policies count {least:,.0f} claims, but {listed:,.0f} have a usable amount. "
            "The rate takes them all: if the others were closed without payment, it is too high for these sizes."
            if listed < least
            else f"Warning: the policies count {most:,.0f} claims, but {listed:,.0f} have an amount. "
            "Check that the files cover the same policies and years, and that a row is a claim and not a payment."
        )
    if kept < listed:
        found.notes.append(f"The rate omits the {1 - kept / listed:.1%} of claims that lie below the threshold.")
