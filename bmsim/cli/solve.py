"""`bmsim solve`."""

from functools import partial
from typing import Annotated, Any

from typer import Option

import bmsim
from bmsim.cli import options as o
from bmsim.cli.compare import found_barriers
from bmsim.cli.options import Format, Method
from bmsim.cli.output import Destination, headings, save, say, show


def solve(
    scenario: o.ScenarioArgument,
    policy: o.PolicyOption = "optimal",
    at: o.StatesOption = None,
    changes: o.SetOption = None,
    method: Annotated[Method, Option(help="auto uses a wealth grid only where wealth matters.")] = Method.auto,
    tolerance: Annotated[
        float | None,
        Option(help="Error allowed, as a share of the mean loss. Default: 1e-6; on a wealth grid 1e-4."),
    ] = None,
    time_step: Annotated[float | None, Option(help="Method paper: the step in time and clock.")] = None,
    wealth_step: Annotated[float | None, Option(help="Method paper: the step in wealth.")] = None,
    wealth_range: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Method paper: the ends of its grid.")
    ] = None,
    jumps: Annotated[int | None, Option(help="Method paper: stop at this many jumps.")] = None,
    policy_iterations: Annotated[int | None, Option(help="Method paper: stop after this many policies.")] = None,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
    xlsx: o.XlsxOption = False,
) -> None:
    """Give the barrier and the value at any states."""
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)

    from bmsim.model.positions import keywords, locate
    from bmsim.solver.solution import MinusInfinity

    wealths = [float(locate(model, wealth=keywords(state).get("wealth"))[0].wealth[0]) for state in (None, *(at or ()))]
    low, high = model.start.wealth, model.start.wealth + 5 * model.claims.unit
    if method is Method.paper and not wealth_range and model.utility.constant_aversion is not None:
        wealth_range = min(low, *wealths), max(high, *wealths)
    steps: dict[str, Any] = {"time_step": time_step, "wealth_step": wealth_step, "wealth_range": wealth_range}
    steps |= {"jumps": jumps, "policy_iterations": policy_iterations}
    given = bmsim.PaperSteps(**steps) if any(value is not None for value in steps.values()) else None
    solution = bmsim.solve(model, policy, method=method.value, tolerance=tolerance, steps=given)
    table = solution.table(at)
    place = "reported" if model.scale else "clock"
    columns = "class", "time", place, "wealth", "kind", "barrier", "value", "certainty_equivalent", "error"
    show(table, format, headings(*(name for name in columns if name in table)), most=len(table))
    if policy.startswith("best-"):
        say(f"{policy}: {found_barriers(solution.policy)}")
    for note in solution.notes:
        if isinstance(note, MinusInfinity):  # the other notes came as warnings
            say(f"Note: {note}.")
    figures = {}
    for against in ("time", "clock") if out else ():
        figures[f"barrier-{against}"] = partial(bmsim.plots.plot_barrier, solution, against=against)
    settings = {"policy": policy, "at": at, "method": method.value, "tolerance": tolerance, **steps}
    save(destination, "solve", table, figures, settings, model)
