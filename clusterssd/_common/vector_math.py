"""Elementary functions that work on arrays and also vectorize inside numba loops.

A call to the C library stops a compiled loop from using SIMD, so in numba each function here is a
polynomial, good to about ten digits in double precision and six in single. In plain Python each is
NumPy's own.

NaN stays NaN in all of them, and `log` of infinity, 0 or a negative number is NumPy's. Compiled, `exp`
neither overflows nor reaches 0: it is flat beyond ±70 in single precision and ±600 in double. `log` takes
a subnormal number for one about as small as the smallest normal one.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numba import types
from numba.core.typing import Signature
from numba.extending import lower_builtin
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from . import lanes
from .instructions import Value

Array = np.ndarray
#: An array or, in a kernel, one number or lanes.
Real = TypeVar("Real", float, np.float32, np.ndarray)


def exp(x: Real) -> Real:
    return np.exp(x)


def expm1(x: Real) -> Real:
    return np.expm1(x)


def log(x: Real) -> Real:
    return np.log(x)


def softplus(x: Real) -> Real:
    """log(1 + exp(x)), without overflow."""
    return np.logaddexp(0, x)


def expit(x: Real) -> Real:
    return 1 / (1 + np.exp(-x))


def mills(z: Real) -> Real:
    """Mills's ratio: the normal's tail beyond a positive z, over its density there."""
    return math.sqrt(math.pi / 2) * special.erfcx(z / math.sqrt(2))


def _polynomial(x: Value, coefficients: Sequence[float] | Array) -> Value:
    """By Horner's rule, from the constant term up."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _exp(x: Value) -> Value:
    """Taylor's series, of what is left when whole powers of two are taken out."""
    limit = 70 if x.single else 600
    x = x.maximum(-limit).minimum(limit)
    power = (x * (1 / math.log(2))).rint()
    series = [1 / math.factorial(k) for k in range(7 if x.single else 10)]
    return _polynomial(x - power * math.log(2), series) * power.power_of_two()


def _expm1(x: Value) -> Value:
    series = [1 / math.factorial(k) for k in range(1, 7 if x.single else 10)]
    return (abs(x) - 0.35).if_positive(_exp(x) - 1, x * _polynomial(x, series))


def _mills(z: Value) -> Value:
    """Over t = 3 / (3 + z), it is so smooth in t that Chebyshev's interpolation converges fast."""
    series = Chebyshev.interpolate(lambda t: mills(3 / t - 3) / t, 10 if z.single else 16, (0, 1))
    t = 3 / (z + 3)
    return t * _polynomial(t - 0.5, series.convert((0, 1), Polynomial, (-0.5, 0.5)).coef)


def _log_ratio(s: Value) -> Value:
    """log((1 + s) / (1 - s)), by its series, for s from -1/3 to 1/3."""
    return s * _polynomial(s * s, [2 / k for k in range(1, 12 if s.single else 20, 2)])


def _log(x: Value) -> Value:
    mantissa, exponent = x.split()
    # The bits of any number split into finite parts, so the exponent is made to carry what is not finite.
    largest = float(np.finfo(np.float32 if x.single else np.float64).max)
    of_positive = (x - largest).if_positive(math.inf, exponent)
    of_others = abs(x).if_positive(math.nan, x - math.inf)
    exponent = x.if_positive(of_positive, of_others)
    return exponent * math.log(2) + _log_ratio((mantissa - 1) / (mantissa + 1))


def _softplus(x: Value) -> Value:
    small = _exp(-abs(x))
    return x.maximum(0) + _log_ratio(small / (small + 2))


def _expit(x: Value) -> Value:
    return 1 / (_exp(-x) + 1)


def _on_one_number(x: types.Type) -> Signature | None:
    real = types.float32 if x == types.float32 else types.float64
    return real(real) if isinstance(x, types.Number) else None


def _compile_as(function: Callable, formula: Callable[[Value], Value]) -> None:
    lanes.define(function, formula)
    lanes.declare(function, _on_one_number)
    lower_builtin(function, types.Float)(lanes.lowering(formula))


_compile_as(exp, _exp)
_compile_as(expm1, _expm1)
_compile_as(mills, _mills)
_compile_as(log, _log)
_compile_as(softplus, _softplus)
_compile_as(expit, _expit)
