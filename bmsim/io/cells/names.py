"""Column names: which are asked for, and what the usual ones mean."""

import re
import shlex
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

_USUAL = {
    "amount": re.compile(
        r"((claims?|total|gross|net) )*(amounts?|loss|losses|paid|costs?|size|severity|incurred)"
        r"( amount| paid| size)?( bands?| range)?( in \w+| eur| usd| gbp| chf)?"
    ),
    "count": re.compile(r"((n|nb|num|number|count)( of)? ?|no of )?claims( year)?|claims? ?(nb|counts?)"),
    "exposure": re.compile(r"(earned )?expo(sures?)?( in years| years)?|(policy|car|vehicle) years"),
    "limit": re.compile(
        r".*\b(l[ií]mite?s?|cap|max\w*|sum insured|plafond|(deckungs|versicherungs)summe|massimale)\b.*"
    ),
    # Covers are known by their amounts. A heading is the only sign where they are codes, or there are no amounts.
    "kind": re.compile(r"(kind|cause|cover(age)?s?|peril|guarantee)( code| name| type)?|(claims?|loss) (kind|type)"),
}
_ID = "id|identifier|key|no|nr|num|number|ref|reference|code|nummer|num[eé]ro|n"
_SUBJECTS = {
    "claim": "claim|clm|cl|loss|case|file|accident|incident|schadens?|schade|sinistre|sin|siniestro|sinistro|dossier",
    "policy": r"pol|policy(holder)?|contract|insured|customer|client|driver|vertrags?|police|contrat|polis|p[oó]lizz?a",
}
# A name of a column of counts is made of these words alone, with at least one of the first two kinds.
_HOW_MANY = (
    r"n|nb|nbr|num|number|no of|counts?|cnt|freq|frequency|weights?|qty|quantity|cases|obs|observations|observed"
    r"|\w*anzahl|häufigkeit|aantal|\w*antal|nombre|effectifs?|n[uú]mero|cantidad|frecuencia|liczba|počet|件数"
    r"|policies|policyholders|drivers|insureds|contracts|verträge|polices"
)
_OF_CLAIMS = r"(n|nb|num)?claims|losses|accidents|schäden|sinistres|siniestros|sinistri|schadenzahl"
_FILLER = r"of|the|per|in|de|der|di|total|reported|year|claim|loss|policy"
_COUNT_WORD = re.compile(rf"(?<!\S)({_HOW_MANY}|{_OF_CLAIMS})(?!\S)")
_PIVOT_COUNT = re.compile(r"(count of|anzahl von|aantal van) .+")  # As a spreadsheet heads it.
_NUMBERED = re.compile(r"(claim|loss|policy) (number|num|nbr)")
_LABEL = re.compile(rf"{_NUMBERED.pattern}|.*\b(id|ref|code|no|nr|year|age)")
_SUMMARIES = {
    "average": re.compile(r"\b(average|avg|mean|severity|durchschnitt\w*|moyen(ne)?)\b"),
    "total": re.compile(r"\b(total|sum|aggregate|\w*summe|somme)\b"),
    "cumulative": re.compile(r"\b(cum|[ck]umul\w*|running)\b"),
}
DECIMAL = "--decimal (in a scenario, the key `decimal`)"
_KEYS = {"amount": "column"} | {role: role for role in ("count", "weight", "where", "id", "limit")}


@dataclass(frozen=True)
class Wanted:
    """A role such as "amount" to the name of its column; None asks for a usual name.

    The first role that is found tells rows of data from titles. The `optional` roles may be absent. The columns
    named in `kept` play no part in finding the table, and are among its spare ones.
    """

    names: Mapping[str, str | None]
    optional: frozenset[str] = frozenset()
    kept: tuple[str, ...] = ()

    def keeping(self, *names: str) -> Self:
        return replace(self, kept=(*self.kept, *names))

    @property
    def required(self) -> dict[str, str | None]:
        return {role: name for role, name in self.names.items() if role not in self.optional}

    @property
    def any_one_column(self) -> bool:
        """Whether a table of one column would do, whatever its name."""
        return self.required == {"amount": None}


def option(role: str, *values: str) -> str:
    """How a user names the column of a role; with `values`, in words that can be pasted."""
    flags = " ".join(f"--{role} {_quoted(value)}" for value in values) or f"--{role}"
    return flags + (f" (in a scenario, the key `{_KEYS[role]}`)" if role in _KEYS else "")


def _quoted(value: str) -> str:
    """Every shell takes double quotes, but expands some signs within them."""
    return shlex.quote(value) if shlex.quote(value) == value or re.search(r'["$`!\\]', value) else f'"{value}"'


def some_of(items: list[str], most: int) -> str:
    return ", ".join(items[:most]) + f" and {len(items) - most:,} more" * (len(items) > most)


def cell_text(cell: Any) -> str:
    """A workbook holds the heading 2024 as the number 2024.0."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()


@lru_cache(maxsize=1024)  # Each heading is looked at under every separator, and for every role.
def words(name: str) -> str:
    """A name as plain words: ClaimAmount and CLAIM_AMOUNT both give `claim amount`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def as_typed(value: str) -> str:
    """A value without what varies when people type it: case, spacing, the forms of letters, a full stop."""
    return " ".join(unicodedata.normalize("NFKC", value).casefold().split()).rstrip(".")


def matches(names: list[str], role: str, name: str | None) -> list[int]:
    """The places of the columns that answer to a name, or that have a usual name for the role."""
    if name is None:
        usual = [i for i, each in enumerate(names) if is_usual(each, role)]
        joined = _USUAL[role].pattern.replace(" ?", " ").replace(" ", " ?")  # As in CLAIMAMOUNT.
        return usual or [i for i, each in enumerate(names) if re.fullmatch(joined, _bare(each))]
    exact = [i for i, each in enumerate(names) if each == name.strip()]
    key = words(name).replace(" ", "")
    return exact or [i for i, each in enumerate(names) if key and words(each).replace(" ", "") == key]


def is_usual(name: str, role: str) -> bool:
    return _USUAL[role].fullmatch(_bare(name)) is not None


def names_a_count(name: str) -> bool:
    """Whether a column so named says how many, of anything."""
    bare = _bare(name.replace("#", " number "))
    rest, found = _COUNT_WORD.subn("", bare)
    only_counts = found > 0 and all(re.fullmatch(_FILLER, word) for word in rest.split())
    return bool(_PIVOT_COUNT.fullmatch(bare) or (only_counts and not _NUMBERED.fullmatch(bare)))


def names_claims(name: str) -> bool:
    """Whether a column so named is about claims, and not about policies."""
    return re.search(rf"claim|{_OF_CLAIMS}", _bare(name)) is not None


def names_a_label(name: str) -> bool:
    """Whether the numbers in a column so named count nothing, as with codes, years and ages."""
    return _LABEL.fullmatch(_bare(name)) is not None


def identifies(name: str) -> str | None:
    """Whether a column so named tells which "claim" or which "policy" a row is of, or "either"."""
    bare = _bare(name.replace("#", " number "))
    for subject, nouns in _SUBJECTS.items():
        if re.fullmatch(rf"(({_ID}) ?(of |de |du )?)?({nouns})|(.* )?({nouns}) ?({_ID})", bare):
            return subject
    return "either" if re.fullmatch("id|identifier|key|ref|reference", bare) else None


def names_a_summary(name: str, kind: str) -> bool:
    """Whether a column so named holds an "average", a "total" or a "cumulative" one."""
    return _SUMMARIES[kind].search(words(name)) is not None


def _bare(name: str) -> str:
    """Without a unit in brackets."""
    return words(re.sub(r"[(\[].*[)\]]", "", name[:200]))
