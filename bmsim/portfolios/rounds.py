"""Which W a calibration tries next.

Mostly the W that was just found is the best guess. But where nearly everyone responds, most small claims come from
drivers with nothing left to lose. More losses make more such drivers, who call for fewer losses, and plain rounds
swing to and fro. So log W is blended over the last rounds, by Anderson's acceleration.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmsim.arrays import Floats
from bmsim.model.claims import Kind
from bmsim.portfolios.acceleration import accelerated
from bmsim.portfolios.reported_share import ReportedShare
from bmsim.portfolios.reweighting import LEAST_SHARE, chance_by_tread

_ROUNDS_REMEMBERED = 4  # the swing has one or two directions, and older rounds only add noise
_RANKS = np.linspace(0, 1, 9)[1:]  # among the claims. Rounds are compared by the losses behind the claims up to these


class BookReporting(NamedTuple):
    """All that turns a book's reported claims into its true losses."""

    shares: list[ReportedShare]  # W, by kind
    mean_risk: float


class Rounds:
    """The rounds so far. Each *tried* the losses of one W, and *found* another."""

    def __init__(self, reported_kinds: Sequence[Kind]) -> None:
        self._kinds = reported_kinds
        self._tried: deque[BookReporting] = deque(maxlen=_ROUNDS_REMEMBERED)
        self._found: deque[BookReporting] = deque(maxlen=_ROUNDS_REMEMBERED)

    def after(self, found: BookReporting) -> BookReporting:
        """What to try next. The first round starts from losses that came from no W, so it is not remembered."""
        if self._tried:
            self._found.append(found)
        to_try = self._blend() if len(self._found) > 1 else found
        self._tried.append(to_try)
        return to_try

    def _blend(self) -> BookReporting:
        latest = self._found[-1]
        tried = np.array([self._as_vector(reporting, latest) for reporting in self._tried])
        found = np.array([self._as_vector(reporting, latest) for reporting in self._found])

        # A staircase is too jagged to compare. So only the sums that follow the treads choose the blend.
        tread_counts = [share.treads.size for share in latest.shares]
        weight = np.ones(tried.shape[1])
        weight[: sum(tread_counts)] = 0
        *log_treads, sums = np.split(accelerated(tried, found, weight), np.cumsum(tread_counts))

        shares = []
        for share, logs in zip(latest.shares, log_treads, strict=True):
            shares.append(share._replace(treads=np.exp(logs.clip(max=0))))
        return BookReporting(shares, math.exp(sums[-1]))

    def _as_vector(self, reporting: BookReporting, latest: BookReporting) -> Floats:
        """In logarithms: W on the treads of the latest round, the losses behind the claims, and the mean risk."""
        treads = []
        sums = []
        for kind, share, on in zip(self._kinds, reporting.shares, latest.shares, strict=True):
            middles = (np.append(0.0, on.edges) + np.append(on.edges, math.inf)) / 2
            treads.append(share.at(middles).clip(min=LEAST_SHARE))

            claims = chance_by_tread(kind.law, share.edges)
            losses = claims / share.treads.clip(min=LEAST_SHARE)
            sums.append(np.interp(_RANKS, np.append(0.0, claims.cumsum()), np.append(0.0, losses.cumsum())))
        return np.log(np.concatenate([*treads, *sums, [reporting.mean_risk]]))
