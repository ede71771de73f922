"""Telling the user's code from libraries', and warning at the user's line."""

import inspect
import os
import sysconfig
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_LIBRARIES = (_PACKAGE, "<frozen", *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib")))
#: The modules between a user's line and a warning. A dataclass's `__init__` has a module, but no file.
_INNER = ("clusterssd", "dataclasses", "functools")
_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


def in_library(file: str) -> bool:
    """Whether a source file belongs to Python or an installed package, and not to the user."""
    return file.startswith(_LIBRARIES) or "site-packages" in file or "dist-packages" in file


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    if (noted := _noted.get()) is not None:
        noted.append(message)
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_back and str(frame.f_globals.get("__name__")).split(".")[0] in _INNER:
        level += 1
        frame = frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """A list that gets a copy of each warning that the package gives in this thread, for a report."""
    noted: list[str] = []
    token = _noted.set(noted)
    try:
        yield noted
    finally:
        _noted.reset(token)
