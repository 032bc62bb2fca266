"""Cutting a large contract down to the classes that its policyholder can reach."""

import numpy as np
from scipy import sparse, stats

from bmsim.arrays import Floats
from bmsim.model.scenario import Scenario

_NEGLIGIBLE = 1e-9  # the chance of more losses than are allowed for


def within_reach(scenario: Scenario) -> Scenario:
    """Without the classes that take too many reports, or too long, to get to. A move to one stays put."""
    states, rules = scenario.states, scenario.states.rules
    start, origin = states.first_of_class[states.class_index(scenario.start.class_)], np.arange(states.size)

    def shortest(report: Floats, time_out: Floats) -> Floats:
        by_report, by_time_out = (
            sparse.csr_array((1 / (cost + 1e-12), (origin, target)), shape=(states.size,) * 2)
            for cost, target in ((report, rules.on_report), (time_out, rules.on_time_out))
        )
        graph = by_report.maximum(by_time_out)  # of reciprocals, so the cheaper of two moves to one state wins
        graph.eliminate_zeros()
        graph.data = 1 / graph.data
        return sparse.csgraph.dijkstra(graph, indices=start)

    free = np.zeros(states.size)
    reports = shortest(free + 1, np.where(np.isfinite(rules.after), 0, np.inf))
    years = shortest(free, rules.after) - scenario.start.clock
    most = stats.poisson.isf(_NEGLIGIBLE, scenario.claims.rate * scenario.horizon + 1e-12)
    kept = set(states.labels[(reports < most + 0.5) & (years <= scenario.horizon)].tolist())
    if len(kept) == len(states.names):
        return scenario

    data = scenario.to_data()
    contract = data.get("scale", data)
    contract["classes"] = [c for c in contract["classes"] if c["name"] in kept]
    for c in contract["classes"]:
        if "next" in c:
            c["next"] = [to if to in kept else c["name"] for to in c["next"]]
        for table, key in ((c, "on_report"), (c.get("claim_free", {}), "to")):
            if key in table and table[key] not in kept:
                table[key] = c["name"]
    return Scenario(**data)
