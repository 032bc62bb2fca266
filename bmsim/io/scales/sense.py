"""Whether what was read behaves like a scale. Headings come in every language, so a misreading shows only here."""

from typing import Any

from bmsim.errors import InputError
from bmsim.io.scales.headings import AS_SHARE_PAID, names_a_relativity

LARGEST_FRACTION = 10  # A larger relativity is likely in per cent, or in money.


def check_sense(classes: list[dict[str, Any]], heading: str, source: str) -> list[str]:
    """Refuse a likely misreading, and return warnings on a possible one. `heading` is that of the relativities."""
    relativity = {each["name"]: each["relativity"] for each in classes}
    column = f"the column {heading!r}" if heading else "the column of relativities"
    rises = [relativity[each["next"][1]] - relativity[each["next"][0]] for each in classes]
    if sum(rise < 0 for rise in rises) > sum(rise > 0 for rise in rises):
        raise InputError(
            f"{source}: as it is read, a report leads to a cheaper class than a clean year does. The class after no "
            f"report must come first, and {column} must hold {AS_SHARE_PAID} If a report is meant to pay, list "
            "scale.classes in the scenario."
        )
    if min(relativity.values()) == 0 and not names_a_relativity(heading):
        raise InputError(f"{source}: {column} has a 0, as loadings or discounts do, but must hold {AS_SHARE_PAID}")
    if min(filter(None, relativity.values()), default=0) > LARGEST_FRACTION:
        return [
            f"Warning: {column} is read as multiples of base_premium, up to {max(relativity.values()):g} times. "
            "If it is in per cent, put % in its heading."
        ]
    return []
