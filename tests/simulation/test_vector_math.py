import re

import numba
import numpy as np
import pytest

from bmsim.simulation.vector_math import exp_in_place, exp_of_multiples, log_in_place


def test_exp_and_log_are_numpys_but_for_rounding():
    generator = np.random.default_rng(1)
    powers = np.r_[generator.uniform(-700, 700, 50_000), generator.normal(0, 1, 50_000), 0, 1e-17, -1e-9]
    numbers = powers.copy()
    exp_in_place(numbers)
    np.testing.assert_allclose(numbers, np.exp(powers), rtol=1e-15)

    numbers = np.r_[numbers, 2.0**-53, 1 - 2.0**-53, np.sqrt(2), np.sqrt(0.5)]
    logs = numbers.copy()
    log_in_place(logs, -2.0)
    np.testing.assert_allclose(logs, -2 * np.log(numbers), rtol=1e-15)


@pytest.mark.parametrize(
    ("loop", "more"), [(exp_in_place, ()), (exp_of_multiples, (2.0, np.empty(1))), (log_in_place, (2.0,))]
)
def test_the_loops_take_several_numbers_at_once(loop, more):
    """Otherwise they give the same numbers, and take six times as long."""
    options = {name: value for name, value in loop.targetoptions.items() if name != "nopython"}
    fresh = numba.njit(loop.py_func, **options)  # code from the cache cannot be inspected
    fresh(np.ones(1), *more)
    (code,) = fresh.inspect_llvm().values()
    assert re.search(r"fmul [a-z ]*<(vscale x )?\d+ x double>", code)
