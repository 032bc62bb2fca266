"""In bonus-malus insurance, which losses should a policyholder report, and what is that choice worth?

A report raises later premiums, so a small loss is better paid oneself. The size above which to report is the
*barrier*, and a *policy* gives a barrier in every state. bmsim solves for the best policy, and checks it by simulation.

All work starts from a `Scenario`: a contract, a driver's losses, and a utility of wealth. `load` reads one from a
file or by a bundled name, `replace` changes its keys, and `fit` estimates its losses from a file of claims.

    For a policyholder   advise      should this loss be reported?
                         page        the same question, as a web page
    For a researcher     solve       the barrier and its value at any state, as a `Solution`
                         compare     policies on the same losses, simulated beside their solved values
                         sweep       the same over a grid of settings
                         simulate    single paths and their events
    For an insurer       calibrate   the true losses behind what a book reports
                         project     premiums and claims, year by year, after a change of rules
                         portfolio   the steady state of many drivers
                         design      relativities at which each class pays for itself
                         occupancy   the classes of one kind of driver, year by year
    To check a result    certify     bounds on the optimum that do not trust the solver
                         validate    the solver against closed forms and simulation

Results are pandas tables, which `bmsim.plots` draws. Each states its error. Bad input raises an `InputError`.

Example:
    >>> import bmsim
    >>> scenario = bmsim.load("paper")
    >>> solution = bmsim.solve(scenario)
    >>> round(solution.barrier("C2", time=1.6, clock=1.6), 5)
    0.13327
    >>> table = bmsim.compare(scenario, [solution, "always"], paths=10_000, seed=1)
    >>> table.solver_ce.round(3).tolist()
    [0.822, 0.758]
"""

# Names are imported on first use, so that the command line starts without the numerical libraries.
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bmsim import plots
    from bmsim.errors import AccuracyWarning, BmsimError, DataWarning, InputError, LimitError
    from bmsim.evaluation.advise import advise
    from bmsim.evaluation.calibrate import calibrate
    from bmsim.evaluation.certify import certify
    from bmsim.evaluation.compare import compare
    from bmsim.evaluation.design import design
    from bmsim.evaluation.fit import fit
    from bmsim.evaluation.occupancy import occupancy
    from bmsim.evaluation.page import page
    from bmsim.evaluation.portfolio import portfolio
    from bmsim.evaluation.project import project
    from bmsim.evaluation.simulate import simulate
    from bmsim.evaluation.sweep import sweep
    from bmsim.evaluation.validate import validate
    from bmsim.io.scenario_file import load
    from bmsim.model.contract import Scale
    from bmsim.model.policy import Constant, Lookahead, PerClass
    from bmsim.model.scenario import Scenario
    from bmsim.solver.paper.scheme import PaperSteps
    from bmsim.solver.solution import Solution
    from bmsim.solver.solve import solve

__version__ = "0.4.0"

_HOMES = {
    "errors": ("AccuracyWarning", "BmsimError", "DataWarning", "InputError", "LimitError"),
    "evaluation.advise": ("advise",),
    "evaluation.certify": ("certify",),
    "evaluation.compare": ("compare",),
    "evaluation.design": ("design",),
    "evaluation.fit": ("fit",),
    "evaluation.portfolio": ("portfolio",),
    "evaluation.project": ("project",),
    "evaluation.calibrate": ("calibrate",),
    "evaluation.simulate": ("simulate",),
    "evaluation.occupancy": ("occupancy",),
    "evaluation.page": ("page",),
    "evaluation.sweep": ("sweep",),
    "evaluation.validate": ("validate",),
    "io.scenario_file": ("load",),
    "model.contract": ("Scale",),
    "model.policy": ("Constant", "Lookahead", "PerClass"),
    "model.scenario": ("Scenario",),
    "solver.paper.scheme": ("PaperSteps",),
    "solver.solution": ("Solution",),
    "solver.solve": ("solve",),
}
__all__ = [
    "AccuracyWarning",
    "BmsimError",
    "Constant",
    "DataWarning",
    "InputError",
    "LimitError",
    "Lookahead",
    "PaperSteps",
    "PerClass",
    "Scale",
    "Scenario",
    "Solution",
    "advise",
    "calibrate",
    "certify",
    "compare",
    "design",
    "fit",
    "load",
    "occupancy",
    "page",
    "plots",
    "portfolio",
    "project",
    "simulate",
    "solve",
    "sweep",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("bmsim.plots")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"bmsim.{home}"), name)
    raise AttributeError(f"module 'bmsim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
