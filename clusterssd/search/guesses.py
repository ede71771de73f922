"""Where to simulate: a large-sample guess for the first anchor, and Theorem 1 for the second."""

import numpy as np
from scipy import special

from .._common import Array
from ..design import distances
from ..simulation import Simulation
from .axes import Axis

MOST_PILOTS = 4
#: A guess within this factor of its pilot needs no further pilot.
SETTLED = 1.3


def normal_guess(axis: Axis, place: int, run: Simulation, truths: Array) -> float:
    """Where normal posteriors, as wide as the run's at `place` imply, would reach the power."""
    question = axis.question
    repeated = np.resize(truths, (4000, truths.shape[1])).T
    noise = np.random.default_rng(0).standard_normal(repeated.shape)
    above, below = distances(axis.plan, run, repeated)
    laxest = special.expit(np.fmin.reduce(question.first_rule.success))
    thresholds = np.tile(laxest, len(axis.plan.columns.arms))[:, None]
    for guess in np.unique(np.geomspace(axis.smallest, axis.largest, 400).round().astype(int)).tolist():
        gain = np.sqrt(axis.information(guess) / axis.information(place))
        chance = special.ndtr(above * gain + noise) - special.ndtr(noise - below * gain)
        if question.holds((chance >= thresholds).T).mean() >= question.power:
            return guess
    return np.inf


def second_anchor(axis: Axis, first: int) -> int:
    """Follow each logit along its limiting slope, ±(distance to the margin)² / 2, until power is reached.

    The slope is Theorem 1 of Hagar and Golchi (2026).
    """
    run = axis.alternative(first)
    rule = axis.rule(first)
    columns = run.columns
    distance = distances(axis.plan, run, run.matrix("truth")[columns.final]).min(axis=0)
    fractions = np.take(columns.information, columns.keys[1])[:, None]
    slopes = fractions * (distance * np.abs(distance) / 2)[columns.comparisons]

    def reaches(place: int) -> bool:
        gain = axis.information(place) / axis.information(first)
        return rule.rate(run.logits + slopes * (gain - 1)) >= axis.question.power

    wanted = axis.crossing(reaches, first, first)
    return axis.beside(first, min(wanted, first) if reaches(first) else wanted)
