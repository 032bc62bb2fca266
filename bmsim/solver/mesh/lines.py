"""Lines as plain data: where each begins, where it reads its first value, and where it writes its results.

`characteristics.py` says what a line is. It is followed backward in time, from its *top* down to its *stops*.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bmsim.arrays import Floats, Ints, Records, record
from bmsim.solver.mesh.timegrid import TimeGrid

# What is found at a stop passes through several arrays. Counting it as so many steps keeps those small.
_STEPS_A_STOP = 4

LINE = record(
    state=int,
    entry=float,  # the time at which its clock was 0
    top=float,  # the time from which it is followed down
    source=int,  # the index at which the row starts that gives its value at the top
    near=int,  # a node in the piece of the time grid where that row is read
    known=int,  # the earliest node at which traces may be read: those before it are not yet solved
    renews=bool,  # whether the top is a renewal, with its premium and its chance of a lapse
    closing=float,  # the premiums ahead of the top, if that is the horizon
)


class Lines(NamedTuple):
    """Line k halts at the falling times `stops[first_stop[k]:first_stop[k + 1]]`."""

    lines: Records
    first_stop: Ints
    stops: Floats
    outputs: Ints  # the index to which the value at each stop is written


def line_records(shape: tuple[int, ...], **fields: Any) -> Records:
    """A flat array of lines, from fields that broadcast to this shape. The other fields are 0."""
    lines = np.zeros(shape, LINE)
    for name, values in fields.items():
        lines[name] = values
    return lines.ravel()


def most_steps(grid: TimeGrid, lines: Lines) -> Ints:
    """A bound on the steps of each line: one for each node that it passes, and one for each stop."""
    top = lines.lines["top"]
    bottom = lines.stops[lines.first_stop[1:] - 1]
    if grid.free_step:
        passed = np.ceil((top - bottom) / grid.free_step).astype(int)
    else:
        passed = np.searchsorted(grid.nodes, top) - np.searchsorted(grid.nodes, bottom, "right")
    return np.maximum(passed, 0) + np.diff(lines.first_stop)


def split(grid: TimeGrid, lines: Lines, steps: float) -> Iterator[Lines]:
    """The same lines in runs of about `steps` steps. The stops of each run write to the indexes 0, 1, 2, ..."""
    usual_steps = most_steps(grid, lines) / 2  # a step usually passes two nodes
    run = np.cumsum(usual_steps + _STEPS_A_STOP * np.diff(lines.first_stop)) // steps  # of each line
    run_starts = np.flatnonzero(np.diff(run)) + 1
    for first, end in pairwise([0, *run_starts, run.size]):
        first_stop = lines.first_stop[first : end + 1]
        stops = lines.stops[first_stop[0] : first_stop[-1]]
        yield Lines(lines.lines[first:end], first_stop - first_stop[0], stops, np.arange(stops.size))
