"""Compiling, or loading, the kernels that plain sampling of a scenario runs. Nothing needs to be solved for that:
a kernel is compiled for the types of its arguments, and fixed barriers have those of a solved table."""

import numpy as np

from bmsim.model.policy import Always
from bmsim.model.positions import locate_one
from bmsim.model.scenario import Scenario
from bmsim.simulation.histories import Histories, Losses, Source
from bmsim.simulation.ledger import PATH, TOTALS
from bmsim.simulation.lookup import Lookup
from bmsim.simulation.replay import Outcome, Replayer
from bmsim.simulation.summary import Centres, Summary
from bmsim.simulation.tails import NO_RISKS


def compile_simulator(scenario: Scenario, find_lows: bool = False) -> None:
    compile_replay(scenario, find_lows)
    compile_draws_and_sums(scenario)


def compile_replay(scenario: Scenario, find_lows: bool) -> None:
    """The one large kernel, which is run on no paths."""
    nothing = np.empty(0)
    no_losses = Losses(time=nothing, size=nothing, kind=np.empty(0, np.uint8), discount=nothing)
    no_paths = Histories(0, first=np.zeros(1, int), losses=no_losses, end=nothing)
    replayer = Replayer(scenario, locate_one(scenario))
    lookup = Lookup(Always().bind(scenario).ceiling)
    replayer.run_compiled(no_paths, lookup, uses_wealth=False, keep_ledger=False, find_lows=find_lows)
    if scenario.utility.constant_aversion is None:  # the optimal table then depends on wealth
        replayer.run_compiled(no_paths, lookup, uses_wealth=True, keep_ledger=False, find_lows=find_lows)


def compile_draws_and_sums(scenario: Scenario) -> None:
    """The small kernels before and after it."""
    Source(scenario, 0.0, seed=0).plain(0)
    nothing = np.empty(0)
    no_paths = Outcome(nothing, np.zeros(len(TOTALS)), np.empty(0, PATH), least_wealth=nothing, losses=None)
    centres = Centres(reference=0.0, utility=0.0, wealth=0.0, low=0.0, high=1.0, tail=0.0)
    Summary([centres], NO_RISKS, unit=1.0).add(0, no_paths, nothing, nothing)
