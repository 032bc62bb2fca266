"""A solution's barrier and its value, as a curve for each class."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from bmsim.arrays import Floats
from bmsim.errors import InputError
from bmsim.model.positions import kinds_meant
from bmsim.model.scenario import Scenario
from bmsim.plots.canvas import require_choice, short
from bmsim.plots.layers import Layer
from bmsim.plots.sections import Curves, Section, classes_heading, classes_meant, require_solution
from bmsim.solver.solution import Solution

BARRIER_AXIS = "barrier: report losses above this"
_MOST_CURVES = 8  # that are drawn unasked
_FEWEST_CLASSES = 3  # the best, the start and the worst
_DASHES: list[Any] = ["-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (6, 1.5, 1, 1.5)), (0, (9, 4)), (0, (4, 1, 1, 1, 1, 1))]


def plot_barrier(
    solution: Solution,
    ax: Axes | None = None,
    *,
    against: str = "time",
    classes: Sequence[Any] | str | None = None,
    time: float | None = None,
    clock: float = 0.0,
    wealth: float | None = None,
    kind: str | Sequence[str] | None = None,
    span: tuple[float, float] | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw the barrier of each class against time, the clock or wealth, with the other two held fixed.

    On a scale no report has been made this year, and the clock runs through the year that holds `time`.

    Args:
        solution: What `solve` returns.
        ax: The axes to draw on, over any figure that is there. By default new ones.
        against: "time", "clock" or "wealth".
        classes: The classes to draw. By default up to eight, spread over the contract.
        time: The time that is held fixed. By default 0; but against the clock, and not on a scale, two fifths of
            the horizon.
        clock: The clock that is held fixed.
        wealth: The wealth that is held fixed. By default the start's.
        kind: One kind of claim or several; by default up to six. Each has its own dashes. A kind whose barrier is
            one number throughout is drawn once, in black.
        span: The ends of the horizontal axis, as (low, high).
        label: A name for this call's curves in the legend.
        **style: Keywords of matplotlib's `plot`, such as `color` or `linestyle`.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> paper = bmsim.load("paper")
        >>> ax = bmsim.plots.plot_barrier(bmsim.solve(paper), against="clock", classes="C2", label="rate 1")
        >>> careful = bmsim.solve(paper.replace({"claims.rate": 0.5}))
        >>> ax = bmsim.plots.plot_barrier(careful, ax, against="clock", classes="C2", label="rate 0.5")
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['rate 1', 'rate 0.5']
    """
    require_solution(solution)
    scenario = solution.scenario
    states = scenario.states
    kinds = kinds_drawn(scenario, kind)
    kind_names = [states.kinds[index].name for index in kinds]
    curves_a_class = max(states.to_decide[kinds].sum(), 1)
    names = classes_meant(scenario, classes, most=max(_MOST_CURVES // curves_a_class, _FEWEST_CLASSES))
    section = Section(
        solution=solution, classes=names, against=against, time=time, clock=clock, wealth=wealth, span=span
    )
    each_kind = np.array(kind_names)[:, None, None] if scenario.claims.kinds else None
    curves = section.curves(partial(solution.barrier, kind=each_kind), wealth_matters=solution.method != "reduced")
    barriers = curves.y.reshape(len(kinds), *curves.x.shape)

    layer = Layer(ax, label)
    facts = [f"under {short(solution.name)}", *curves.facts]
    options = {}
    if len(kinds) > 1:
        kinds_heading = "kind" if len(kinds) == len(states.kinds) else f"{len(kinds)} of {len(states.kinds)} kinds"
        _draw_kinds(layer, curves._replace(y=barriers), names, kind_names, kinds_heading, style)
        heading = classes_heading(scenario, names)
        options["handlelength"] = 4  # long enough to show the dashes
    else:
        heading, class_fact = _draw_classes(layer, scenario, curves._replace(y=barriers[0]), names, style)
        facts = [f"for {short(kind_names[0])}" if kind_names[0] else "", class_fact, *facts]
    if np.isinf(barriers).all():
        layer.say_instead(f"{short(solution.name)}: no loss is reported, so the barrier is infinite")
    return layer.finish("Barrier", facts, x=curves.x_name, y=BARRIER_AXIS, heading=heading, **options)


def plot_value(
    solution: Solution,
    ax: Axes | None = None,
    *,
    what: str = "value",
    against: str = "time",
    classes: Sequence[Any] | str | None = None,
    time: float | None = None,
    clock: float = 0.0,
    wealth: float | None = None,
    span: tuple[float, float] | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw the value function of each class against time, the clock or wealth, with the other two held fixed.

    On a scale no report has been made this year, and the clock runs through the year that holds `time`.

    Args:
        solution: What `solve` returns.
        ax: The axes to draw on, over any figure that is there. By default new ones.
        what: "value" for the expected utility, or "certainty_equivalent" for the same in money of time 0.
        against: "time", "clock" or "wealth".
        classes: The classes to draw. By default up to eight, spread over the contract.
        time: The time that is held fixed. By default 0; but against the clock, and not on a scale, two fifths of
            the horizon.
        clock: The clock that is held fixed.
        wealth: The wealth that is held fixed. By default the start's.
        span: The ends of the horizontal axis, as (low, high).
        label: A name for this call's curves in the legend.
        **style: Keywords of matplotlib's `plot`, such as `color` or `linestyle`.

    Returns:
        The axes.

    Example:
        >>> import bmsim
        >>> solution = bmsim.solve(bmsim.load("paper"))
        >>> ax = bmsim.plots.plot_value(solution, what="certainty_equivalent", against="wealth", span=(0, 5))
        >>> ax.lines[0].get_xydata()[0].round(3).tolist()
        [0.0, 0.822]
    """
    require_solution(solution)
    require_choice("what", what, ("value", "certainty_equivalent"))
    scenario = solution.scenario
    names = classes_meant(scenario, classes, most=_MOST_CURVES)
    section = Section(
        solution=solution, classes=names, against=against, time=time, clock=clock, wealth=wealth, span=span
    )
    curves = section.curves(getattr(solution, what), wealth_matters=True)

    layer = Layer(ax, label)
    heading, class_fact = _draw_classes(layer, scenario, curves, names, style)
    if not np.isfinite(curves.y).any():
        layer.say_instead(f"{short(solution.name)}: minus infinity throughout")
    facts = [class_fact, f"under {short(solution.name)}", *curves.facts]
    if what == "value":
        return layer.finish("Value", facts, x=curves.x_name, y="expected utility", heading=heading)
    y_name = "certainty equivalent, in money of time 0"
    return layer.finish("Certainty equivalent", facts, x=curves.x_name, y=y_name, heading=heading)


def kinds_drawn(scenario: Scenario, named: str | Sequence[str] | None) -> list[int]:
    """Those that are named; or else the first few, beginning with those on which there is something to decide."""
    kinds = kinds_meant(scenario, named).ravel().tolist()
    if named is None:
        return sorted(kinds, key=lambda index: not scenario.states.to_decide[index])[: len(_DASHES)]
    if not 0 < len(kinds) <= len(_DASHES):
        raise InputError(f"kind names {len(kinds)} kinds of claim, but this figure shows from 1 to {len(_DASHES)}.")
    return kinds


def _draw_classes(
    layer: Layer, scenario: Scenario, curves: Curves, classes: list[str], style: dict[str, Any]
) -> tuple[str, str]:
    """Gives the legend's heading, and a fact for the title if the legend does not name the class."""
    # A later layer is dashed, so that an earlier one shows through where the two agree.
    dashes = _DASHES[len(layer.below) % len(_DASHES)]
    label_suffices = len(classes) == 1 and layer.label is not None
    for k, colour in enumerate(layer.colours(len(classes))):
        line = _draw(layer.ax, curves.x[k], curves.y[k], {"color": colour, "linestyle": dashes}, style)
        name = "" if label_suffices else short(classes[k])
        layer.name(line, _with_remarks(name, curves.y[k], curves.remarks[k]))
    if label_suffices:
        return "", f"in class {short(classes[0])}"
    return classes_heading(scenario, classes), ""


def _draw_kinds(
    layer: Layer, curves: Curves, classes: list[str], kinds: list[str], heading: str, style: dict[str, Any]
) -> None:
    """Colours tell the classes apart, and dashes the kinds. The barriers are by (kind, class, point)."""
    palette = layer.colours(len(classes))
    for k, name in enumerate(classes):
        layer.name(Line2D([], [], color=palette[k]), _with_remarks(short(name), curves.y[:, k], curves.remarks[k]))
    layer.subheading(heading)
    for kind, barriers, dashes in zip(kinds, curves.y, _DASHES, strict=False):
        # Dashes are the thicker, or they would vanish where two kinds have one barrier.
        look = {"color": "black", "linestyle": dashes, "linewidth": 1.1 if dashes == "-" else 2.2}
        text = _with_remarks(short(kind), barriers, "")
        first = barriers[0, 0]
        if np.isfinite(first) and (barriers == first).all():
            text += f": {first:g}"
            ends = np.array([curves.x.min(), curves.x.max()])
            _draw(layer.ax, ends, np.full(2, first), look | {"label": text}, style)
        else:
            for k, name in enumerate(classes):
                own = {"color": palette[k], "label": f"{short(name)}, {text}"}
                _draw(layer.ax, curves.x[k], barriers[k], look | own, style)
        layer.name(Line2D([], [], **look), text)


def _draw(ax: Axes, x: Floats, y: Floats, look: dict[str, Any], style: dict[str, Any]) -> Line2D:
    """The user's `style` goes before our `look`."""
    if np.ptp(x) == 0:  # a line of no length would not show
        look = look | {"marker": "o"}
    return ax.plot(x, y, **(look | normalize_kwargs(style, Line2D)))[0]


def _with_remarks(name: str, y: Floats, remark: str) -> str:
    """A curve that is not there, or is not what the title says, is explained in the legend."""
    if np.isposinf(y).all():
        remark = "never reports"
    elif np.isneginf(y).all():
        remark = "minus infinity"
    return f"{name} ({remark})".strip() if remark else name
