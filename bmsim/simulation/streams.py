"""Random numbers in bulk: NumPy's generator SFC64, run as many copies side by side.

One generator must finish a number before it can start the next. Independent copies can share vector instructions.
"""

import math
from enum import IntEnum

import numpy as np

from bmsim.arrays import Floats, Ints
from bmsim.compiled import kernel, unsigned
from bmsim.simulation.vector_math import exp_in_place, log_in_place

COPIES = 64  # enough to fill any vector unit, while their states stay in the fastest cache
_WARM_UP = 12  # numbers that each copy throws away after seeding, as NumPy's does

# The shifts of SFC64. They are unsigned, since numba turns a mix of signed and unsigned integers into floats.
_RIGHT_SHIFT = np.uint64(11)
_LEFT_SHIFT = np.uint64(3)
_ROTATION = np.uint64(24)
_ROTATION_BACK = np.uint64(64 - 24)

# The highest 52 bits become the digits of a float from 1 to 2, since AVX2 cannot convert a 64-bit integer.
_UNUSED_BITS = np.uint64(12)
_BITS_OF_1 = np.float64(1.0).view(np.uint64)
_JUST_BELOW_1 = 1 - 2.0**-53  # by half a step, so that no uniform is 0

# A point gives two normals pi / 4 of the time, so a normal takes 0.637 points. A few more make a second try rare.
_POINTS_A_NORMAL = 0.66


class Purpose(IntEnum):
    """What random numbers are for. Each purpose has its own, so that one use never shifts those of another."""

    LOSSES = 0
    PATH_NUMBERS = 1
    SOBOL = 2
    STARTS = 3
    QUADRATURE = 4
    TILTED_LOSSES = 5


class Stream:
    """The draws that a loss law asks of a `numpy.random.Generator`, under the same names but faster."""

    def __init__(self, generator: np.random.Generator) -> None:
        self.gamma = generator.gamma
        # SFC64 has three words and a counter. Here stand the first words of all copies, then the second, and so on.
        words = generator.bit_generator.random_raw(3 * COPIES)
        counters = np.ones(COPIES, np.uint64)
        self.state = np.concatenate([words, counters])
        self.random(_WARM_UP * COPIES)

    def random(self, size: int) -> Floats:
        """Uniform, and never 0 or 1."""
        uniforms = np.empty(math.ceil(size / COPIES) * COPIES)
        _fill(self.state, uniforms)
        return uniforms[:size]

    def exponential(self, scale: float, size: int) -> Floats:
        draws = self.random(size)
        log_in_place(draws, -float(scale))
        return draws

    def normal(self, mean: float, sd: float, size: int) -> Floats:
        """By Marsaglia's polar method.

        A uniform point (x, y) of the unit disc, with s = x^2 + y^2, gives two: x and y times sqrt(-2 log(s) / s).
        """
        points = int(_POINTS_A_NORMAL * size) + COPIES
        squares = np.empty(points)
        while True:
            xs, ys = self.random(2 * points).reshape(2, points)
            pairs = _keep_in_disc(xs, ys, squares)
            if 2 * pairs >= size:
                break
        logs = squares[:pairs]
        log_in_place(logs, -2.0)
        normals = np.empty((2, pairs))
        _stretch(xs, ys, logs, mean, sd, normals)
        return normals.ravel()[:size]

    def lognormal(self, mean: float, sigma: float, size: int) -> Floats:
        draws = self.normal(mean, sigma, size)
        exp_in_place(draws)
        return draws


@kernel
def _fill(state: Ints, uniforms: Floats) -> None:
    for first in range(0, uniforms.size, COPIES):
        out = uniforms[first : first + COPIES]
        for copy in range(COPIES):
            a = state[copy]
            b = state[COPIES + copy]
            c = state[2 * COPIES + copy]
            counter = state[3 * COPIES + copy]
            bits = a + b + counter
            state[copy] = b ^ (b >> _RIGHT_SHIFT)
            state[COPIES + copy] = c + (c << _LEFT_SHIFT)
            state[2 * COPIES + copy] = ((c << _ROTATION) | (c >> _ROTATION_BACK)) + bits
            state[3 * COPIES + copy] = counter + unsigned(1)
            from_1_to_2 = np.uint64((bits >> _UNUSED_BITS) | _BITS_OF_1).view(np.float64)
            out[copy] = from_1_to_2 - _JUST_BELOW_1


@kernel
def _keep_in_disc(xs: Floats, ys: Floats, squares: Floats) -> int:
    """Spread the uniforms over [-1, 1]. Move the points that fall in the unit disc to the front, and count them."""
    count = unsigned(0)
    for k in range(xs.size):
        x = 2 * xs[k] - 1
        y = 2 * ys[k] - 1
        square = x * x + y * y
        # Every point is written, and the next overwrites it unless it counts. An `if` would often be mispredicted.
        xs[count] = x
        ys[count] = y
        squares[count] = square
        count += unsigned(square < 1)
    return np.int64(count)  # type: ignore[return-value]


@kernel
def _stretch(xs: Floats, ys: Floats, logs: Floats, mean: float, sd: float, normals: Floats) -> None:
    """`logs` holds -2 log(s) for each point."""
    first = normals[0]
    second = normals[1]
    for k in range(logs.size):
        factor = sd * np.sqrt(logs[k] / (xs[k] * xs[k] + ys[k] * ys[k]))
        first[k] = mean + factor * xs[k]
        second[k] = mean + factor * ys[k]
