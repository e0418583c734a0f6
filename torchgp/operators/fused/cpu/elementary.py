"""2^x and log(1 + x) on vectors, to within two units in the last place."""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.polynomial import chebyshev

from torchgp.operators.fused.cpu.emitter import Value

_FORMATS: dict[int, np.finfo] = {32: np.finfo(np.float32), 64: np.finfo(np.float64)}
_EXP2_TERMS = {32: 6, 64: 11}
_LOG_TERMS = {32: 5, 64: 11}


@functools.cache
def _exp2_coefficients(count: int) -> list[float]:
    """(2^f − 1) / f for |f| ≤ ½: Taylor's series, shortened in Chebyshev's basis, in exact arithmetic."""
    taylor = [Fraction(math.log(2)) ** (power + 1) / math.factorial(power + 1) / 2**power for power in range(20)]
    short = chebyshev.cheb2poly(chebyshev.poly2cheb(np.array(taylor))[:count])
    return [float(coefficient * 2**power) for power, coefficient in enumerate(short)]


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def exp2(x: Value) -> Value:
    """Exactly 1 at 0. The result must be a normal number, as it is in a profile that is cut off at its horizon."""
    form = _FORMATS[x.width]
    # A sum this large has no fraction, and its low bits are the integer nearest to x.
    rounder = 1.5 * 2.0**form.nmant
    rounded = x + rounder
    power = _polynomial(x - (rounded - rounder), [1.0, *_exp2_coefficients(_EXP2_TERMS[x.width])])
    return (power.reinterpreted() + (rounded.reinterpreted() << form.nmant)).reinterpreted()


def log1p(x: Value) -> Value:
    """For x ≥ 0. With 1 + x = 2^e m and m within √2 of 1, log m = 2 atanh((m − 1) / (m + 1))."""
    form = _FORMATS[x.width]
    x = x.at_most(float(form.max))
    rounder = x.like(1.5 * 2.0**form.nmant)
    whole = x + 1
    exponent = (whole.reinterpreted() - x.like(math.sqrt(0.5)).reinterpreted()) >> form.nmant
    mantissa = (whole.reinterpreted() - (exponent << form.nmant)).reinterpreted()
    excess = (whole < 1.4).choose(x, mantissa - 1)  # 1 + x has rounded away the last digits of a small x.
    ratio = excess / (excess + 2)
    series = _polynomial(ratio * ratio, [2 / (2 * power + 1) for power in range(_LOG_TERMS[x.width])])
    return ((rounder.reinterpreted() + exponent).reinterpreted() - rounder) * math.log(2) + ratio * series
