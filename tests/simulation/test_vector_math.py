import numpy as np

from bmsim.simulation.vector_math import exp_in_place, log_in_place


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
