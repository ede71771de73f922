"""A scenario's values: their checks, and their places among a model's parameters."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from .._common import Array, arguments, distributions
from .._common.distributions import Distribution
from ..trial import THRESHOLD, Model, by_level, canonical

Part = TypeVar("Part")
#: A number, or a design prior for it.
Value = float | Distribution
#: One for a whole term, or one for each of its levels.
Values = Value | Sequence[Value] | Mapping[Hashable, Value]
#: An effect, for all arms or for each by name.
Effect = Value | Mapping[str, Value]
#: By name, an input's value in each draw.
Draws = Mapping[str, Array]


def check_value(name: str, value: object, check: Callable[..., float] = arguments.number) -> Value:
    """A checked number, or a distribution whose whole range passes the check."""
    if arguments.is_list(value):
        raise TypeError(
            f"`{name}` must be a number or a frozen distribution, not {arguments.brief(value)}. For a set of "
            "draws, use `Scenario.from_draws`, or `stats.rv_histogram(np.histogram(draws), density=False)()`."
        )
    if not distributions.is_distribution(value):
        return check(name, value)
    for extreme in distributions.check(name, value).ppf([1e-9, 1 - 1e-9]):
        try:
            check(name, extreme)
        except ValueError as error:
            raise ValueError(
                f"{error} Its design prior, {distributions.show(value)}, can draw that."
            ) from None
    return value


def check_parameter(name: str, value: object) -> Values:
    is_sd = "|" in name and name.endswith("_sigma")
    check = partial(arguments.number, least=0 if is_sd else None)
    if isinstance(levels := arguments.labelled(value), Mapping):
        return {level: check_value(name, entry, check) for level, entry in levels.items()}
    if arguments.is_list(value):
        return tuple(check_value(name, entry, check) for entry in arguments.items(name, value))
    return check_value(name, value, check)


def is_fixed(value: object) -> bool:
    """Whether it neither is nor holds a distribution."""
    if isinstance(value, Mapping):
        value = tuple(value.values())
    return all(map(is_fixed, value)) if isinstance(value, tuple) else not distributions.is_distribution(value)


def overridden(given: Mapping[str, Part], others: Mapping[str, float]) -> dict[str, Part | float]:
    """The parameters with `others` in their places, however they are spelt."""
    taken = {canonical(name) for name in others}
    return {**{name: value for name, value in given.items() if canonical(name) not in taken}, **others}


def places(model: Model) -> dict[str, list[int]]:
    """Among the model's parameters, those of each term and of each level, by their `canonical` names."""
    found = {canonical(name): [index] for index, name in enumerate(model.parameter_names)}
    for term in model.formula.terms:
        start = term.columns.start + (len(model.coefficient_names) if term.factor else 0)
        found[canonical(term.parameter)] = list(range(start, start + len(term.labels)))
    return found


def fill(
    model: Model, given: Mapping[str, object], draw: Callable[..., Array], solved: Iterable[str] = ()
) -> Array:
    """A matrix of the model's parameters from values keyed by term or by level. The `solved` stay zero."""
    names = model.parameter_names
    known = places(model)
    skipped = {index for name in solved for index in known[canonical(name)]}
    spelt = [*names, *(term.parameter for term in model.formula.terms)]
    valid = [name for name in spelt if skipped.isdisjoint(known[canonical(name)])]
    columns = dict.fromkeys(skipped, draw(0.0))
    for key, value in sorted(given.items()):
        place = known.get(canonical(key))
        if not place:
            raise ValueError(
                f"The scenario gives {key!r}, no parameter of the model. {arguments.suggestion(key, valid)}"
            )
        if skipped.intersection(place):
            raise ValueError(
                f"The scenario gives {key!r}, which follows from its other inputs, such as `sd` or `icc`. "
                "Change those."
            )
        labels = [names[index] for index in place]
        if isinstance(value, Mapping):
            value = by_level(f"The scenario's {key!r}", value, labels)
        if isinstance(value, tuple) and len(value) != len(place):
            raise ValueError(
                f"The scenario gives {key!r} {len(value)} values. It takes one each for {', '.join(labels)}."
            )
        if columns.keys() & place:
            raise ValueError(f"The scenario gives {key!r} twice. Keep one.")
        drawn = map(draw, value) if isinstance(value, tuple) else [draw(value)] * len(place)
        columns.update(zip(place, drawn, strict=True))
    if missing := [repr(name) for index, name in enumerate(names) if index not in columns]:
        where = " in `others`" if skipped else ""
        raise ValueError(f"The scenario lacks {', '.join(missing)}{where}. {arguments.suggestion('', valid)}")
    values = np.column_stack([columns[index] for index in sorted(columns)])
    if (extra := model.family.extra) and extra in valid:
        least = given[extra] if distributions.is_distribution(given.get(extra)) else values[:, -1].min()
        check_value(extra, least, partial(arguments.number, above=0))
    if THRESHOLD in valid and (np.diff(values[:, : model.outcome.thresholds]) <= 0).any():
        raise ValueError(f"The scenario's {THRESHOLD!r} must increase from each cut point to the next.")
    return values
