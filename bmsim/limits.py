"""The stated limits, and the checks that refuse a job before it allocates."""

import math
from numbers import Integral, Real

import psutil

from bmsim.errors import InputError, LimitError

MAX_HORIZON = 1_000
MAX_CLASSES = 2_000
MAX_STATES = 250_000
MAX_LOSSES_A_PATH = 20_000
MAX_TIME_OUTS_A_PATH = 100_000
MAX_PATHS = 10**11


def total_memory() -> float:
    return psutil.virtual_memory().total


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse an allocation of `size` bytes that would take more than half of the machine's memory."""
    room = total_memory() / 2
    if size > room:
        raise LimitError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and the limit here is {room / 1e9:.1f} GB. {remedy}"
        )


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    """Check an option that counts something."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:  # type: ignore[call-overload]
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    number: int = int(value)  # type: ignore[call-overload]
    if number > most:
        raise LimitError(f"{name} is {number:,}, and the limit is {most:,.0f}. Ask for fewer.")
    return number


def positive_number(name: str, value: object) -> float:
    """Check an option that is a size."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)
