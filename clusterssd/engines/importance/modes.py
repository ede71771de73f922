"""Laplace's approximation to several posteriors at once, by Newton's method on central differences.

The differences span a posterior SD, which smooths out skew. Points are by posterior, axis and point.

References
----------
Nocedal and Wright (2006). Numerical Optimization, 2nd edition, sections 3.4 and 8.1.
"""

from collections.abc import Callable

import numpy as np

from ..._common import Array

#: The least curvature that is believed, and the range in which the fit stands. A perfect fit has 1.
LEAST_CURVATURE = 0.1
SETTLED_CURVATURES = (0.12, 6)
#: The squared length of the last step, in posterior SDs.
SETTLED_STEP = 4
#: A difference that bends more than this has left the bulk, and says nothing of it.
LARGEST_BEND = 30


def find_modes(
    log_density: Callable[[Array, Array], Array],
    centres: Array,
    roots: Array,
    longest: Array,
    coupled: int,
    rounds: int,
) -> None:
    """Move first guesses, in place, to each posterior's mode and a root of its covariance there.

    `log_density` takes the posteriors' numbers and their points. `longest` limits a step along each axis.
    Correlations are found among the last `coupled` columns of the roots; the others are taken to have none.
    Roots with fewer columns than rows keep the search in the plane that they span.
    """
    count, _, dimensions = roots.shape
    identity = np.eye(dimensions)
    last = slice(dimensions - coupled, None)
    i, j = np.add(np.triu_indices(coupled, 1), last.start)
    # The centre, then steps along each axis and each pair's diagonal, and then the opposite steps.
    forward = np.hstack([identity, (identity[:, i] + identity[:, j]) / np.sqrt(2)])
    stencil = np.hstack([np.zeros((dimensions, 1)), forward, -forward])
    steps = np.zeros_like(centres)
    best = np.full(count, -np.inf)
    going = np.arange(count)
    for _ in range(rounds):
        tried = centres[going] + steps[going]
        heights = log_density(going, tried[..., None] + roots[going] @ stencil)
        # Wide differences lead a little to one side of the highest point, so a small fall is no overshoot.
        rose = heights[:, 0] >= best[going] - 1
        steps[going] *= np.where(rose, 0, 1 / 3)[:, None]
        centres[going[rose]] = tried[rose]
        best[going] = np.maximum(best[going], heights[:, 0])

        up, down = np.split(heights[:, 1:] - heights[:, :1], 2, axis=1)
        bends = -(up + down)
        near = rose & (np.abs(bends).max(axis=1) < LARGEST_BEND)
        too_wide = rose & ~near
        roots[going[too_wide]] *= np.where(bends[too_wide, None, :dimensions] < LARGEST_BEND / 3, 0.7, 0.25)

        fitted = going[near]
        bends = bends[near]
        curvatures = bends[:, :dimensions].copy()
        hessians = curvatures[..., None] * identity
        hessians[:, j, i] = bends[:, dimensions:] - (bends[:, i] + bends[:, j]) / 2
        axes = np.tile(identity, (len(bends), 1, 1))
        curvatures[:, last], axes[:, last, last] = np.linalg.eigh(hessians[:, last, last])
        rescale = axes / np.sqrt(np.maximum(np.abs(curvatures), LEAST_CURVATURE))[:, None]
        roots[fitted] @= rescale
        standard = (rescale * (up - down)[near, :dimensions, None]).sum(axis=1) / 2
        step = (roots[fitted] * standard[:, None]).sum(axis=2)
        excess = np.abs(step / longest).max(axis=1)
        steps[fitted] = step / np.maximum(excess, 1)[:, None]

        settled = (
            ((standard**2).sum(axis=1) < SETTLED_STEP)
            & (excess <= 1)
            & (curvatures.min(axis=1) > SETTLED_CURVATURES[0])
            & (curvatures.max(axis=1) < SETTLED_CURVATURES[1])
        )
        centres[fitted[settled]] += step[settled]
        going = np.setdiff1d(going, fitted[settled], assume_unique=True)
        if not len(going):
            break
