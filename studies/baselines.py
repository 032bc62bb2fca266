"""What a user would otherwise write for the paper's example: a vectorised NumPy simulator and a SimPy model.

Both are given the solved barrier as a table, and return the certainty equivalent and its standard error.
"""

import math
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import simpy

import bmsim

HORIZON = 5.0
CLAIM_FREE = 2.0
AVERSION = 0.5
STEPS = 20  # of the table, a year


def barrier_table(solution: bmsim.Solution) -> np.ndarray:
    """By class, time and clock."""
    axis = np.arange(HORIZON * STEPS + 2) / STEPS
    time = axis.clip(max=HORIZON)[:, None]
    return np.array(
        [solution.barrier(name, time=time, clock=axis.clip(max=top)) for name, top in (("C1", 5), ("C2", 2))]
    )


def net_income(malus: Any, clock: Any) -> Any:
    """Income less premiums since the clock was 0."""
    return clock * (0.1 + (1 - malus) * (0.1 + 0.07 * clock))


def _summary(total: float, squares: float, paths: int) -> tuple[float, float]:
    mean = total / paths
    return -math.log(mean) / AVERSION, math.sqrt((squares / paths - mean**2) / paths) / (AVERSION * mean)


def _barriers(table: np.ndarray, malus: np.ndarray, time: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """Linear in time and in the clock. One flat index is faster than three."""
    flat = table.ravel()
    width = table.shape[2]
    time_steps = time * STEPS
    clock_steps = clock * STEPS
    row = time_steps.astype(np.intp)
    column = clock_steps.astype(np.intp)
    node = (malus * width + row) * width + column
    across = clock_steps - column
    early = flat[node] * (1 - across) + flat[node + 1] * across
    late = flat[node + width] * (1 - across) + flat[node + width + 1] * across
    return early + (time_steps - row) * (late - early)


def with_numpy(table: np.ndarray, paths: int, seed: int, block: int = 2**14) -> tuple[float, float]:
    """A loss at a time for all unfinished paths, in blocks that fit the cache."""
    rng = np.random.default_rng(seed)
    total = squares = 0.0
    for _ in range(paths // block):
        time, entry, wealth = np.zeros((3, block))
        malus = np.zeros(block, np.intp)
        while time.size:
            time = np.minimum(time + rng.standard_exponential(time.size), HORIZON)
            back = malus * (time - entry >= CLAIM_FREE)
            wealth += back * net_income(1, CLAIM_FREE)
            entry += back * CLAIM_FREE
            malus -= back

            ended = np.flatnonzero(time == HORIZON)
            loss_of_utility = np.exp(-AVERSION * (wealth[ended] + net_income(malus[ended], HORIZON - entry[ended])))
            total += loss_of_utility.sum()
            squares += (loss_of_utility**2).sum()
            going = np.flatnonzero(time < HORIZON)
            time, entry, wealth, malus = (values[going] for values in (time, entry, wealth, malus))

            clock = time - entry
            loss = rng.standard_exponential(time.size)
            report = loss > _barriers(table, malus, time, clock)
            wealth += np.where(report, net_income(malus, clock), -loss)
            entry = np.where(report, time, entry)
            malus = malus | report
    return _summary(total, squares, paths // block * block)


class Policyholder:
    def __init__(self, world: simpy.Environment, table: list[Any], rng: random.Random) -> None:
        self.world = world
        self.table = table
        self.rng = rng
        self.malus = 0
        self.entry = 0.0
        self.wealth = 0.0
        self.waiting: simpy.Process | None = None
        world.process(self.losses())

    def move(self, malus: int) -> None:
        self.wealth += net_income(self.malus, self.world.now - self.entry)
        self.malus = malus
        self.entry = self.world.now

    def barrier(self) -> float:
        i, a = divmod(self.world.now * STEPS, 1)
        j, b = divmod((self.world.now - self.entry) * STEPS, 1)
        early, late = (
            row[int(j)] * (1 - b) + row[int(j) + 1] * b for row in self.table[self.malus][int(i) : int(i) + 2]
        )
        return early + a * (late - early)

    def losses(self) -> Iterator[simpy.Event]:
        while True:
            yield self.world.timeout(self.rng.expovariate(1))
            loss = self.rng.expovariate(1)
            if loss <= self.barrier():
                self.wealth -= loss
                continue
            self.move(1)
            if self.waiting and self.waiting.is_alive:
                self.waiting.interrupt()
            self.waiting = self.world.process(self.claim_free())

    def claim_free(self) -> Iterator[simpy.Event]:
        try:
            yield self.world.timeout(CLAIM_FREE)
        except simpy.Interrupt:
            return
        self.move(0)


def with_simpy(table: np.ndarray, paths: int, seed: int) -> tuple[float, float]:
    rng = random.Random(seed)
    rows = table.tolist()
    total = squares = 0.0
    for _ in range(paths):
        world = simpy.Environment()
        person = Policyholder(world, rows, rng)
        world.run(until=HORIZON)
        person.move(0)
        loss_of_utility = math.exp(-AVERSION * person.wealth)
        total += loss_of_utility
        squares += loss_of_utility**2
    return _summary(total, squares, paths)
