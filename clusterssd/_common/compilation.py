"""Compiled kernels, cached on disk under names that no other source and no other variant can share.

Numba's own cache watches only a kernel's file, not what it calls. It also numbers a function's variants in
one index, which two processes that compile at once can fill in crosswise.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import CellType, FunctionType

from numba import njit
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult

_PACKAGE = Path(__file__).parents[1]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _compiled_source() -> bytes:
    """The modules that hold compiled code. A kernel takes its functions and constants from these alone."""
    modules = [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))]
    return b"".join(module for module in modules if b"numba" in module or b"@kernel" in module)


SOURCE = _digest(_compiled_source())


class _Cache(NullCache):
    """An index and a file for each signature and processor."""

    def __init__(self, function: FunctionType) -> None:
        self.function = function

    def _own(self, signature: object, processor: object) -> FunctionCache | None:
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
            return None  # No folder can be written to, so each process compiles for itself.

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        cache = self._own(signature, context.codegen().magic_tuple())
        if cache is None:
            return None
        try:
            return cache.load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):
            # A damaged or unreadable file only costs a compilation. A fresh index lets that be saved.
            with suppress(OSError):
                cache.flush()
            return None

    def save_overload(self, signature: object, result: CompileResult) -> None:
        cache = self._own(signature, result.codegen.magic_tuple())
        if cache is None:
            return
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            cache.save_overload(signature, result)
        if Path(cache.cache_path).is_relative_to(_PACKAGE):
            for path in Path(cache.cache_path).glob("*.nb[ic]"):
                with suppress(OSError):
                    if SOURCE not in path.name:
                        path.unlink()


def kernel(variant: str = "", /, **options: object) -> Callable[[Callable], Callable]:
    """As `njit(cache=True)`. A closure names its `variant`: whatever was compiled into it."""

    def compiled(function: Callable) -> Callable:
        function.__qualname__ += variant and f".{variant}"
        # Numba's wrapper for C callers is a second copy of the kernel to optimize.
        dispatcher = njit(no_cfunc_wrapper=True, **options)(function)
        if hasattr(dispatcher, "py_func"):  # Not with NUMBA_DISABLE_JIT.
            dispatcher._cache = _Cache(dispatcher.py_func)  # noqa: SLF001  (Numba has no public hook)
        return dispatcher

    return compiled
