"""The options that `compare` and `sweep` share, checked."""

import math
from dataclasses import dataclass
from numbers import Real

from bmsim.errors import DataWarning, InputError, suggest, warn_caller
from bmsim.limits import MAX_PATHS, positive_number, whole_number
from bmsim.model.positions import At, keywords
from bmsim.simulation.experiment import SAMPLINGS
from bmsim.simulation.tails import Risks


@dataclass(frozen=True)
class CompareOptions:
    """`compare` says what each means. `checked_options` makes them from what a user gave."""

    paths: int | None = None
    sampling: str = "plain"
    target_se: float | None = None
    tail: float | None = None
    ruin_below: float | None = None
    at: At = None

    @property
    def simulates(self) -> bool:
        return self.paths != 0

    @property
    def risks(self) -> Risks:
        return Risks(self.tail, self.ruin_below)


def checked_options(
    paths: int | None, sampling: str, target_se: float | None, tail: float | None, ruin_below: float | None, at: At
) -> CompareOptions:
    if sampling not in SAMPLINGS:
        raise InputError(f"unknown sampling {sampling!r}. {suggest(sampling, SAMPLINGS)}")
    if paths is not None:
        paths = whole_number("paths", paths, 0, MAX_PATHS)
    if paths == 1:
        raise InputError("paths must be 2 or more, since 1 gives no standard error; or 0, for solved values only.")
    if target_se is not None:
        target_se = positive_number("target_se", target_se)
    if tail is not None:
        tail = _between(tail, 0, 1, f"tail must be a share above 0 and below 1, not {tail!r}. Write 5% as 0.05.")
    if ruin_below is not None:
        ruin_below = _between(ruin_below, -math.inf, math.inf, f"ruin_below must be a finite sum, not {ruin_below!r}.")
    keywords(at)

    if paths == 0:
        for name, value in {"target_se": target_se, "tail": tail, "ruin_below": ruin_below}.items():
            if value is not None:
                raise InputError(f"{name} needs simulated paths, and paths is 0. Leave out one of the two.")
        if sampling != "plain":
            warn_caller(f"the sampling {sampling!r} has no effect, since paths is 0.", DataWarning)
    return CompareOptions(paths, sampling, target_se, tail, ruin_below, at)


def _between(value: object, low: float, high: float, refusal: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise InputError(refusal)
    return float(value)
