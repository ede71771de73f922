"""Elementary functions that work on arrays and also vectorize inside numba loops.

A call to the C library stops a compiled loop from using SIMD, so in numba each function here is a
polynomial, good to about ten digits. In plain Python each is NumPy's own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

# Infinities and NaN keep their meaning: they are how a failed fit is noticed.
JIT: dict[str, Any] = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}, "error_model": "numpy"}
INLINE: dict[str, Any] = {**JIT, "forceinline": True}
LOG2 = float(np.log(2))


def exp(x: Any) -> Any:
    return np.exp(x)


def log(x: Any) -> Any:
    return np.log(x)


@overload(exp, jit_options=INLINE)
def _compiled_exp(x: Any) -> Callable[..., Any]:
    def polynomial(x: Any) -> Any:
        x = min(max(x, -600.0), 600.0)
        power = np.rint(x * (1 / LOG2))
        r = x - power * LOG2
        high = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880))))
        series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * high))))
        return series * np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)

    return polynomial


@register_jitable(**INLINE)
def _log_ratio(s: Any) -> Any:
    """log((1 + s) / (1 - s)), for s from -1/3 to 1/3."""
    q = s * s
    high = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q * (1 / 19))))
    return 2 * s * (1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * high)))))


@overload(log, jit_options=INLINE)
def _compiled_log(x: Any) -> Callable[..., Any]:
    def polynomial(x: Any) -> Any:
        bits = np.float64(x).view(np.int64)
        mantissa = np.int64((bits & (2**52 - 1)) | (1023 << 52)).view(np.float64)
        return np.int32((bits >> 52) - 1023) * LOG2 + _log_ratio((mantissa - 1) / (mantissa + 1))

    return polynomial


@register_jitable(**INLINE)
def softplus(x: Any) -> Any:
    """log(1 + exp(x)), without overflow."""
    small = exp(-np.abs(x))
    return 0.5 * (x + np.abs(x)) + _log_ratio(small / (2 + small))


@register_jitable(**INLINE)
def expit(x: Any) -> Any:
    return 1 / (1 + exp(-x))
