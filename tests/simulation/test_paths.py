import math
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import bmsim
from bmsim.model.positions import locate_one
from bmsim.simulation.histories import Histories, Losses, Source
from bmsim.simulation.replay import Replayer
from bmsim.simulation.sobol import sobol_blocks
from bmsim.simulation.streams import COPIES, Stream
from bmsim.simulation.tables import log_events
from tests.cases import random_scenario, small_scale


def one_path(scenario, policy, times, sizes, kinds=None):
    """The event log of given losses, once the compiled kernel is seen to end at the same wealth."""
    times, replayer, barriers = np.array(times, float), Replayer(scenario, locate_one(scenario)), policy.bind(scenario)
    discount, end = np.exp(-scenario.force * times), np.nextafter([scenario.horizon], 0)
    losses = Losses(times, np.array(sizes, float), np.array(kinds or [0] * times.size, np.uint8), discount)
    history = Histories(1, np.arange(times.size + 1), losses, end)
    events = log_events(replayer, history, barriers, np.array([0]))
    terminal = replayer.run(history, barriers)[0][0]
    assert terminal == pytest.approx(events.wealth.iloc[-1] * scenario.discount_range[0], abs=1e-12)
    return events


def test_a_path_worked_out_by_hand(paper):
    """Net income is 0.2 + 0.14 s in C1 and 0.1 in C2, the deductible 0.1, and the barrier 0.3.

    0.5  gains 0.1 + 0.0175, keeps 0.3 (not above the barrier)     -0.1825
    1.0  gains 0.1 + 0.0525, reports and pays 0.1, moves to C2     -0.13
    2.0  gains 0.1, reports and pays 0.1, the clock restarts       -0.13
    4.0  gains 0.2, reaches the boundary, moves to C1               0.07
    5.0  gains 0.2 + 0.07                                           0.34
    """
    events = one_path(paper.replace({"classes.*.deductible": 0.1}), bmsim.Constant(0.3), [0.5, 1, 2], [0.3, 2, 0.4])
    assert events.event.tolist() == ["start", "keep", "report", "report", "claim_free", "end"]
    assert events["class"].tolist() == ["C1", "C1", "C2", "C2", "C1", "C1"]
    assert events.time.tolist() == [0, 0.5, 1, 2, 4, 5]
    assert events.clock.tolist() == [0, 0.5, 0, 0, 0, 1]
    assert events.wealth.tolist() == pytest.approx([0, -0.1825, -0.13, -0.13, 0.07, 0.34], abs=1e-14)


def test_a_scale_path_worked_out_by_hand():
    """Premiums: mid at 0, low at 1, top at 2 after two reports, mid at 3, low at 4. A third loss is kept."""
    scenario, v = small_scale(), 1 / 1.05
    events = one_path(scenario, bmsim.Constant(0.5), [1.2, 1.7, 3.5], [2, 0.6, 0.4])
    premiums = 1 + 0.6 * v + 1.5 * v**2 + v**3 + 0.6 * v**4
    losses = 0.1 * v**1.2 + 0.1 * v**1.7 + 0.4 * v**3.5
    income = 1.5 * (1 - v**4.5) / math.log(1.05)
    assert events.wealth.iloc[-1] * v**4.5 == pytest.approx(2 + income - premiums - losses, abs=1e-13)
    assert events["class"][events.event == "renewal"].tolist() == ["low", "top", "mid", "low"]
    assert events.reported[events.event == "report"].tolist() == [1, 2]


def test_the_boundary_fires_several_times_between_two_losses(paper):
    cycle = {"classes.C1.claim_free": {"after": 0.3, "to": "C2"}, "classes.C2.claim_free.after": 0.45}
    events = one_path(paper.replace(cycle | {"horizon": 2, "start.clock": 0.1}), bmsim.Constant(9), [0.1, 1.6], [1, 1])
    assert events.time[events.event == "claim_free"].tolist() == pytest.approx([0.2, 0.65, 0.95, 1.4, 1.7])


@pytest.mark.parametrize("seed", range(9))
def test_cash_flows_add_up_to_terminal_and_least_wealth(seed):
    """Rebuilds each path's money from its events and the scenario as written."""
    scenario = random_scenario(seed)
    if seed % 2:  # an income among the premiums, so that wealth both falls and rises between events
        scenario = scenario.replace({"income": 1.0})
    policy = bmsim.solve(scenario, tolerance=1e-3).policy  # any table will do
    table, events = (bmsim.simulate(scenario, policy, paths=20, seed=seed, events=flag) for flag in (False, True))
    terms = {c.name: c for c in scenario.classes or scenario.scale.classes}
    for number, path in events.rename(columns={"class": "class_"}).groupby("path"):
        premiums = own = total = income = 0.0
        least = scenario.start.wealth
        for now, later in pairwise(path.itertuples()):
            times = np.linspace(now.time, later.time, 4001)
            discounts = (1 + scenario.interest) ** -times
            rates = 0.0
            if scenario.classes:
                rates = np.interp(now.clock + times - now.time, *np.transpose(terms[now.class_].premium))
            elif now.event in ("start", "renewal"):
                premiums += discounts[0] * terms[now.class_].relativity
            earned = income + cumulative_trapezoid(discounts * scenario.income, times, initial=0)
            paid = premiums + cumulative_trapezoid(discounts * rates, times, initial=0)
            least = min(least, (scenario.start.wealth + earned - paid - own).min())
            income, premiums = earned[-1], paid[-1]
            if later.event in ("keep", "report"):
                deductible = terms[later.class_before].deductible
                own += discounts[-1] * (later.loss if later.event == "keep" else min(later.loss, deductible))
                total += discounts[-1] * later.loss
        row = table.iloc[number]
        found = [row.premiums, row.self_paid, row.self_paid + row.insurer_paid, row.terminal_wealth, row.min_wealth]
        terminal = scenario.start.wealth + income - premiums - own
        assert found == pytest.approx([premiums, own, total, terminal, least], abs=1e-6)
        assert (row.losses, row.reports) == (path.loss.count(), (path.event == "report").sum())


def test_a_path_depends_only_on_the_seed_and_its_number(paper, optimum):
    many = bmsim.simulate(paper, optimum, paths=40_000, seed=3, n_jobs=2)
    pd.testing.assert_frame_equal(bmsim.simulate(paper, optimum, paths=100, seed=3), many.head(100))
    ends = bmsim.simulate(paper, optimum, seed=3, events=[39_999, 7]).query("event == 'end'")
    assert ends.wealth.to_numpy() == pytest.approx(many.terminal_wealth[[7, 39_999]].to_numpy(), abs=1e-12)
    assert abs(many.path.corr(many.losses)) < 4 / math.sqrt(len(many))
    assert abs(many.losses.head(1000).mean() - 5) < 4 * math.sqrt(5 / 1000)


def test_a_run_without_a_seed_reports_the_one_that_it_drew(paper):
    first = bmsim.simulate(paper, "always", paths=10)
    assert bmsim.simulate(paper, "always", paths=10, seed=first.attrs["seed"]).equals(first)
    assert not bmsim.simulate(paper, "always", paths=10).equals(first)


def test_a_users_function_runs_on_the_exact_states():
    def barrier(class_, time, clock, wealth):
        return np.abs(np.sin(1e3 * time) + np.cos(1e3 * clock) + np.sin(1e3 * wealth)) * (class_ != "top")

    losses = bmsim.simulate(small_scale(), barrier, paths=50, seed=1, events=True).dropna()
    expected = barrier(losses.class_before, losses.time, losses.clock_before, losses.wealth_before)
    assert losses.barrier.tolist() == pytest.approx(expected.tolist(), abs=1e-12)
    assert ((losses.event == "report") == (losses.loss > losses.barrier)).all()


@pytest.mark.parametrize(("sampling", "rate"), [("plain", 1), ("plain", 20), ("sobol", 1), ("sobol", 20)])
def test_histories_are_a_poisson_process(paper, sampling, rate):
    """At rate 20 every path has more losses than the Sobol points have dimensions."""
    source = Source(paper.replace({"claims.rate": rate}), 1.0, seed=5)
    block = source.plain(0) if sampling == "plain" else next(sobol_blocks(source, 0, 2**14))
    counts = block.candidates_a_path()
    assert abs(counts.mean() - 4 * rate) < 4 * math.sqrt(4 * rate / block.paths)
    assert abs(counts.var() / (4 * rate) - 1) < 4 * math.sqrt(2.25 / block.paths)
    assert stats.kstest(block.losses.time, stats.uniform(1, 4).cdf).pvalue > 1e-4
    assert stats.kstest(block.losses.size, "expon").pvalue > 1e-4
    for a, b, c in zip(block.first, block.first[1:], block.first[2:], strict=False):
        assert (block.losses.time[b:c] > block.losses.time[a : a + c - b]).all()


def test_ten_thousand_losses_a_path(paper):
    table = bmsim.simulate(paper.replace({"claims.rate": 2000}), "never", paths=200, seed=1)
    assert abs(table.terminal_wealth.mean() - (2.75 - 10_000)) < 4 * math.sqrt(20_000 / 200)


@pytest.mark.parametrize("options", [{"paths": 10**11}, {"paths": 10**10, "events": True}])
def test_a_table_that_would_not_fit_is_refused(paper, options):
    with pytest.raises(bmsim.LimitError, match="GB of memory"):
        bmsim.simulate(paper, "always", **options)


def test_each_stream_is_numpys_generator():
    stream, reference = Stream(np.random.default_rng(1)), np.random.SFC64()
    reference.state = reference.state | {"state": {"state": stream.state[5::COPIES].copy()}}
    assert stream.random(100 * COPIES)[5::COPIES] == pytest.approx(reference.random_raw(100) / 2.0**64, abs=2.0**-52)


def test_a_streams_normals_are_normal_and_independent():
    first, second = Stream(np.random.default_rng(1)).normal(2, 3, 200_000).reshape(2, -1)
    assert Stream(np.random.default_rng(1)).normal(2, 3, 0).size == 0
    assert stats.kstest(np.r_[first, second], stats.norm(2, 3).cdf).pvalue > 1e-4
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / math.sqrt(first.size)


def test_long_runs_of_clean_years_are_taken_in_parts(monkeypatch):
    monkeypatch.setattr("bmsim.simulation.clean_years._MOST_ENTRIES", 15)
    events = one_path(small_scale(horizon=20.5), bmsim.Constant(0.5), [7.2, 7.4, 19.5], [2, 1, 3])
    assert (events.event == "renewal").sum() == 20
