"""exp and log of whole arrays, in a form that the compiler turns into vector instructions.

Unless the processor has AVX-512, NumPy calls the C library once for each number. That took a fifth to two fifths of
a simulation. These loops have no call and no branch, so they work on four or more numbers at once:

    exp(x) = 2^k exp(r),                 with x = k log 2 + r and |r| <= log(2) / 2,
    log(x) = k log 2 + 2 artanh(s),      with x = 2^k m, m within a factor sqrt 2 of 1, and s = (m - 1) / (m + 1).

exp(r) and artanh(s) come from their Taylor series, and k from the bits of a float. Errors are below 1e-15, relative.
"""

import math

import numpy as np

from bmsim.arrays import Floats
from bmsim.compiled import kernel, kernel_part

# Highest power first. Each series ends where its next term is below the rounding of a float. They are tuples, since
# the compiler must know their length: a loop over an array would keep the loop around it off vector instructions.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ARTANH_SERIES = tuple(1 / power for power in range(19, 0, -2))  # of artanh(s) / s, in powers of s^2

# log 2 in two parts. The first has only 32 bits, so that k times it is exact.
_LOG_2_HEAD = 0.6931471803691238
_LOG_2_REST = 1.9082149292705877e-10
_LOG_2 = math.log(2)
_LARGEST_EXPONENT = 708.0  # beyond it, 2^k is no ordinary float

# A float is a sign bit, 11 bits that hold its power of 2 plus a bias, and 52 bits of digits.
_DIGITS = np.uint64(52)
_DIGIT_MASK = np.uint64(2**52 - 1)
_BIAS = 1023
# From 2^52 on, floats are whole numbers. So adding it rounds a number, and leaves the result in the lowest bits.
# AVX2 has no other way between floats and 64-bit integers.
_WHOLE = 2.0**52
_WHOLE_BITS = np.float64(_WHOLE).view(np.uint64)
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
_ROOT_HALF_TO_ONE = np.float64(1.0).view(np.uint64) - _ROOT_HALF_BITS


@kernel_part
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule, for an even number of coefficients. Each step must wait for the one before, so the odd and the
    even powers go in two chains, side by side."""
    square = x * x
    odd = coefficients[0]
    even = coefficients[1]
    for term in range(2, len(coefficients), 2):
        odd = odd * square + coefficients[term]
        even = even * square + coefficients[term + 1]
    return even + x * odd


@kernel_part
def _exp(x: float) -> float:
    """Beyond +-708, x counts as that bound."""
    x = min(max(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    rounded = x * (1 / _LOG_2) + (_WHOLE + _BIAS)
    k = rounded - (_WHOLE + _BIAS)
    power_of_2 = np.uint64(np.float64(rounded).view(np.uint64) << _DIGITS).view(np.float64)
    r = (x - k * _LOG_2_HEAD) - k * _LOG_2_REST
    return power_of_2 * _polynomial(_EXP_SERIES, r)


@kernel
def exp_in_place(values: Floats) -> None:
    for i in range(values.size):
        values[i] = _exp(values[i])


@kernel
def exp_of_multiples(values: Floats, factor: float, out: Floats) -> None:
    """`out` must be another array, or the loop falls back to one number at a time."""
    for i in range(values.size):
        out[i] = _exp(factor * values[i])


@kernel
def log_in_place(values: Floats, factor: float) -> None:
    """`factor` times the log of each value. The values must be finite, and 1e-307 or more."""
    for i in range(values.size):
        # The addition carries into the power of 2 just if the digits are sqrt 2 or more.
        bits = np.float64(values[i]).view(np.uint64) + _ROOT_HALF_TO_ONE
        k = np.uint64((bits >> _DIGITS) | _WHOLE_BITS).view(np.float64) - (_WHOLE + _BIAS)
        m = np.uint64((bits & _DIGIT_MASK) + _ROOT_HALF_BITS).view(np.float64)
        s = (m - 1) / (m + 1)
        values[i] = factor * (k * _LOG_2 + 2 * s * _polynomial(_ARTANH_SERIES, s * s))
