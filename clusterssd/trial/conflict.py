"""Values that the analysis priors all but rule out, which usually means that they are on another scale.

They are a scenario's in a simulation, and the data's own in an analysis.
"""

from collections.abc import Sequence

import numpy as np

from .._common import Array, warn
from .model import Model
from .priors import Prior

#: The prior probability beyond a value that is far out. A sceptical prior on the effect is meant to doubt
#: the alternative, so there it takes 7 normal SDs, and elsewhere 3.3.
TAIL = 5e-4
EFFECT_TAIL = 1e-12
#: Near the end of a prior's range the tail is small too, so the density must also be this far down, in logs.
DROP = 3


def _is_far(prior: Prior, value: float, tail: float) -> bool:
    distribution = prior.distribution
    low, high = distribution.support()
    if not low <= value <= high:
        return True
    with np.errstate(all="ignore"):
        centre, there = prior.log_kernel(np.array([distribution.median(), value]))
    return not tail <= distribution.cdf(value) <= 1 - tail and centre - there > DROP


def conflicts(model: Model, lows: Array, highs: Array) -> list[str]:
    """In words, each parameter whose whole range is far out in its prior."""
    if model.has_own_engine:
        return []
    found = []
    for index, (prior, low, high) in enumerate(zip(model.parameter_priors, lows, highs, strict=False)):
        if not prior.tabulated:
            continue
        value = float(np.clip(prior.distribution.median(), low, high))
        no_variation = value == 0 and index >= len(model.coefficient_names)
        if not no_variation and _is_far(prior, value, EFFECT_TAIL if index in model.effect_columns else TAIL):
            bound = "" if low == high else "at least " if value == low else "at most "
            found.append(f"{model.parameter_names[index]!r} is {bound}{value:.4g} and has the prior {prior}")
    return found


def warn_of_conflicts(found: Sequence[str], subject: str, harm: str) -> None:
    if found:
        warn(
            f"{subject} far in the tail of a prior: {'; '.join(dict.fromkeys(found))}. The prior will "
            f"{harm}. Put the priors on the scale of the outcome, or of its link."
        )
