"""The law that `calibrate` writes, against integrals of its definition."""

import math
import pickle
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, stats

import bmsim
from bmsim.io.scenario_file import dumps

BASE = {"law": "lognormal", "meanlog": 0.0, "sdlog": 1.2}
LAW = {"law": "reweighted", "base": BASE, "sizes": [0.2, 0.7, 0.7, 3.0], "factors": [5.0, 4.0, 1.5, 1.0]}


def with_law(law):
    return bmsim.load("paper", {"claims.size": law, "utility": {"kind": "linear"}})


def integral(function, start=0.0):
    """Of the function times the density as the manual defines it, before it is scaled to a total of 1."""
    base = stats.lognorm(1.2)
    ranks = base.cdf(LAW["sizes"])

    def term(size):
        return function(size) * np.interp(base.cdf(size), ranks, LAW["factors"]) * base.pdf(size)

    edges = sorted({start, math.inf, *(size for size in LAW["sizes"] if size > start)})
    return sum(integrate.quad(term, low, high)[0] for low, high in pairwise(edges))


def test_chances_and_mean_are_those_of_the_density():
    law = with_law(LAW).claims.size
    total = integral(lambda _: 1)
    sizes = [0.0, 0.1, 0.5, 0.7, 2.0, 40.0]
    assert law.survival(sizes) == pytest.approx([integral(lambda _: 1, size) / total for size in sizes], rel=1e-7)
    assert law.expectation == pytest.approx(integral(lambda size: size) / total, rel=1e-8)
    assert law.distribution.pdf(0.1) == pytest.approx(5 * stats.lognorm(1.2).pdf(0.1) / total)


def test_the_quantile_inverts_the_chance_also_far_out():
    law = with_law(LAW).claims.size
    probabilities = np.array([0.0, 1e-9, 0.1, 0.4, 0.6, 0.9, 0.999])
    assert 1 - law.survival(law.quantile(probabilities)) == pytest.approx(probabilities, abs=1e-13)
    assert law.survival(law.distribution.isf(1e-40)) == pytest.approx(1e-40, rel=1e-9, abs=0)
    assert math.isfinite(law.log_survival(1e30))


def test_equal_factors_leave_the_base_as_it_is():
    same = with_law(LAW | {"factors": [3.0] * 4})
    assert bmsim.solve(same).certainty_equivalent() == pytest.approx(bmsim.solve(with_law(BASE)).certainty_equivalent())


def test_it_is_written_and_pickled_whole(tmp_path):
    scenario = with_law(LAW)
    assert scenario.claims.size.distribution.median() > 0  # which is cached, and cannot be pickled
    (tmp_path / "s.toml").write_text(dumps(scenario))
    assert bmsim.load(tmp_path / "s.toml") == scenario == pickle.loads(pickle.dumps(scenario))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"factors": [1, 2]}, "claims.size.factors: has 2 entries for 4 sizes"),
        ({"factors": [1, 2, 0, 1]}, r"factors\[2\]: must be above 0"),
        ({"sizes": [1, 3, 2, 4]}, "claims.size.sizes: must be in rising order"),
        ({"base": {"law": "empirical", "values": [1, 2]}}, "must be a continuous law"),
    ],
)
def test_faults_name_their_key(change, message):
    with pytest.raises(bmsim.InputError, match=message):
        with_law(LAW | change)
