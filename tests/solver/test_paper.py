import math

import pytest

import bmsim

STATE = {"time": 1.6, "clock": 1.6, "wealth": 5}


def scheme(scenario, policy="optimal", **steps):
    return bmsim.solve(scenario, policy, method="paper", steps=bmsim.PaperSteps(**steps))


def test_the_defaults_give_the_barrier_that_the_paper_reads(paper):
    solution = bmsim.solve(paper, method="paper")
    assert solution.barrier("C2", **STATE) == pytest.approx(0.15)
    assert abs(solution.certainty_equivalent() - 0.822070) <= solution.error
    row = bmsim.compare(paper, [solution], paths=20_000, seed=1).iloc[0]
    assert 0.81 < row.certainty_equivalent < 0.822070 + 4 * row.ce_se


@pytest.mark.parametrize(
    ("name", "policy", "exact"), [("paper", "optimal", 0.822070), ("three-classes", "always", 2.378007)]
)
def test_halving_the_steps_about_halves_the_error_or_better(name, policy, exact):
    scenario = bmsim.load(name)
    misses = [
        scheme(scenario, policy, time_step=h, wealth_step=2 * h, wealth_range=(0, 1)).certainty_equivalent() - exact
        for h in (0.1, 0.05, 0.025)
    ]
    assert misses[0] / misses[1] > 1.7
    assert misses[1] / misses[2] > 1.7


def test_no_jumps_leaves_only_the_path_without_losses(paper):
    with pytest.warns(bmsim.AccuracyWarning, match="more than 0 jumps"):
        solution = scheme(paper, "always", jumps=0, time_step=0.01, wealth_step=0.01, wealth_range=(0, 0.1))
    assert solution.value() == pytest.approx(math.exp(-5) * paper.utility(2.75), rel=0.05)


def test_what_it_cannot_do_is_refused_with_the_reason(paper):
    with pytest.raises(bmsim.InputError, match=r"unstable.*take 0.0526 or less"):
        scheme(paper, time_step=0.1, wealth_step=0.05)
    with pytest.raises(bmsim.LimitError, match="GB of memory"):
        scheme(paper, wealth_step=1e-5)
    with pytest.raises(bmsim.InputError, match="neither scales nor interest"):
        scheme(bmsim.load("brazil"))
    with pytest.raises(bmsim.InputError, match="covers wealth from 0 to 5"):
        scheme(paper, wealth_step=0.25).barrier(wealth=6)
