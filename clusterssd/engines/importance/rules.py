"""How each effect is integrated out: by a mirrored pair of draws where that will do, or else by quadrature.

Take an effect whose posterior gives the linear predictor a variance s², and owes the share a of its precision
to the data. In units of its SD, the log density's third and fourth derivatives are then at most s·a and s²·a.
Mirrored draws cancel the third, and the variance that remains follows from the normal's moments.

References
----------
Durbin and Koopman (1997). Monte Carlo maximum likelihood estimation for non-Gaussian state space models.
Biometrika 84, 669-684.
Liu and Pierce (1994). A note on Gauss-Hermite quadrature. Biometrika 81, 624-629.
"""

import numpy as np

from ..._common.compilation import inlined
from ..._common.lanes import WIDTH, across, if_positive
from ..._common.vector_math import Array

#: The rule whose one node is a random draw.
DRAWN = 0
#: Any other effect takes the first rule whose limit exceeds s. Three nodes miss (s·a)² / 12 of an integral.
LIMITS = np.array([0, 0.25, 0.85, 1.3, 2.0, 3.5, 7.0, 14.0, np.inf])
FEW_OTHERS = 2
MOST_PAIRS = 3
#: The variances of x⁴/24 and of x⁶/72 for a standard normal x, and half the square of that of x³/6.
QUARTIC = 0.17
SEXTIC = 2.0
CUBIC = 0.09


def _gauss_hermite(points: int) -> Array:
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return np.column_stack([nodes, np.log(weights / weights.sum()) + nodes**2 / 2])


def _trapezoid(limit: float) -> Array:
    """For a wide effect in a cluster with no events, whose posterior has a cliff and so needs even steps.

    Its other tail is wider than the curvature at the mode suggests, so the steps grow outward.
    """
    step = 1.5 / min(limit, 28)
    t = np.arange(-5.5, 5.501, step)
    return np.column_stack([3.5 * np.sinh(t / 3.5), np.log(np.cosh(t / 3.5) * step / np.sqrt(2 * np.pi))])


_RULES = [*map(_gauss_hermite, (1, 3, 5, 7, 11)), *map(_trapezoid, LIMITS[5:])]
#: All rules end to end, each from its centre outward: nodes, and log weights for a nearly normal function.
NODES, LOG_WEIGHTS = np.concatenate([rule[np.abs(rule[:, 0]).argsort()] for rule in _RULES]).T.copy()
RULE_SIZES = np.array(list(map(len, _RULES)), np.uint32)
RULE_STARTS = np.cumsum(RULE_SIZES, dtype=np.intp) - RULE_SIZES


@inlined
def _mean(x: Array) -> float:
    # A lane that has overflowed to NaN must not choose the rule for the others.
    return across(if_positive(x, x, 0)) / WIDTH


@inlined
def choose_rules(effects: Array, sds: Array, roots: Array, allowed: float) -> int:
    """Give each of one cluster's effects its rule, and return the number of draws: none, or some pairs.

    The draws are `allowed` so much relative variance. Quadrature is for all the leaves or none. Its cost
    multiplies over the other effects, so it is for those only if they are few.
    """
    others = 0
    for effect in effects:
        if not effect.rows:
            others += 1
    variance = 0.0
    leaf_variance = 0.0
    leaf_skew = 0.0
    any_drawn = False
    for j, effect in enumerate(effects):
        square = roots[j] * roots[j]
        spread = square * sds[j] * sds[j] * effect.square
        fourth = spread * (1 - square)
        skew = fourth * (1 - square)
        own = _mean(QUARTIC * fourth * fourth + SEXTIC * skew * skew)
        typical = _mean(spread)
        effect.rule = 1
        while typical > LIMITS[effect.rule] ** 2:
            effect.rule += 1
        if effect.rows:
            leaf_variance += own
            leaf_skew += _mean(skew)
        elif own <= allowed or others > FEW_OTHERS:
            effect.rule = DRAWN
            variance += own
            any_drawn = True
    if leaf_variance + CUBIC * leaf_skew**2 <= allowed:
        any_drawn = True
        for effect in effects:
            if effect.rows:
                effect.rule = DRAWN
    return 2 * (1 + int(min(variance / (2 * allowed), MOST_PAIRS - 1.0))) if any_drawn else 0
