"""Classical Runge-Kutta steps backward along characteristics, for any equation

    -d(value)/dt = slope(value).

The equations themselves are in `hjb/reduced.py` and `hjb/wealth_grid.py`.
"""

from typing import Protocol

from bmsim.arrays import Floats
from bmsim.compiled import kernel, unsigned
from bmsim.solver.mesh.steps import EARLY, LATE, NOWHERE, Steps

LEAD = (0.5, 0.5, 1.0, 0.0)  # how far each stage looks ahead for the next
WEIGHT = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Slope(Protocol):
    """An equation: a NamedTuple of its data, with these four as its `kernel_method`s."""

    def width(self) -> int:
        """The length of a value."""

    def at_top(self, steps: Steps, line: int, value: Floats) -> None:
        """Write the value from which a line starts."""

    def slope(self, steps: Steps, step: int, stage: int, value: Floats, out: Floats) -> None:
        """Write -d(value)/dt."""

    def correct(self, steps: Steps, step: int, stage: int, value: Floats) -> None:
        """Mend the value that a stage has led to, where the equation is not smooth."""


@kernel
def march(equation: Slope, steps: Steps, values: Floats, scratch: Floats) -> None:
    """Follow each line from its top, and write to `values` at each stop. `scratch` has room for four values.

    The stages are a loop, so that the equation is compiled in once and not four times.
    """
    width = equation.width()
    start = scratch[0]  # the value at the start of the step
    value = scratch[1]  # at which the next slope is taken
    slope = scratch[2]
    result = scratch[3]  # of the step, as far as its stages have been added
    for line in range(steps.tops.size):
        equation.at_top(steps, line, value)
        for step in range(unsigned(steps.first_step[line]), unsigned(steps.first_step[line + 1])):
            length = steps.points[step, LATE].time - steps.points[step, EARLY].time
            if length > 0:  # a stop may lie at the very top
                for j in range(width):
                    start[j] = value[j]
                    result[j] = value[j]
                for stage in range(4):
                    equation.slope(steps, step, stage, value, slope)
                    weight = length * WEIGHT[stage]
                    for j in range(width):
                        result[j] += weight * slope[j]
                    lead = length * LEAD[stage]
                    base = result if stage == 3 else start
                    for j in range(width):
                        value[j] = base[j] + lead * slope[j]
                    equation.correct(steps, step, stage, value)
            if steps.output[step] != NOWHERE:
                for j in range(width):
                    values[steps.output[step], j] = value[j]
