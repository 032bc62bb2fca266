"""Simulated paths as tables: a row a path, or a row an event."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bmsim.arrays import Floats, Ints
from bmsim.limits import check_memory
from bmsim.model.policy import Barriers
from bmsim.model.positions import Positions
from bmsim.model.scenario import Scenario
from bmsim.simulation.histories import Histories, Losses, Source
from bmsim.simulation.ledger import TOTALS
from bmsim.simulation.replay import Replayer
from bmsim.simulation.workers import Workers

_PATH_COLUMNS = {
    "terminal_wealth": float,
    "utility": float,
    "losses": int,
    "reports": int,
    "premiums": float,
    "self_paid": float,
    "insurer_paid": float,
    "final_class": np.int32,
    "min_wealth": float,
}
# At the peak, while a table is being built.
_BYTES_A_PATH = 120.0
_BYTES_AN_EVENT = 500.0


def path_table(source: Source, replayer: Replayer, barriers: Barriers, paths: int, workers: Workers) -> pd.DataFrame:
    check_memory(
        _BYTES_A_PATH * paths, f"a table of {paths:,} paths", "Ask for fewer, or use compare, which keeps none."
    )
    columns: dict[str, Any] = {name: np.empty(paths, dtype) for name, dtype in _PATH_COLUMNS.items()}
    task = partial(_block_of_paths, source, replayer, barriers, paths)
    for rows, found in workers.map(task, math.ceil(paths / source.block), "Simulating"):
        for name, values in found.items():
            columns[name][rows] = values
    columns["final_class"] = pd.Categorical.from_codes(columns["final_class"], replayer.scenario.states.names)
    return pd.DataFrame({"path": np.arange(paths), **columns}, copy=False)


def _block_of_paths(
    source: Source, replayer: Replayer, barriers: Barriers, paths: int, index: int
) -> tuple[Ints, dict[str, np.ndarray]]:
    """The numbers of the block's paths, and their columns."""
    scenario = replayer.scenario
    histories = source.plain_up_to(index, paths)
    outcome = replayer.run(histories, barriers, keep_ledger=True, find_lows=True)
    columns = {
        "terminal_wealth": outcome.wealth,
        "utility": scenario.utility(outcome.wealth),
        "losses": histories.candidates_a_path() if outcome.losses is None else outcome.losses,
        **{name: outcome.ledger[name] for name in TOTALS},
        "final_class": scenario.states.class_of[outcome.ledger["state"]],
        "min_wealth": outcome.least_wealth,
    }
    numbers = source.numbers(index)
    return numbers[numbers < paths], columns


def check_log_fits(source: Source, replayer: Replayer, paths: int) -> None:
    time_outs = source.years / replayer.rules.after.min()
    events = 2 + source.expected + time_outs  # with a start and an end
    check_memory(_BYTES_AN_EVENT * paths * events, f"the event log of {paths:,} paths", "Ask for fewer paths.")


def event_table(source: Source, replayer: Replayer, barriers: Barriers, chosen: Ints, workers: Workers) -> pd.DataFrame:
    """The events of the paths with these numbers, which are in order."""
    blocks = np.unique(chosen // source.block).tolist()
    task = partial(_block_of_events, source, replayer, barriers, chosen)
    return pd.concat(workers.map(task, len(blocks), "Simulating", arguments=blocks), ignore_index=True)


def _block_of_events(source: Source, replayer: Replayer, barriers: Barriers, chosen: Ints, index: int) -> pd.DataFrame:
    numbers = source.numbers(index)
    places = np.flatnonzero(np.isin(numbers, chosen))
    return log_events(replayer, source.plain(index).select(places), barriers, numbers[places])


def log_events(replayer: Replayer, histories: Histories, barriers: Barriers, numbers: Ints) -> pd.DataFrame:
    """`numbers` has the number of the path at each place."""
    log = _EventLog(replayer.scenario, numbers)
    replayer.run(histories, barriers, log.observe)
    return log.table()


class _EventLog:
    def __init__(self, scenario: Scenario, numbers: Ints) -> None:
        self.states = scenario.states
        self.numbers = numbers
        self.has_kinds = bool(scenario.claims.kinds)
        self.kind_names = np.array([kind.name for kind in self.states.kinds], object)
        self.parts: list[dict[str, np.ndarray]] = []

    def observe(
        self,
        event: str,
        paths: Ints,
        before: Positions,
        after: Positions,
        losses: Losses | None,
        barrier: Floats | None,
    ) -> None:
        states = self.states
        if event == "time-out":
            event = "renewal" if states.rules.renews else "claim_free"
        if losses is None or barrier is None:
            events = np.full(paths.size, event)
            kind = np.full(paths.size, None)
            size = barrier = np.full(paths.size, np.nan)
        else:
            events = np.where(losses.size > barrier, "report", "keep")
            kind = self.kind_names[losses.kind]
            size = losses.size
        part = {
            "path": self.numbers[paths],
            "time": after.time,
            "event": events,
            "class": states.labels[after.state],
            "clock": after.clock,
            "kind": kind,
            "loss": size,
            "barrier": barrier,
            "wealth": after.wealth,
            "reported": states.reported[after.state],
            "class_before": states.labels[before.state],
            "clock_before": before.clock,
            "wealth_before": before.wealth,
            "reported_before": states.reported[before.state],
        }
        if not self.has_kinds:
            del part["kind"]
        if not states.rules.renews:
            del part["reported"], part["reported_before"]
        self.parts.append(part)

    def table(self) -> pd.DataFrame:
        columns = {name: np.concatenate([part[name] for part in self.parts]) for name in self.parts[0]}
        return pd.DataFrame(columns).sort_values("path", kind="stable", ignore_index=True)
