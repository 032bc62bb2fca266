"""`advise`: should this loss be reported, or this claim be paid back?"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from bmsim.errors import InputError
from bmsim.limits import positive_number
from bmsim.model.positions import At, Positions, keywords, kinds_meant, locate_one
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.solver.break_even import break_even, equivalents, paying
from bmsim.solver.solution import Solution, as_table
from bmsim.solver.solve import solve

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_AMOUNT = 1e100  # far below what a state's wealth may be, from which it is taken
_VALUES = ("value", "certainty_equivalent")

Row = dict[str, Any]


def advise(scenario: Scenario, *, loss: float | None = None, repay: float | None = None, at: At = None) -> pd.DataFrame:
    """Should this loss be reported, or this claim be paid back?

    Args:
        scenario: The contract and the driver.
        loss: The size of a loss that may be reported. The decision is `report` or `pay`.
        repay: In place of `loss`: what the insurer has paid on a claim of this year, which it will strike out if
            that is paid back. The decision is `repay` or `leave`.
        at: The state, as `"class=11,time=0.5,kind=glass"` or as a mapping: just before the loss or, with `repay`,
            now, with that claim in `reported`. The default is the start.

    Returns:
        A row for each kind of claim that it could be, with the `decision`, the amount at which that turns
        (`barrier`), and the `saving`. That is the certain sum, in money of the day, by which the right choice beats
        the other if every later loss is handled optimally. It is missing for a loss that must be reported.

    Example:
        >>> import bmsim
        >>> advice = bmsim.advise(bmsim.load("paper"), loss=0.1, at="class=C2,time=1.6,clock=1.6")
        >>> print(advice.decision[0], round(advice.saving[0], 4))
        pay 0.0333
    """
    return table_of(advice(scenario, loss, repay, at))


def table_of(rows: list[Row]) -> pd.DataFrame:
    return as_table({name: [row[name] for row in rows] for name in rows[0]})


def advice(scenario: Scenario, loss: float | None, repay: float | None, at: At) -> list[Row]:
    require_scenario(scenario)
    if (loss is None) == (repay is None):
        raise InputError(
            f"give loss or repay{'' if loss is None else ', not both'}: loss is the size of a loss that you may "
            "report, and repay is what the insurer paid on a claim that you may buy back."
        )
    state = keywords(at)
    kind = state.pop("kind", None)
    if repay is None:
        return _on_loss(scenario, _amount("loss", loss), state, kind)
    return _on_repayment(scenario, _amount("repay", repay), state, kind)


def outcomes(solution: Solution, now: Positions, loss: float, kind: int) -> tuple[float, float]:
    """The certainty equivalents of paying a loss and of reporting it, in money of its day."""
    states = solution.scenario.states
    own_share = np.minimum(loss, states.rules.reports.deductible[now.state, kind])
    pay, report = equivalents(solution, paying(now, loss), paying(states.after_report(now, kind), own_share))
    return pay.item(), report.item()


def _amount(name: str, given: object) -> float:
    if (amount := positive_number(name, given)) >= _LARGEST_AMOUNT:
        raise InputError(f"{name} is {amount:g}, but must be below {_LARGEST_AMOUNT:g}.")
    return amount


def _on_loss(scenario: Scenario, loss: float, state: dict[str, Any], kind_named: Any) -> list[Row]:
    now = locate_one(scenario, state)
    kinds = kinds_meant(scenario, kind_named).ravel().tolist()
    solution = solve(scenario)
    rows = []
    for kind in kinds:
        row = _solved_row(solution, state, kind)
        reports = loss > row["barrier"]
        saving = math.nan
        if not scenario.states.forced[kind]:
            pay, report = outcomes(solution, now, loss, kind)
            saving = max(report - pay if reports else pay - report, 0.0)
        decision = "report" if reports else "pay"
        rows.append({"decision": decision, **row, "saving": saving, "loss": loss, **_terms(scenario, now, kind)})
    return rows


def _on_repayment(scenario: Scenario, amount: float, state: dict[str, Any], kind_named: Any) -> list[Row]:
    if not scenario.states.rules.renews:
        raise InputError(
            "repay needs a scenario with a [scale], where a claim waits for the renewal. This one has [[classes]], "
            "where a report takes effect at once. Ask before reporting, with loss."
        )
    now = locate_one(scenario, state)
    # The state holds no count beyond the last entry of `next`, so the points come off the count as it was given.
    reported = int(float(state.get("reported") or 0))
    kinds = _kinds_to_repay(scenario, reported, kind_named)
    solution = solve(scenario)
    rows = []
    for kind in kinds:
        struck_out = locate_one(scenario, state | {"reported": reported - scenario.states.kinds[kind].points})
        row = _solved_row(solution, state, kind)
        most = break_even(solution, struck_out, now).item()
        row["barrier"] = most if most > row["error"] else 0.0  # nobody should repay a claim for the solver's noise
        repaid, left = equivalents(solution, paying(struck_out, amount), now)
        repays = amount < row["barrier"]
        saving = max((repaid - left if repays else left - repaid).item(), 0.0)
        decision = "repay" if repays else "leave"
        rows.append({"decision": decision, **row, "saving": saving, "repay": amount, **_terms(scenario, now, kind)})
    return rows


def _kinds_to_repay(scenario: Scenario, reported: int, kind_named: Any) -> list[int]:
    """The kinds that a claim among so many points could be. Unless it is named, one that counts must be among them."""
    kinds = scenario.states.kinds
    meant = kinds_meant(scenario, kind_named).ravel().tolist()
    least = min((kinds[k] for k in meant if kinds[k].points), key=lambda kind: kind.points, default=None)
    if least and reported < least.points:
        claim = f"a claim of kind {least.name!r}" if scenario.claims.kinds else "a claim"
        raise InputError(
            f"reported is {reported}, so there is no claim to repay: {claim} counts {least.points}. "
            f"Give the state with the claim in it, such as reported={least.points}."
        )
    return [k for k in meant if kinds[k].points <= reported]


def _solved_row(solution: Solution, state: dict[str, Any], kind: int) -> Row:
    """The state, the barrier and its error, as `solve` lists them."""
    return {name: column[kind] for name, column in solution._columns(state).items() if name not in _VALUES}


def _terms(scenario: Scenario, now: Positions, kind: int) -> Row:
    """What the contract says of such a claim."""
    terms = {"deductible": scenario.states.rules.reports.deductible[now.state[0], kind]}
    if scenario.claims.kinds:
        terms |= {"points": scenario.states.kinds[kind].points, "must_report": scenario.states.kinds[kind].must_report}
    if any(each.description for each in scenario.states.kinds):
        terms["description"] = scenario.states.kinds[kind].description
    return terms
