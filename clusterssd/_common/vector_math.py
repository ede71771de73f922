"""Elementary functions that work on arrays and also vectorize inside numba loops.

A call to the C library stops a compiled loop from using SIMD, so in numba each function here is a
polynomial, good to about ten digits in double precision and six in single. In plain Python each is
NumPy's own.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numba import types
from numba.extending import overload

# Infinities and NaN keep their meaning: they are how a failed fit is noticed.
JIT: dict[str, object] = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}, "error_model": "numpy"}
INLINE: dict[str, object] = {**JIT, "forceinline": True}
#: For functions that only kernels call. Unless they are inlined, a kernel loaded from the cache calls
#: another copy of them than a fresh one does, and the two round differently.
INNER: dict[str, object] = {**INLINE, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
#: For those that allocate nothing, where reference counting would be a good part of the cost.
LEAN: dict[str, object] = {**INNER, "_nrt": False}
Array = np.ndarray
#: An array or, in a compiled loop, one number.
Real = TypeVar("Real", float, np.float32, np.ndarray)


def exp(x: Real) -> Real:
    return np.exp(x)


def log(x: Real) -> Real:
    return np.log(x)


def softplus(x: Real) -> Real:
    """log(1 + exp(x)), without overflow."""
    return np.logaddexp(0, x)


def expit(x: Real) -> Real:
    return 1 / (1 + np.exp(-x))


def _log_ratio(s: Real) -> Real:
    """log((1 + s) / (1 - s)), for s from -1/3 to 1/3."""
    return 2 * np.arctanh(s)


def _format(x: object) -> tuple[type, type, int, int]:
    """The float and integer types of x's width, the bits of its mantissa, and its exponent's bias."""
    return (np.float32, np.int32, 23, 127) if x == types.float32 else (np.float64, np.int64, 52, 1023)


# An overload is called with its argument's Numba type, but must be annotated as its result is.
@overload(exp, jit_options=INLINE)
def _compiled_exp(x: float) -> Callable[[float], float]:
    real, integer, bits, bias = _format(x)
    single = real is np.float32
    limit, log2 = real(70 if single else 600), real(math.log(2))
    c0, c1, c2, c3, c4, c5, c6, c7, c8, c9 = (real(1 / math.factorial(k)) for k in range(10))

    def polynomial(x: float) -> float:
        x = min(max(real(x), -limit), limit)
        power = np.rint(x * (c0 / log2))
        r = x - power * log2
        high = c6 if single else c6 + r * (c7 + r * (c8 + r * c9))
        series = c0 + r * (c1 + r * (c2 + r * (c3 + r * (c4 + r * (c5 + r * high)))))
        return series * integer(integer(np.int32(power) + np.int32(bias)) << integer(bits)).view(real)

    return polynomial


@overload(_log_ratio, jit_options=INLINE)
def _compiled_log_ratio(s: float) -> Callable[[float], float]:
    real = _format(s)[0]
    single = real is np.float32
    c1, c3, c5, c7, c9, c11, c13, c15, c17, c19 = (real(2 / k) for k in range(1, 20, 2))

    def polynomial(s: float) -> float:
        q = s * s
        high = c11 if single else c11 + q * (c13 + q * (c15 + q * (c17 + q * c19)))
        return s * (c1 + q * (c3 + q * (c5 + q * (c7 + q * (c9 + q * high)))))

    return polynomial


@overload(log, jit_options=INLINE)
def _compiled_log(x: float) -> Callable[[float], float]:
    real, integer, bits, bias = _format(x)
    one, log2, fraction, unit = real(1), real(math.log(2)), 2**bits - 1, bias << bits

    def polynomial(x: float) -> float:
        pattern = real(x).view(integer)
        mantissa = integer((pattern & fraction) | unit).view(real)
        power = real(np.int32((pattern >> bits) - bias))
        return power * log2 + _log_ratio((mantissa - one) / (mantissa + one))

    return polynomial


@overload(softplus, jit_options=INLINE)
def _compiled_softplus(x: float) -> Callable[[float], float]:
    zero, two = map(_format(x)[0], (0, 2))

    def polynomial(x: float) -> float:
        small = exp(-abs(x))
        return max(x, zero) + _log_ratio(small / (two + small))

    return polynomial


@overload(expit, jit_options=INLINE)
def _compiled_expit(x: float) -> Callable[[float], float]:
    one = _format(x)[0](1)

    def quotient(x: float) -> float:
        return one / (one + exp(-x))

    return quotient
