import math
import pickle

import numpy as np
import pytest
from scipy import stats

import bmsim
from tests.cases import reference, small_scale


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": -1}, "horizon: must be above 0, not -1"),
        ({"horizon": "five"}, "horizon: must be a number, not 'five'"),
        ({"horizon": True}, "horizon: must be a number"),
        ({"income": math.nan}, "income: must be a finite number"),
        ({"start.wealth": -math.inf}, "start.wealth: must be a finite number"),
        ({"horizn": 3}, "unknown key 'horizn'. Did you mean 'horizon'"),
        ({"claims.rat": 3}, "claims: unknown key 'rat'. Did you mean 'rate'"),
        ({"claims.rate.x": 3}, "claims.rate is a value"),
        ({"claims.size.law": "gama"}, "unknown law 'gama'. Did you mean 'gamma'"),
        ({"claims.size.law": "gamma"}, "claims.size.mean: is missing"),
        ({"claims.size": {"law": "lognormal", "mean": 1, "sdlog": 1}}, "mean and sd, or meanlog and sdlog"),
        ({"claims.size": {"law": "empirical", "values": [1, -2]}}, "claims.size.values: entry 2 is -2"),
        ({"claims.size": stats.norm()}, "losses must not be negative"),
        ({"utility.floor": 3}, "utility.floor: must be below 0"),
        ({"start.class": "c2"}, "start.class names the unknown class 'c2'. Did you mean 'C2'"),
        ({"start.class": "C2", "start.clock": 2.5}, "past the time-out"),
        ({"classes.C3.premium": 1}, "unknown class 'C3'"),
        ({"classes.C2.name": "C1"}, "two classes are named 'C1'"),
        ({"classes.C2.claim_free.after": 0}, "classes.C2.claim_free.after: must be above 0"),
        ({"classes.C2.claim_free.to": "C9"}, "classes.C2.claim_free.to names the unknown class 'C9'"),
        ({"classes.C1.premium": [[1, 1], [1, 2]]}, "classes.C1.premium: the clocks must rise"),
        ({"classes.C1.premium": [1, 2]}, r"classes.C1.premium: must be a number or \[clock, rate\] points"),
        ({"scale": small_scale().scale}, "needs one contract"),
    ],
)
def test_bad_input_names_the_place_and_the_cause(paper, changes, message):
    with pytest.raises(bmsim.InputError, match=message):
        paper.replace(changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scale.classes.mid.next": ["low", "tops"]}, r"classes.mid.next\[1\] names the unknown class 'tops'"),
        ({"scale.classes.mid.next": []}, "scale.classes.mid.next: is empty"),
        ({"scale.classes.top.relativity": -1}, "scale.classes.top.relativity: must be 0 or more"),
        ({"start.clock": 0.5}, "a scale starts at a renewal"),
    ],
)
def test_a_bad_scale_names_the_place(changes, message):
    with pytest.raises(bmsim.InputError, match=message):
        small_scale().replace(changes)


@pytest.mark.parametrize("changes", [{"horizon": 1e9}, {"claims.rate": 1e9}, {"classes.C2.claim_free.after": 1e-9}])
def test_limits_are_refused(paper, changes):
    with pytest.raises(bmsim.LimitError, match="the limit is"):
        paper.replace(changes)


@pytest.mark.parametrize("size", [{"law": "empirical", "values": [3, 1]}, {"law": "gamma", "mean": 1, "sd": 2}])
def test_a_used_scenario_is_immutable_and_pickles(paper, size):
    scenario = paper.replace({"claims.size": size})
    first = bmsim.simulate(scenario, "always", paths=50, seed=1)
    copy = pickle.loads(pickle.dumps(scenario))
    assert copy == scenario != paper
    assert hash(copy) == hash(scenario)
    assert bmsim.simulate(copy, "always", paths=50, seed=1).equals(first)
    with pytest.raises(bmsim.InputError, match="replace"):
        scenario.horizon = 1


def test_overrides_reach_classes_by_name_or_all_at_once(paper):
    changed = paper.replace({"classes.*.deductible": 0.2, "classes.C2.name": "2.b", "classes.*.on_report": "2.b"})
    changed = changed.replace({"classes.2.b.premium": 3})
    assert [(c.deductible, c.on_report) for c in changed.classes] == [(0.2, "2.b")] * 2
    assert (changed.classes[1].premium, paper.classes[1].premium) == (3, 1.1)


def test_rules_build_the_belgian_scale():
    written = reference("belgium-23").scale
    relativities = np.array([c.relativity for c in written.classes])
    built = bmsim.Scale.from_rules(relativities, base_premium=400, down=1, up=4, up_further=5)
    assert built == written


def test_belgium_caps_the_level_at_14_after_four_clean_years():
    moves = {c.name: c.next for c in bmsim.load("belgium").scale.classes}
    for level in range(23):
        name, seen = str(level), []
        for _ in range(5):
            name = moves[name][0]
            seen.append(int(name.split("/")[0]))
        plain = [max(level - years, 0) for years in range(1, 6)]
        assert seen == [*plain[:3], min(plain[3], 14), min(plain[4], 13)]
    assert all(moves[name][1:] == moves[name.split("/")[0]][1:] for name in moves)
