"""Whether what was read behaves like a scale. Headings come in every language, so a misreading shows only here."""

from typing import Any

from bmsim.errors import InputError
from bmsim.io.scales.headings import AS_SHARE_PAID, names_a_discount, names_a_relativity

LARGEST_FRACTION = 10  # A larger relativity is likely in per cent, or in money.


def check_sense(classes: list[dict[str, Any]], heading: str, source: str) -> list[str]:
    """Refuse a likely misreading, and return warnings on a possible one. `heading` is that of the relativities."""
    relativity = {each["name"]: each["relativity"] for each in classes}
    column = f"the column {heading!r}" if heading else "the column of relativities"
    if _mostly_falls(classes, 1):
        content = "discounts, with a loading as a negative one." if names_a_discount(heading) else AS_SHARE_PAID
        raise InputError(
            f"{source}: as it is read, a report leads to a cheaper class than a clean year does. The class after no "
            f"report must come first, and {column} must hold {content} If a report is meant to pay, list "
            "scale.classes in the scenario."
        )
    for reports in range(2, max(len(each["next"]) for each in classes)):
        if _mostly_falls(classes, reports):
            raise InputError(
                f"{source}: as it is read, {reports} reports lead to a cheaper class than {reports - 1}. If the "
                "table has several covers, keep the columns of one. If it is meant, list scale.classes in the scenario."
            )
    if min(relativity.values()) == 0 and not (names_a_relativity(heading) or names_a_discount(heading)):
        raise InputError(f"{source}: {column} has a 0, as loadings or discounts do, but must hold {AS_SHARE_PAID}")
    if min(filter(None, relativity.values()), default=0) > LARGEST_FRACTION:
        return [
            f"Warning: {column} is read as multiples of base_premium, up to {max(relativity.values()):g} times. "
            "If it is in per cent, put % in its heading."
        ]
    return []


def _mostly_falls(classes: list[dict[str, Any]], reports: int) -> bool:
    """Whether so many reports lead to a cheaper class than one fewer, more often than to a dearer one."""
    relativity = {each["name"]: each["relativity"] for each in classes}
    moves = [each["next"] for each in classes if len(each["next"]) > reports]
    rises = [relativity[move[reports]] - relativity[move[reports - 1]] for move in moves]
    return sum(rise < 0 for rise in rises) > sum(rise > 0 for rise in rises)
