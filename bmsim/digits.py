"""Numbers in sentences and labels."""


def significant(value: float, digits: int) -> str:
    """So many digits, with no exponent for sums of money: 677,970 and not 6.7797e+05."""
    return f"{float(f'{value:.{digits}g}'):,.12g}"
