"""Numbers in sentences and labels."""

import math


def significant(value: float, digits: int) -> str:
    """So many digits, with no exponent for sums of money: 677,970 and not 6.7797e+05."""
    return f"{float(f'{value:.{digits}g}'):,.12g}"


def decimals_for(usual_value: float, digits: int) -> int:
    """How many decimals give so many digits to a column of values of about this size."""
    if not 0 < usual_value < math.inf:
        return digits
    whole_digits = math.floor(math.log10(usual_value)) + 1
    return max(digits - whole_digits, 0)
