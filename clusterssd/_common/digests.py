"""Digests of assumptions that are the same in every process. They key random streams and stored runs."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import inspect
import json
import os
import pickle
import sys
import types
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from . import distributions
from .caller import in_library

#: What `digested()` returns in each of the package's classes that reaches a digest: a tag for the class, and
#: its values by tag. Tags are written out, so that a class or field can be renamed; a released one must stay.
Tagged = tuple[str, Mapping[str, object]]


def digest(*values: object, strict: bool = False) -> str:
    """A digest of `values`.

    A function counts by its name and the constants that it was given as arguments, so that nothing it does
    while running can make a seed give other numbers. With `strict`, as for a store, it must carry a
    `version`, and its code and every value that it names count too: a change to any of them, even to a log,
    gives another digest.
    """
    text = json.dumps(_Describer(strict).plain(values), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class _Names(dict[str, object]):
    """Variables or attributes. Unlike that of a dictionary that a function reads, their order is no input."""


def _name(value: object) -> str:
    return getattr(value, "__name__", type(value).__name__)


def _state(value: object) -> object:
    state = value.__getstate__()
    return _Names(state) if isinstance(state, dict) else state


def _identifiers(code: types.CodeType) -> set[str]:
    """The global variables and attributes that the code, or a function inside it, names."""
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*map(_identifiers, inner))


def _surroundings(function: types.FunctionType) -> dict[str, object]:
    """Every value that a function may read, by name."""
    names = _identifiers(function.__code__)
    found = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is empty.
            found[name] = cell.cell_contents
    modules = [value for value in found.values() if isinstance(value, types.ModuleType)]
    for module in modules:
        if _is_users(module):
            members = {name: vars(module)[name] for name in names & vars(module).keys()}
            found |= {f"{module.__name__}.{name}": member for name, member in members.items()}
            modules += [m for m in members.values() if isinstance(m, types.ModuleType) and m not in modules]
    return _Names(found)


def _is_users(value: object) -> bool:
    """Whether a function, class or module is the user's own."""
    if isinstance(value, types.FunctionType):
        return not in_library(value.__code__.co_filename)
    module = value if isinstance(value, types.ModuleType) else sys.modules.get(value.__module__)
    file = getattr(module, "__file__", None)
    return getattr(module, "__name__", "") == "__main__" or (file is not None and not in_library(file))


def _is_constant(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | str | np.generic)


def _outline(function: Callable[..., object]) -> object:
    """What tells functions apart and cannot change as they run."""
    identity: object = _name(function)
    given: dict[int | str, object] = {}
    if isinstance(function, functools.partial):
        identity = _outline(function.func)
        given = dict(enumerate(function.args)) | function.keywords
    elif isinstance(function, types.FunctionType):
        given = dict([("defaults", function.__defaults__), *(function.__kwdefaults__ or {}).items()])
    return [identity, {key: value for key, value in given.items() if _is_constant(value)}]


def _pickled(value: object) -> str | None:
    try:
        return hashlib.sha256(pickle.dumps(value, protocol=5)).hexdigest()
    except Exception:  # A lock, a connection or a compiled model may refuse in any way.
        return None


class _Describer:
    def __init__(self, strict: bool) -> None:
        self.strict = strict
        #: The values being described, outermost first.
        self.open: list[object] = []

    @property
    def inside_function(self) -> bool:
        """Whether the value being described is one that a user's function may read."""
        return any(map(callable, self.open[:-1]))

    def plain(self, value: object) -> object:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, int | float):
            return repr(value if isinstance(value, int) and abs(value) > 2**53 else float(value))
        if any(value is outer for outer in self.open):
            return _name(value)
        self.open.append(value)
        try:
            if isinstance(value, _Names):
                return {str(key): self.plain(entry) for key, entry in value.items()}
            if type(value) is list:
                return list(map(self.plain, value))
            return self.plain(self.simpler(value))
        finally:
            self.open.pop()

    def simpler(self, value: object) -> object:
        """What stands for a value. Its parts are described in their turn."""
        # An inherited method would not know of the subclass's own fields.
        if digested := vars(type(value)).get("digested"):
            tag, values = digested(value)
            return [tag, _Names(values)]
        if isinstance(value, pd.DataFrame | pd.Series):
            names = [str(name) for name in getattr(value, "columns", [])]
            # A function may look rows up by their labels.
            try:
                rows = pd.util.hash_pandas_object(value, index=self.strict)
            except TypeError:  # Cells hold lists.
                rows = pd.util.hash_pandas_object(value.map(repr), index=self.strict)
            # The rows' hash leaves out the order of a category's levels.
            categories = pd.DataFrame(value).select_dtypes("category").dtypes if self.inside_function else []
            levels = [kind.categories for kind in categories]
            return [names, hashlib.sha256(rows.to_numpy()).hexdigest(), *levels]
        if isinstance(value, Mapping):
            missing = getattr(value, "default_factory", None)
            read = self.strict and self.inside_function
            return [*value.items(), missing] if read and (len(value) > 1 or missing) else _Names(value)
        if isinstance(value, np.ndarray):
            return value.tolist() if self.strict else value.ravel().tolist()
        if isinstance(value, list | tuple | range):
            return list(value)
        if distributions.is_distribution(value):
            # Quantiles tell apart distributions that share a name, such as two histograms.
            shares = (np.arange(0.5, 64) / 64).reshape(-1, *[1] * np.ndim(value.ppf(0.5)))
            quantiles = [f"{q:.6g}" for q in value.ppf(shares).ravel()]
            return [value.dist.name, value.args, _Names(value.kwds), quantiles]
        if type(value).__module__.startswith("clusterssd.") and not self.inside_function:
            raise TypeError(f"{type(value).__name__} reaches a digest, so it needs its own `digested()`.")
        if callable(value):
            return self.function(value) if self.strict else _outline(value)
        if dataclasses.is_dataclass(value) and not (self.inside_function and _is_users(type(value))):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return [type(value).__name__, _Names(fields)]
        return [type(value).__name__, self.content(value)] if self.strict else type(value).__name__

    def content(self, value: object) -> object:
        """What can be read from another kind of object."""
        match value:
            case types.CodeType():
                names = value.co_names, value.co_varnames, value.co_freevars
                return [value.co_code, value.co_exceptiontable, value.co_consts, names]
            case set() | frozenset():
                return sorted(json.dumps(self.plain(entry), sort_keys=True) for entry in value)
            case bytes() | complex() | slice() | os.PathLike() | enum.Enum():
                return repr(value)
            case pd.Index() | pd.Categorical():
                return [*value, *getattr(value, "categories", ())]
            case property(fget=function) | classmethod(__func__=function):
                return function
            case types.ModuleType():
                return value.__name__
        if isinstance(value, types.SimpleNamespace) or type(value).__name__ == "Prior":
            return [_Names(vars(value)), type(value)]
        if _is_users(type(value)):
            return [_state(value), type(value)]
        return _pickled(value) if self.inside_function else None

    def function(self, function: Callable[..., object]) -> object:
        name = _name(function)
        owners = function, getattr(function, "func", None), getattr(function, "__self__", None)
        version = next((v for owner in owners if (v := getattr(owner, "version", None)) is not None), None)
        if version is None and not self.inside_function and not isinstance(function, type):
            raise ValueError(
                f"With a `store`, the function {name} needs a version: set `{name}.version = 1`, and raise "
                "it whenever something that the function relies on changes, such as a model file."
            )
        return [name, self.workings(function), str(version)]

    def workings(self, function: Callable[..., object]) -> object:
        """A callable's code and inputs. The code is as compiled: its file may have been edited since."""
        if isinstance(function, functools.partial):
            return _Names(function=function.func, arguments=[function.args, function.keywords])
        if isinstance(function, types.MethodType):
            return _Names(function=function.__func__, owner=function.__self__)
        if isinstance(function, types.FunctionType) and (_is_users(function) or not self.inside_function):
            defaults = [function.__defaults__, function.__kwdefaults__ and _Names(function.__kwdefaults__)]
            return [function.__code__, _surroundings(function), defaults, _Names(vars(function))]
        if hasattr(function, "__wrapped__"):
            return inspect.unwrap(function)
        if isinstance(function, type):
            bases = (vars(base) for base in function.__mro__ if _is_users(base))
            return [
                _Names({k: v for k, v in base.items() if inspect.isfunction(v) or k[:2] != "__"})
                for base in bases
            ]
        if _is_users(type(function)):
            return _Names({"state": _state(function), "class": type(function)})
        return _pickled(function)
