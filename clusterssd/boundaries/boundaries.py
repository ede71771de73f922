"""Thresholds as a user states them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._common import Array, arguments

#: One look's threshold: for every endpoint, for some by name, or none.
Entry = float | Mapping[str, float] | None


def as_logits(name: str, entries: Sequence[Entry], endpoints: Sequence[str]) -> Array:
    """A boundary by look and endpoint, with NaN where it has none."""
    table = np.empty((len(entries), len(endpoints)))
    for look, entry in enumerate(entries):
        if isinstance(entry, Mapping):
            table[look] = list(map(arguments.keyed(name, entry, "endpoint", endpoints).get, endpoints))
        else:
            table[look] = entry
    return special.logit(table)


def check_order(futility: Array, success: Array) -> None:
    """Both are logits by look and endpoint."""
    for look, endpoint in np.argwhere(futility > success):
        low, high = special.expit([futility[look, endpoint], success[look, endpoint]])
        raise ValueError(
            f"`futility` ({low:.4g}) is above `success` ({high:.4g}) at look {look + 1}. Lower it."
        )


def _entry(name: str, entry: object) -> Entry:
    entry = arguments.labelled(entry)
    if isinstance(entry, Mapping):
        return {key: arguments.proportion(f"{name}[{key!r}]", v) for key, v in entry.items() if v is not None}
    return None if entry is None else arguments.proportion(name, entry)


def digits(threshold: float) -> str:
    """A short threshold in full, and any other rounded up, so that the printed rule is never the laxer."""
    places = max(4, 2 - int(np.floor(np.log10(1 - threshold))))
    if abs(threshold - round(threshold, places + 3)) < 1e-15:
        return f"{threshold:.{places + 3}f}".rstrip("0")
    return f"{np.ceil(threshold * 10.0**places) / 10.0**places:.{places}f}".rstrip("0")


def entry_text(entry: Entry) -> str:
    if isinstance(entry, Mapping):
        return "(" + ", ".join(f"{name} {digits(value)}" for name, value in entry.items()) + ")"
    return "none" if entry is None else digits(entry)


class Planned(NamedTuple):
    """A design's looks: their shares of the information, and by noun what each has."""

    information: tuple[float, ...]
    amounts: Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Boundaries:
    """Posterior-probability thresholds for stopping at each look.

    An entry is a number, ``None`` for no stopping of that kind at that look, or ``{endpoint: number}``.

    Parameters
    ----------
    success
        The trial succeeds at the first look where the probability of H1 is at or above its entry.
    futility
        The trial fails at the first look where the probability is below its entry.
    predictive
        Read ``futility`` as predictive probabilities of success at the final look. They are turned into
        posterior probabilities by the large-sample formula for a one-sided H1.

    Examples
    --------
    >>> print(Boundaries([0.995, 0.98], futility=[0.5, None]))
    success 0.995, 0.98; futility 0.5, none
    """

    success: Sequence[Entry]
    futility: Sequence[Entry] | None = None
    _: KW_ONLY
    predictive: bool = False
    #: A design's boundaries know its looks, so that a real trial can be monitored by them alone.
    planned: Planned | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        success = tuple(_entry("success", entry) for entry in arguments.items("success", self.success))
        if not any(success):
            raise ValueError("`success` has no threshold at any look, so no trial could succeed.")
        arguments.settle(self, success=success)
        if self.futility is None:
            return
        futility = tuple(_entry("futility", entry) for entry in arguments.items("futility", self.futility))
        if len(futility) != len(success):
            raise ValueError(
                f"`futility` has {len(futility)} entries and `success` {len(success)}. Give one of each for "
                "every look, with None where the trial cannot stop that way."
            )
        arguments.settle(self, futility=futility)
        if self.predictive:
            return
        named = [key for entry in success + futility if isinstance(entry, Mapping) for key in entry] or [""]
        check_order(as_logits("futility", futility, named), as_logits("success", success, named))

    def of_design(self, planned: Planned) -> "Boundaries":
        own = replace(self)
        arguments.settle(own, planned=planned)
        return own

    def __str__(self) -> str:
        kind = "futility (predictive)" if self.predictive else "futility"
        futility = f"; {kind} {', '.join(map(entry_text, self.futility))}" if self.futility else ""
        return f"success {', '.join(map(entry_text, self.success))}{futility}"


Threshold = float | Boundaries
