"""Where each simulated trial ends, so that its estimates can be taken there."""

from typing import NamedTuple

import numpy as np

from .._common import Array
from ..boundaries import Rule


class Endings(NamedTuple):
    """By arm and repetition."""

    #: The first column of the arm's last analysis. Its other endpoints follow that column.
    column: Array
    succeeded: Array


def _passes(logits: Array, bounds: Array, *, every: bool) -> Array:
    """For each repetition, whether its endpoints reach their bounds, of which there is at least one."""
    reached = (logits >= bounds[:, None])[~np.isnan(bounds)]
    return reached.all(axis=0) if every else reached.any(axis=0)


def endings(rule: Rule, logits: Array) -> Endings:
    """Follow each repetition through the analyses. `Rule` counts the same stops, but keeps only totals."""
    columns = rule.columns
    looks, firsts, following = columns.walk
    every = columns.rule == "all"
    shape = len(columns.arms), logits.shape[1]
    found = Endings(np.zeros(shape, np.intp), np.zeros(shape, bool))
    next_analysis = np.zeros(logits.shape[1], np.intp)
    for analysis, look in enumerate(looks):
        here = np.flatnonzero(next_analysis == analysis)
        stopped = np.zeros(len(here), np.intp)
        for arm in np.flatnonzero(firsts[analysis] >= 0):
            first = firsts[analysis, arm]
            own = logits[first : first + len(columns.endpoints), here]
            stops = np.zeros(len(here), bool)
            if not np.isnan(rule.success[look]).all():
                stops = _passes(own, rule.success[look], every=every)
            found.column[arm, here] = first
            found.succeeded[arm, here] = stops
            if not np.isnan(rule.futility[look]).all():
                stops = stops | ~_passes(own, rule.futility[look], every=every)
            stopped |= stops.astype(np.intp) << arm
        next_analysis[here] = following[analysis, stopped]
    return found
