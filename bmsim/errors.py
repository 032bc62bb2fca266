"""One family of exceptions, and the warnings that come with a result."""

import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_FILTERS = threading.RLock()


class BmsimError(Exception):
    """Every error that bmsim raises on purpose.

    Example:
        >>> import bmsim
        >>> try:
        ...     bmsim.load("paper", {"horizon": -1})
        ... except bmsim.BmsimError as error:
        ...     print(error)
        horizon: must be above 0, not -1. For a contract with no end, write inf.
    """


class InputError(BmsimError, ValueError):
    """A scenario, file, policy or option is wrong. The message names the place and the remedy.

    Example:
        >>> import bmsim
        >>> bmsim.Constant(-1)
        Traceback (most recent call last):
        bmsim.errors.InputError: constant policy: the barrier must be a number, 0 or more, not -1.
    """


class LimitError(BmsimError):
    """The job passes a stated limit of size, memory or floating-point range.

    Example:
        >>> import bmsim
        >>> bmsim.load("paper").replace({"horizon": 5000})
        Traceback (most recent call last):
        bmsim.errors.LimitError: horizon is 5,000, and the limit is 1,000. Make it smaller.
    """


class AccuracyWarning(UserWarning):
    """A result came back, but it is not as exact as was asked.

    Example:
        >>> import warnings, bmsim
        >>> with warnings.catch_warnings(action="error", category=bmsim.AccuracyWarning):
        ...     bmsim.solve(bmsim.load("paper")).converged
        True
    """


class DataWarning(UserWarning):
    """Some input was not used, or may have been read otherwise than it was meant.

    Example:
        >>> import warnings, bmsim
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     scenario = bmsim.load("paper").replace({"classes.C1.premium": lambda time: 1 + time})
        >>> caught[0].category is bmsim.DataWarning
        True
    """


def warn_caller(text: str, category: type[Warning]) -> None:
    """Warn at the line of the user's own code that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("bmsim", "functools", "pydantic")):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """Hide a library's warnings. The filters are global, so threads take turns to change them."""
    with _FILTERS, warnings.catch_warnings(action="ignore"):
        yield


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of an "unknown name" message: the nearest match, or else the choices."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    near = get_close_matches(str(name).strip().casefold(), folded, n=1, cutoff=0.5)
    if near and not str(name).strip().replace(".", "", 1).isdigit():  # one number is no misspelling of another
        return f"Did you mean {folded[near[0]]!r}?"
    shown = choices if len(choices) <= 12 else [*choices[:9], "...", *choices[-2:]]
    return f"Choose from {', '.join(shown)}."
