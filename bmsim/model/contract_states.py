"""Each of the two ways to write a contract, turned into the table of states."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bmsim.arrays import Floats
from bmsim.limits import MAX_HORIZON
from bmsim.model.claims import Claims
from bmsim.model.contract import ClockClass, Scale
from bmsim.model.premiums import Premiums, as_curve, paid_to, stack
from bmsim.model.rates import as_trend
from bmsim.model.reports import tabulate_reports
from bmsim.model.states import Rules, StateTable

_LONGEST_STAY = 2 * MAX_HORIZON  # the oldest starting clock plus the longest horizon: a longer stay never ends
_LARGEST_EXPONENT = 700  # exp overflows at 710


def from_classes(
    classes: Sequence[ClockClass], claims: Claims, *, force: float, lapse: float, highest_clock: float
) -> StateTable:
    """A state for each class. Premiums flow all the time, and so do lapses."""
    names = tuple(c.name for c in classes)
    index = {name: i for i, name in enumerate(names)}
    after = np.array([c.claim_free.after if c.claim_free else math.inf for c in classes])
    on_time_out = np.array([index[c.claim_free.to if c.claim_free else c.name] for c in classes])
    on_report = np.array([index[c.on_report] for c in classes])
    deductible = np.array([c.deductible for c in classes])
    curves = tuple(
        as_curve(c.premium, f"classes.{c.name}.premium", reach=min(float(time_out), highest_clock))
        for c, time_out in zip(classes, after, strict=True)
    )
    rules = _rules(
        reports=tabulate_reports(claims.by_kind, on_report, deductible, restarts_clock=True),
        after=after,
        on_time_out=on_time_out,
        fee=np.zeros(len(classes)),
        premiums=stack(curves, force),
        renews=False,
        lapse_rate=-math.log1p(-lapse),
        lapse_chance=0.0,
        risk=np.array([c.risk for c in classes]),
        trend=as_trend(claims.trend),
    )
    return StateTable(
        names=names,
        levels=names,
        class_of=np.arange(len(classes)),
        reported=np.zeros(len(classes), int),
        due=np.zeros(len(classes)),
        curves=curves,
        kinds=claims.by_kind,
        rules=rules,
    )


def from_scale(scale: Scale, claims: Claims, *, force: float, lapse: float) -> StateTable:
    """A state for each entry of each class's `next`. Premiums and lapses fall on the renewals."""
    classes = scale.classes
    names = tuple(c.name for c in classes)
    index = {name: i for i, name in enumerate(names)}

    # The states of a class stand together, in the order of their points.
    counts = np.array([len(c.next) for c in classes])
    first = np.cumsum(counts) - counts
    last = first + counts - 1
    class_of = np.repeat(np.arange(len(classes)), counts)
    state = np.arange(class_of.size)

    one_point_more = np.minimum(state + 1, last[class_of])
    on_renewal = first[[index[name] for c in classes for name in c.next]]
    due = scale.base_premium * np.array([c.relativity for c in classes])[class_of]
    deductible = np.array([scale.deductible if c.deductible is None else c.deductible for c in classes])[class_of]
    curves = (as_curve(0.0, place="", reach=1.0),) * state.size  # nothing is paid between renewals
    rules = _rules(
        reports=tabulate_reports(claims.by_kind, one_point_more, deductible, restarts_clock=False),
        after=np.ones(state.size),
        on_time_out=on_renewal,
        fee=due[on_renewal],
        premiums=stack(curves, force),
        renews=True,
        lapse_rate=0.0,
        lapse_chance=float(lapse),
        risk=np.array([c.risk for c in classes])[class_of],
        trend=as_trend(claims.trend),
    )
    return StateTable(
        names=names,
        levels=tuple(c.level or c.name for c in classes),
        class_of=class_of,
        reported=state - first[class_of],
        due=due,
        curves=curves,
        kinds=claims.by_kind,
        rules=rules,
    )


def _rules(after: Floats, fee: Floats, premiums: Premiums, **rest: Any) -> Rules:
    """With the discount and the cost of a whole stay, which follow from these three."""
    stay = np.where(np.isfinite(after), after, 0).clip(max=_LONGEST_STAY)
    discount = np.exp(np.minimum(-premiums.force * stay, _LARGEST_EXPONENT))
    cost = paid_to(premiums, np.arange(stay.size), stay) + fee * discount
    return Rules(after=after, fee=fee, stay_discount=discount, stay_cost=cost, premiums=premiums, **rest)
