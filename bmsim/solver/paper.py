"""The scheme of Enzi and Thonhauser (2026), kept plain as a baseline. For a given barrier b,

    (d/dt + d/ds + (c - premium) d/dx - rate) v[n+1] + rate E[v[n] after a loss] = 0,
    v[n+1](t, time-out) = v_next[n](t, 0),    v[n](horizon) = u,    v[-1] = 0,

so v[n] counts the paths with at most n jumps. Time and clock take equal explicit steps, d/dx is an upwind
difference, and the integral is a trapezoid sum. Policy iteration picks barriers among the wealth steps.
The scheme is of first order. docs/methods.md lists the choices made where the paper is silent.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel
from bmsim.errors import InputError, LimitError
from bmsim.limits import check_memory, positive_number, whole_number
from bmsim.model.policy import Policy, Rule
from bmsim.model.positions import Positions, locate, locate_one
from bmsim.model.scenario import Scenario
from bmsim.progress import track
from bmsim.solver.problem import Problem
from bmsim.solver.solution import Answers, Notes


@dataclass(frozen=True, kw_only=True)
class PaperSteps:
    """Options of the paper's scheme. What is left out is chosen from the scenario, or run to convergence."""

    time_step: float | None = None
    wealth_step: float | None = None
    jumps: int | None = None
    policy_iterations: int | None = None
    wealth_range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in ("time_step", "wealth_step"):
            if getattr(self, name) is not None:
                positive_number(name, getattr(self, name))
        for name, least in (("jumps", 0), ("policy_iterations", 1)):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least)
        ends = self.wealth_range
        if ends is not None and not (len(ends) == 2 and -math.inf < ends[0] < ends[1] < math.inf):
            raise InputError(f"wealth_range must be two finite numbers, the lower first, not {ends!r}.")


class PaperScheme:
    """Arrays are indexed by (class, time, clock, wealth)."""

    name = "paper"

    def __init__(self, scenario: Scenario, fixed: Policy | None, steps: PaperSteps, notes: Notes) -> None:
        if scenario.scale or scenario.interest:
            raise InputError("the paper's scheme knows neither scales nor interest. Use the method auto.")
        self.scenario, self.fixed, self.notes, self.converged = scenario, fixed, notes, True
        states, claims = scenario.states, scenario.claims
        self.dx = dx = steps.wealth_step or claims.size.unit / 20
        stable = self._stable_step(dx)
        if steps.time_step and steps.time_step > stable * (1 + 1e-12):
            raise InputError(
                f"a time step of {steps.time_step:g} is unstable: time_step * (|income - premium| / wealth_step "
                f"+ rate) must not pass 1. With a wealth step of {dx:g}, take {stable:.3g} or less."
            )
        longest = steps.time_step or 1 / (4 * math.ceil(0.25 / min(stable, states.rules.after.min())))
        self.dt = dt = scenario.horizon / math.ceil(scenario.horizon / longest - 1e-9)
        low, high = steps.wealth_range or self._default_range()
        self.steps = replace(steps, time_step=dt, wealth_step=dx, wealth_range=(low, high))
        reach = scenario.horizon + scenario.start.clock
        flat = np.array([curve.flat_from if fixed is None else math.inf for curve in states.curves])
        self.span = np.where(states.rules.after < math.inf, states.rules.after, np.minimum(flat, reach))
        self.last_clock = np.maximum(np.round(self.span / dt), 1).astype(int)
        shape = (
            states.size,
            round(scenario.horizon / dt) + 1,
            self.last_clock.max() + 1,
            math.ceil((high - low) / dx - 1e-9) + 1,
        )
        check_memory(20.0 * math.prod(map(int, shape)), "the paper's scheme", "Take longer steps.")
        if shape[3] < 3:
            raise InputError(f"a wealth step of {dx:g} is too long for the range from {low:g} to {high:g}.")
        self.wealth = low + dx * np.arange(shape[3])
        self._solve(shape)

    def _stable_step(self, dx: float) -> float:
        speed = max(abs(self.scenario.income - premium) for premium in self.scenario.states.premium_range)
        return 1 / max(speed / dx + self.scenario.claims.rate, 1e-9)

    def _default_range(self) -> tuple[float, float]:
        """Five mean losses up from the start, as in the paper; wider where the edge rule is not exact."""
        scenario = self.scenario
        low, high = scenario.start.wealth, scenario.start.wealth + 5 * scenario.claims.size.unit
        if scenario.utility.constant_aversion is not None:
            return low, high
        window = Problem(
            scenario, self.fixed and self.fixed.bind(scenario), None, locate_one(scenario), 1e-2
        ).window
        return min(low, window.bottom) - window.depth, high + max(window.top - low, 0)

    def _solve(self, shape: tuple[int, ...]) -> None:
        scenario, rules, law, steps = (
            self.scenario,
            self.scenario.states.rules,
            self.scenario.claims.size,
            self.steps,
        )
        state, clock = np.indices((shape[0], shape[2]))
        drift = scenario.income - scenario.states.yearly_premium(state.ravel(), self.dt * clock.ravel())
        tail = max(shape[3], math.ceil(rules.deductible.max() / self.dx) + 2)
        self.cells = np.zeros(shape, np.int32)  # the barrier, in wealth steps
        if self.fixed is not None:
            tail = self._fix_barriers(self.fixed, tail)
        # Off the grid, values follow the shape of the utility: exact for linear and exponential utility.
        curve = scenario.utility(self.wealth[0] + self.dx * np.arange(-tail, shape[3] + 1))
        if not (np.isfinite(curve).all() and curve[tail + 1] > curve[tail] and curve[-2] > curve[-3]):
            raise LimitError(
                "the utility must be finite around the wealth range, and rise at both of its ends."
            )
        model = (
            (rules.on_report, rules.on_time_out, np.isfinite(rules.after), self.last_clock),
            (
                rules.deductible / self.dx,
                drift.reshape(state.shape) * self.dt / self.dx,
                scenario.claims.rate * self.dt,
            ),
            law.survival(self.dx * np.arange(tail + 1)),
            curve,
        )
        for _ in track(range(steps.policy_iterations or 30), "Iterating policies"):
            self.values, before = np.zeros(shape), np.zeros(shape)
            for jumps in range(10**6):
                self.values, before = before, self.values
                change = _add_a_jump(*model, self.cells, before, self.values, jumps == 0)
                if jumps == steps.jumps or (jumps and change <= 1e-9 * np.abs(self.values).max()):
                    break
            if self.fixed is not None or not _improve(*model, self.cells, self.values):
                break
        if change > 1e-6 * np.abs(self.values).max():
            self.converged = False
            self.notes.doubt(
                f"the values leave out every path with more than {jumps} jumps, and have not converged"
            )

    def _fix_barriers(self, fixed: Policy, tail: int) -> int:
        barriers = fixed.bind(self.scenario)
        state, clock, level = np.indices(self.cells[:, 0].shape).reshape(3, -1)
        for k in range(self.cells.shape[1]):
            found = barriers.at(
                Positions(state, np.full(state.size, k * self.dt), clock * self.dt, self.wealth[level])
            )
            if found.max() > 1000 * self.dx:
                raise InputError(
                    f"the paper's scheme takes barriers up to {1000 * self.dx:g}. Use the method auto."
                )
            self.cells[:, k] = np.round(found / self.dx).reshape(self.cells[:, 0].shape)
        return max(tail, int(self.cells.max()) + 1)

    def _read(self, positions: Positions) -> tuple[Floats, Floats]:
        clock = np.minimum(positions.clock / self.dt, self.last_clock[positions.state])
        place = [
            positions.state,
            positions.time / self.dt,
            clock,
            (positions.wealth - self.wealth[0]) / self.dx,
        ]
        value = map_coordinates(self.values, place, order=1, mode="nearest")
        utility, low = self.scenario.utility, self.wealth[0]
        scaled = (value - utility(low)) * utility.scaled_marginal(low, low) / utility.marginal(low)
        equivalent = utility.equivalent(utility.scaled(np.array(low), low) + scaled, low)
        return self.dx * map_coordinates(self.cells, place, order=0, mode="nearest"), equivalent

    @cached_property
    def _coarser(self) -> "PaperScheme":
        step = min(2 * self.dt, self._stable_step(2 * self.dx))
        return PaperScheme(
            self.scenario, self.fixed, replace(self.steps, time_step=step, wealth_step=2 * self.dx), Notes()
        )

    def answer(self, positions: Positions) -> Answers:
        low, high = self.wealth[0], self.wealth[-1]
        if not ((positions.wealth >= low - 1e-9) & (positions.wealth <= high + 1e-9)).all():
            raise InputError(
                f"the paper's scheme covers wealth from {low:g} to {high:g}. Widen its wealth range."
            )
        cut_short = self.span[positions.state] == self.scenario.horizon + self.scenario.start.clock
        if (cut_short & (positions.clock > positions.time + self.scenario.start.clock + 1e-9)).any():
            raise InputError("the paper's scheme covers clocks up to time + start.clock. Raise start.clock.")
        barrier, equivalent = self._read(positions)
        error = np.abs(
            equivalent - self._coarser._read(positions)[1]
        )  # at first order, the change is the error
        return Answers(barrier, equivalent, error if self.fixed else np.maximum(error, self.dx))

    def policy(self) -> Policy:
        def optimal(class_: np.ndarray, time: Floats, clock: Floats, wealth: Floats) -> Floats:
            return self._read(locate(self.scenario, class_, time, clock, None, wealth)[0])[0]

        return self.fixed or Rule(optimal)


@kernel
def _extend(values: Floats, curve: Floats, out: Floats) -> None:
    """Copy values into `out`, which is laid out like `curve`: a tail below the grid and one node above."""
    tail, n = curve.size - values.size - 1, values.size
    slope = (values[1] - values[0]) / (curve[tail + 1] - curve[tail])
    for j in range(tail):
        out[j] = values[0] + slope * (curve[j] - curve[tail])
    for j in range(n):
        out[tail + j] = values[j]
    out[-1] = values[-1] + (values[-1] - values[-2]) * (curve[-1] - curve[-2]) / (curve[-2] - curve[-3])


@kernel
def _between(values: Floats, place: float) -> float:
    j = min(int(place), values.size - 2)
    return values[j] + (place - j) * (values[j + 1] - values[j])


@kernel
def _add_a_jump(
    moves: tuple,
    rates: tuple,
    above: Floats,
    curve: Floats,
    cells: Ints,
    before: Floats,
    values: Floats,
    first: bool,
) -> float:
    """Turn v[n] in `before` into v[n+1] in `values`, and return the largest change."""
    on_report, on_time_out, times_out, last_clock = moves
    deductible, drift, chance = rates
    classes, times, _, n = values.shape
    tail, change = curve.size - n - 1, 0.0
    later, kept, moved = np.empty(curve.size), np.empty(curve.size), np.empty(curve.size)
    for i in range(classes):
        for s in range(last_clock[i] + 1):
            for j in range(n):
                values[i, times - 1, s, j] = curve[tail + j]
        for k in range(times - 2, -1, -1):
            _extend(before[on_report[i], k + 1, 0], curve, moved)
            for s in range(last_clock[i] + 1):
                if times_out[i] and s == last_clock[i]:
                    for j in range(n):
                        values[i, k, s, j] = before[on_time_out[i], k, 0, j]
                    continue
                step = min(s + 1, last_clock[i])
                _extend(values[i, k + 1, step], curve, later)
                _extend(before[i, k + 1, step], curve, kept)
                for j in range(n):
                    x, b, loss = tail + j, cells[i, k, s, j], 0.0
                    if not first:
                        for y in range(b):
                            loss += (above[y] - above[y + 1]) * (kept[x - y] + kept[x - y - 1]) / 2
                        while b < deductible[i]:
                            loss += (above[b] - above[b + 1]) * _between(
                                moved, x - min(b + 0.5, deductible[i])
                            )
                            b += 1
                        loss += above[b] * _between(moved, x - deductible[i])
                    upwind = later[x + 1] - later[x] if drift[i, s] > 0 else later[x] - later[x - 1]
                    values[i, k, s, j] = later[x] + drift[i, s] * upwind + chance * (loss - later[x])
                    change = max(change, abs(values[i, k, s, j] - before[i, k, s, j]))
    return change


@kernel
def _improve(moves: tuple, rates: tuple, above: Floats, curve: Floats, cells: Ints, values: Floats) -> bool:
    """Give each node the barrier that maximises the generator, and say whether any changed."""
    on_report, _, _, last_clock = moves
    classes, times, _, n = values.shape
    tail, changed = curve.size - n - 1, False
    kept, moved = np.empty(curve.size), np.empty(curve.size)
    for i in range(classes):
        for k in range(times):
            _extend(values[on_report[i], k, 0], curve, moved)
            for s in range(last_clock[i] + 1):
                _extend(values[i, k, s], curve, kept)
                for j in range(n):
                    x, b = tail + j, 0
                    while b < tail:  # keeping the losses of one more step must still beat reporting them
                        reported = _between(moved, x - min(b + 0.5, rates[0][i]))
                        if (kept[x - b] + kept[x - b - 1]) / 2 < reported - 1e-9 * abs(reported):
                            break
                        b += 1
                    changed |= b != cells[i, k, s, j]
                    cells[i, k, s, j] = b
    return changed
