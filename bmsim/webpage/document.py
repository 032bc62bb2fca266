"""One HTML document that holds the assets, and all that the script must know about a scenario."""

import base64
import html
import json
import math
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from bmsim.model.claims import Kind
from bmsim.model.contract import Scale
from bmsim.model.scenario import Scenario
from bmsim.webpage.moves import moves_of
from bmsim.webpage.questions import levels_of
from bmsim.webpage.tables import PREMIUM_FACTOR, SHARE_OF_BARRIER, SHARE_OF_PREMIUM, CostTables, tabulate_costs
from bmsim.webpage.words import Words

# The scripts are joined in this order, so that each finds the constants of those before it.
_SCRIPTS = (
    "words",
    "numbers",
    "typed",
    "tables",
    "levels",
    "form",
    "entries",
    "address",
    "charts",
    "reasons",
    "answer",
    "assumptions",
    "main",
)

# Costs are rounded to whole codes. Half a step is lost: 0.05% of a large cost, where the page promises 1%,
# and 0.0005% of the base premium for a small one, where it promises 0.1% of the premium.
_STEP = 0.001
_KNEE = 0.01  # base premiums: where a cost turns from small to large
_JUMP = -128  # the one value of a byte that is no change: it stands for a change that does not fit


class _Html(Template):
    """Its placeholders may be dotted, as the keys of the words are."""

    idpattern = r"[a-z_.]+"


def document(scenario: Scenario, scale: Scale, words: Words, title: str, currency: str) -> str:
    """With no `title`, the heading is the question that the reader has chosen."""
    tables = tabulate_costs(scenario, scale.base_premium)
    data = {
        "language": words.language,
        "words": words.texts,
        "title": title,
        "currency": currency,
        "basePremium": scale.base_premium,
        "premiumFactor": PREMIUM_FACTOR,
        "horizon": _finite(scenario.horizon),
        "start": scenario.start.class_,
        "classes": _classes(scenario, scale),
        "kinds": [_kind(kind, words) for kind in scenario.states.kinds],
        "levels": levels_of(scenario),
        "assumed": _assumed(scenario),
        "accuracy": _accuracy(tables),
        "table": _packed(tables),
    }
    return _Html(_asset("page.html")).substitute(
        {key: html.escape(text) for key, text in words.texts.items() if isinstance(text, str)},
        language=words.language,
        title=html.escape(title or str(words.texts["loss.heading"])),
        style=_asset("page.css"),
        script="\n".join(_asset(f"{name}.js") for name in _SCRIPTS),
        # With no "<" in the data, no name can end its script element.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )


def _asset(name: str) -> str:
    return (files("bmsim.webpage") / "assets" / name).read_text(encoding="utf-8")


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _classes(scenario: Scenario, scale: Scale) -> list[dict[str, Any]]:
    states = scenario.states
    return [
        {
            "name": class_.name,
            "level": level,
            "relativity": class_.relativity,
            "risk": float(states.rules.risk[first]),
            "deductibles": states.rules.reports.deductible[first].tolist(),
            "next": moves,
            "firstState": first,
        }
        for class_, level, moves, first in zip(
            scale.classes, states.levels, moves_of(states), states.first_of_class[:-1].tolist(), strict=True
        )
    ]


def _kind(kind: Kind, words: Words) -> dict[str, Any]:
    return {
        "name": kind.name,
        "description": kind.description or None,
        "called": words.kinds[kind.name],
        "points": kind.points,
        "mustReport": kind.must_report,
        "share": kind.share,
        "meanLoss": _finite(kind.law.expectation),
        "typicalLoss": kind.law.unit,
    }


def _assumed(scenario: Scenario) -> dict[str, Any]:
    trend = scenario.states.rules.trend
    return {
        "rate": scenario.claims.rate,
        "trend": [{"time": time, "factor": factor} for time, factor in zip(trend.times, trend.factors, strict=True)],
        "typicalLoss": scenario.claims.unit,
        "interest": scenario.interest,
        "lapse": scenario.lapse,
        "aversion": scenario.utility.constant_aversion,
        "wealth": scenario.start.wealth,
        "income": scenario.income,
    }


def _accuracy(tables: CostTables) -> dict[str, float | bool]:
    overrun = max(tables.error, 1)
    return {
        "ofBarrier": SHARE_OF_BARRIER * overrun,
        "ofPremium": SHARE_OF_PREMIUM * overrun,
        "converged": tables.converged,
    }


def _packed(tables: CostTables) -> dict[str, Any]:
    """cost = knee * sinh(step * code). Neighbours are alike, so a byte holds the change from one code to the next."""
    codes = np.rint(np.arcsinh(tables.cost / _KNEE) / _STEP).astype(int)
    changes = np.diff(codes.ravel(), prepend=0)
    is_jump = np.abs(changes) >= -_JUMP
    as_bytes = np.where(is_jump, _JUMP, changes).astype(np.int8).tobytes()

    on_loss, on_repaying = tables.row_of.tolist()
    rows = {"loss": on_loss}
    if on_repaying != on_loss:
        rows["repay"] = on_repaying
    return {
        "rows": rows,
        "shape": codes.shape,
        "edges": tables.calendar.edges.tolist(),
        "repeats": tables.calendar.repeats,
        "knee": _KNEE,
        "step": _STEP,
        "changes": base64.b64encode(as_bytes).decode(),
        "jumps": changes[is_jump].tolist(),
    }
