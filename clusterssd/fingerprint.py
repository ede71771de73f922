"""Digests of assumptions that are the same in every process. They key random streams and stored runs."""

import dataclasses
import dis
import functools
import hashlib
import inspect
import json
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from . import variables

_SETTINGS = (int, float, str, tuple, np.generic, np.ndarray, pd.DataFrame, pd.Series, types.FunctionType)


def digest(*values: Any, strict: bool = False) -> str:
    """A digest of `values`. With `strict`, each function must carry a `version`, and its source counts."""
    text = json.dumps(_Describer(strict).plain(values), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*dis.get_instructions(code), *(step for child in inner for step in _instructions(child))]


def _settings(function: Any) -> dict[str, Any]:
    """The values that a function takes from around it. Lists and dictionaries often hold mere logs."""
    steps = _instructions(function.__code__)
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    found = {name: function.__globals__.get(name) for name in read}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        found[name] = cell.cell_contents if "empty" not in repr(cell)[-10:] else None
    found |= {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
    return {
        name: value
        for name, value in found.items()
        if name not in written
        and (isinstance(value, _SETTINGS) or variables.is_distribution(value))
        and not (isinstance(value, types.FunctionType) and value.__module__ != function.__module__)
    }


def _source(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        steps = _instructions(function.__code__) if hasattr(function, "__code__") else []
        return str([(s.opname, s.argrepr) for s in steps if not isinstance(s.argval, types.CodeType)])


class _Describer:
    def __init__(self, strict: bool) -> None:
        self.strict = strict
        self.open: list[Any] = []

    def plain(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, int | float):
            return repr(float(value))
        if isinstance(value, pd.DataFrame | pd.Series):
            names = [str(name) for name in getattr(value, "columns", [])]
            return [
                names,
                hashlib.sha256(pd.util.hash_pandas_object(value, index=False).to_numpy()).hexdigest(),
            ]
        if isinstance(value, Mapping):
            return {str(key): self.plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple | range | np.ndarray):
            entries = value.ravel().tolist() if isinstance(value, np.ndarray) else value
            return [self.plain(entry) for entry in entries]
        if variables.is_distribution(value):
            # Quantiles tell apart distributions that share a name, such as two histograms.
            quantiles = [f"{q:.6g}" for q in value.ppf(np.arange(0.5, 64) / 64)]
            return [value.dist.name, self.plain(value.args), self.plain(value.kwds), quantiles]
        if callable(value):
            return self.function(value)
        if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return [type(value).__name__, self.plain(fields)]
        return type(value).__name__

    def function(self, function: Any) -> Any:
        name = getattr(function, "__name__", type(function).__name__)
        version = getattr(function, "version", None)
        if self.strict and version is None and not self.open:
            raise ValueError(
                f"With a `store`, the function {name} needs a version: set `{name}.version = 1`, and raise "
                "it whenever something that the function relies on changes, such as a model file."
            )
        if any(function is outer for outer in self.open):
            return name
        self.open.append(function)
        if isinstance(function, functools.partial):
            parts: Any = (function.func, function.args, function.keywords)
        elif isinstance(function, types.MethodType):
            parts = (function.__func__, self.attributes(function.__self__))
        elif isinstance(function, types.FunctionType):
            parts = _settings(function)
        else:
            parts = self.attributes(function)
        described = [name, self.plain(parts)]
        self.open.pop()
        source = function if inspect.isroutine(function) else type(function)
        return [*described, str(version), _source(source)] if self.strict else described

    @staticmethod
    def attributes(owner: Any) -> dict[str, Any]:
        found = getattr(owner, "__dict__", {}).items()
        return {name: value for name, value in found if isinstance(value, _SETTINGS) and name != "version"}
