"""Compiled kernels, cached on disk under names that no other source and no other variant can share.

Numba's own cache watches only a kernel's file, not what it calls. It also numbers a function's variants in
one index, which two processes that compile at once can fill in crosswise.
"""

import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import CellType, FunctionType

from numba import njit
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.extending import register_jitable

_PACKAGE = Path(__file__).parents[1]

#: A kernel's options for fast arithmetic. Infinities and NaN keep their meaning, so that a failed fit shows.
FAST: dict[str, object] = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}, "error_model": "numpy"}
#: Where nothing is allocated, reference counting can go. In short loops it costs more than the sums.
LEAN: dict[str, object] = {**FAST, "_nrt": False}
#: Unless a function is inlined, a kernel loaded from the cache calls another copy of it than a fresh one
#: does, and the two round differently.
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

#: For a function that only kernels call.
inlined = njit(**LEAN, **_INLINED)
#: The same, if it allocates or returns an array.
inlined_with_memory = njit(**FAST, **_INLINED, _nrt=True)
#: For a function that works on arrays in Python, and on lanes in a kernel.
also_compiled = register_jitable(**FAST, forceinline=True)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _compiled_source() -> bytes:
    """The modules that hold compiled code. A kernel takes its functions and constants from these alone."""
    modules = [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))]
    return b"".join(module for module in modules if re.search(rb"numba|@kernel|@inlined", module))


SOURCE = _digest(_compiled_source())


class _Cache(NullCache):
    """An index and a file for each signature and processor."""

    def __init__(self, function: Callable) -> None:
        self.function = function

    def _own(self, signature: object, processor: object) -> FunctionCache | NullCache:
        function = self.function
        # Numba's key pickles the closure, whose compiled functions have other ids in every process. What the
        # closure holds is named by the kernel's variant, so the key gets cells with nothing in them.
        cells = tuple(CellType(None) for _ in function.__code__.co_freevars)
        named = FunctionType(function.__code__, function.__globals__, closure=cells)
        variant = _digest(f"{function.__qualname__} {signature} {processor}".encode())
        named.__qualname__ = f"{function.__name__}.{SOURCE}.{variant}"
        try:
            return FunctionCache(named)
        except RuntimeError:
            return NullCache()  # No folder can be written to, so each process compiles for itself.

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        cache = self._own(signature, context.codegen().magic_tuple())
        try:
            return cache.load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):
            # A damaged or unreadable file only costs a compilation. A fresh index lets that be saved.
            with suppress(OSError):
                cache.flush()
            return None

    def save_overload(self, signature: object, result: CompileResult) -> None:
        cache = self._own(signature, result.codegen.magic_tuple())
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            cache.save_overload(signature, result)
        for path in _PACKAGE.glob("**/__pycache__/*.nb[ic]"):
            if SOURCE not in path.name:
                with suppress(OSError):
                    path.unlink()


def kernel(variant: str = "", /, **options: object) -> Callable[[Callable], Callable]:
    """As `njit(cache=True)`. A closure names its `variant`: whatever was compiled into it."""

    def compiled(function: Callable) -> Callable:
        function.__qualname__ += variant and f".{variant}"
        # Numba's wrapper for C callers is a second copy of the kernel to optimize.
        dispatcher = njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
        dispatcher._cache = _Cache(function)  # noqa: SLF001  (Numba has no public hook)
        return dispatcher

    return compiled
