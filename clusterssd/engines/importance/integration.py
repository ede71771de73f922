"""The compiled integral over each cluster's effects, for `WIDTH` values of the parameters at once.

Newton's method fits a normal distribution to the effects' posterior, and `rules` correct that fit. What they
leave to random draws is estimated without bias, so importance sampling on the result stays exact. Effects are
in units of their SDs, which keeps everything finite as an SD nears zero.

References
----------
Tran, Scharth, Pitt and Kohn (2013). Importance sampling squared for Bayesian inference in latent variable
models. arXiv:1309.3339.
Opper and Archambeau (2009). The variational Gaussian approximation revisited. Neural Computation 21, 786-792.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._common.compilation import LEAN, inlined, kernel
from ..._common.lanes import across, if_positive, table
from ..._common.vector_math import Array, exp, log
from ...trial import FACTORS, Density
from .effects import Arrangement
from .rules import DRAWN, LOG_WEIGHTS, NODES, RULE_SIZES, RULE_STARTS, choose_rules

#: Random numbers are rows of a table with 2 ** NOISE_BITS of them.
NOISE_BITS = 10
#: The variance of the log likelihood that draws may add: over all clusters, and in one.
ALL_NOISE = 0.3
CLUSTER_NOISE = 0.01
#: A leaf's slopes are averaged this far to each side, at most, on the link's scale.
WIDEST_AVERAGE = 1.5
#: The log of the largest product of odds that single precision is trusted with.
LARGEST_PRODUCT = 65


class Work(NamedTuple):
    """Rows of lanes for one cluster. The first three start the next block's search for the mode."""

    #: By effect: its SD, its mode, and its posterior SD given the later effects.
    sds: Array
    modes: Array
    roots: Array
    #: By effect: a step from the mode, a value on the link's scale, and a standard normal draw.
    steps: Array
    values: Array
    noise: Array
    #: By row: the fixed part of the linear predictor, and the whole of it.
    fixed: Array
    predictors: Array
    #: The Hessian, and then its Cholesky factor.
    factor: Array


class Noise(NamedTuple):
    normals: Array
    uniforms: Array
    #: One number, from which the rows are picked.
    state: Array
    #: If not, all blocks take the first one's rules, so that the result is smooth enough to be differenced.
    is_random: bool
    #: How far off Newton's fit of one cluster's effects may be left.
    tolerance: float


@inlined
def _next(numbers: Array, state: Array) -> Array:
    """A row of a table, picked by Knuth's 64-bit linear congruential generator."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return table(numbers)[state[0] >> np.uint64(64 - NOISE_BITS)]


@inlined
def _effects_part(data: Arrangement, values: Array, row: int) -> Array | float:
    total = 0.0
    for k in range(data.touched.shape[1]):
        total += data.loadings[row, k] * values[data.touched[row, k]]
    return total


@inlined
def _back_substitute(effects: Array, factor: Array, roots: Array, steps: Array) -> None:
    """Turn `steps` in standard units into steps of the effects."""
    for j in range(len(effects) - 1, -1, -1):
        step = steps[j] * roots[j]
        steps[j] = step
        for k in range(effects[j].first, j):
            steps[k] -= factor[effects[j].origin + k] * step


@inlined
def _may_overflow(predictors: Array, count: int, shift: Array) -> bool:
    """Whether a product of 1 + exp(predictor + shift) over `FACTORS` of the rows could, in any lane."""
    highest = 0.0
    for row in range(count):
        highest = max(predictors[row], highest)
    bound = min(count, FACTORS) * (math.log(2) + shift + highest)
    return across(if_positive(LARGEST_PRODUCT - bound, 0, 1)) > 0


@cache
def integrator(density: Density) -> Callable[..., None]:
    _, log_density, slopes, cumulants = density
    assert log_density is not None

    @inlined
    def newton_step(data: Arrangement, effects: Array, work: Work, own: Array, rows: range) -> Array | float:
        """Move the modes and factor the Hessian. The result is how far the fit may still be off."""
        touched = data.touched
        loadings = data.loadings
        sds = table(work.sds)
        modes = table(work.modes)
        roots = table(work.roots)
        steps = table(work.steps)
        values = table(work.values)
        factor = table(work.factor)

        for j in range(len(effects)):
            values[j] = modes[j] * sds[j]
            steps[j] = 0
        for at in range(effects[-1].origin + len(effects)):
            factor[at] = 0
        for row in rows:
            x = table(work.fixed)[row - rows.start] + _effects_part(data, values, row)
            if len(effects) == 1:
                score, weight = slopes(data.totals[row], data.sizes[row], x, own)
            else:
                # Skewed leaves move the other effects' posterior away from the joint mode. Slopes that are
                # averaged over each leaf's posterior, as in a variational fit, lead to its mean instead.
                leaf = touched[row, 0]
                width = min(abs(loadings[row, 0] * sds[leaf] * roots[leaf]), WIDEST_AVERAGE)
                below = slopes(data.totals[row], data.sizes[row], x - width, own)
                above = slopes(data.totals[row], data.sizes[row], x + width, own)
                score = 0.5 * (below[0] + above[0])
                weight = 0.5 * (below[1] + above[1])
            for k in range(touched.shape[1]):
                j = touched[row, k]
                steps[j] += score * loadings[row, k]
                for m in range(k + 1):
                    factor[effects[j].origin + touched[row, m]] += weight * (
                        loadings[row, k] * loadings[row, m]
                    )

        gain = 0.0
        for j in range(len(effects)):
            origin = effects[j].origin
            pivot = 1 + factor[origin + j] * sds[j] * sds[j]
            pull = steps[j] * sds[j] - modes[j]
            for k in range(effects[j].first, j):
                entry = factor[origin + k] * sds[j] * sds[k]
                for m in range(max(effects[j].first, effects[k].first), k):
                    entry -= factor[origin + m] * factor[effects[k].origin + m]
                entry *= roots[k]
                factor[origin + k] = entry
                pivot -= entry * entry
                pull -= entry * steps[k]
            roots[j] = 1 / math.sqrt(max(pivot, 1))
            steps[j] = pull * roots[j]
            gain += steps[j] * steps[j]
        _back_substitute(effects, factor, roots, steps)

        for j in range(len(effects)):
            values[j] = steps[j] * sds[j]
        move = 1e-3
        for row in rows:
            move = max(move, abs(_effects_part(data, values, row)))
        # A step that is damped to the log of its size cannot overshoot for these families.
        damping = log(1 + move) / move
        for j in range(len(effects)):
            modes[j] += damping * steps[j]
        return move * move * (gain + 0.5)

    @inlined
    def integrate_leaf(
        data: Arrangement, effects: Array, work: Work, noise: Noise, own: Array, j: int, start: int
    ) -> Array | float:
        """The log integral about the effects in `steps` and `values`. It leaves a draw in `values`."""
        values = table(work.values)
        predictors = table(work.predictors)
        root = table(work.roots)[j]
        scale = root * table(work.sds)[j]
        leaf = effects[j]
        first = leaf.start
        count = leaf.rows
        for at in range(count):
            predictors[at] = table(work.fixed)[first + at - start] + _effects_part(data, values, first + at)
        centre = RULE_STARTS[leaf.rule]
        stop = centre + RULE_SIZES[leaf.rule]

        # Where all rows move by one shift, their exponentials serve every node.
        shared = cumulants is not None and leaf.plain == 1
        shared = shared and not _may_overflow(predictors, count, scale * abs(NODES[stop - 1]))
        events = 0.0
        linear = 0.0
        for at in range(count if shared else 0):
            events += data.totals[first + at]
            linear += data.totals[first + at] * predictors[at]
            predictors[at] = exp(predictors[at])

        top = 0.0
        mass = 1.0
        chosen = NODES[centre]
        for node in range(centre, stop):
            effect = table(work.steps)[j] + root * NODES[node]
            height = LOG_WEIGHTS[node] - 0.5 * effect * effect
            shift = scale * NODES[node]
            if cumulants is not None and shared:
                height += linear + events * shift - cumulants(predictors, np.intp(count), exp(shift))
            else:
                for at in range(count):
                    row = first + at
                    x = predictors[at] + data.loadings[row, 0] * shift
                    height += log_density(data.totals[row], data.sizes[row], x, own)
            if node == centre:
                top = height
            else:
                share = exp(height - top)
                mass += share
                # Keeping each node by its share of the mass so far picks one by its share of the whole.
                chosen = if_positive(share - _next(noise.uniforms, noise.state) * mass, NODES[node], chosen)
        if leaf.rule == DRAWN:
            return top
        values[j] += scale * chosen
        return top + log(mass)

    @kernel(density.name, **LEAN)
    def integrate(
        data: Arrangement,
        start: int,
        stop: int,
        work: Work,
        noise: Noise,
        parameters: Array,
        likelihood: Array,
        drawn: Array,
    ) -> None:
        """Add some clusters to each block's log `likelihood`, and fill any effects that are to be `drawn`.

        A block of `parameters` has rows for the coefficients, the SDs, and the `forms` of the family's own.
        `drawn` is by column, group and point.
        """
        sds = table(work.sds)
        modes = table(work.modes)
        roots = table(work.roots)
        steps = table(work.steps)
        values = table(work.values)
        normals = table(work.noise)
        blocks = len(parameters)
        first_sd = data.fixed.shape[1]
        allowed = min(CLUSTER_NOISE, ALL_NOISE / (stop - start))

        for cluster in range(start, stop):
            effects = data.effects[data.cluster_starts[cluster] : data.cluster_starts[cluster + 1]]
            rows = range(data.row_starts[cluster], data.row_starts[cluster + 1])
            draws = 0
            for j in range(len(effects)):
                modes[j] = 0
                roots[j] = 0
            for block in range(blocks):
                given = table(parameters[block])
                own = table(parameters[block, first_sd + data.touched.shape[1] :])
                for row in rows:
                    total = data.offsets[row]
                    for column in range(first_sd):
                        total += data.fixed[row, column] * given[column]
                    table(work.fixed)[row - rows.start] = total
                for j in range(len(effects)):
                    # Start from the last block's mode, unless it is wild, with no effect larger than then.
                    sd = given[first_sd + effects[j].column]
                    guess = modes[j] * min(sds[j] / sd, 1)
                    modes[j] = if_positive(4 - abs(guess), guess, 0)
                    roots[j] = if_positive(roots[j], roots[j], 0)
                    sds[j] = sd
                for _ in range(100):
                    error = newton_step(data, effects, work, own, rows)
                    if not across(if_positive(error - noise.tolerance, 1, 0)):
                        break

                if block == 0 or noise.is_random:
                    draws = choose_rules(effects, sds, roots, allowed)
                repeats = max(draws, 1)
                points = repeats
                log_volume = -math.log(repeats)
                for j in range(len(effects)):
                    log_volume += log(roots[j])
                    if not effects[j].rows:
                        points *= RULE_SIZES[effects[j].rule]

                top = -np.inf
                mass = 0.0
                for point in range(points):
                    height = 0.0
                    digits = np.uint32(point) // np.uint32(repeats)
                    for j in range(len(effects)):
                        steps[j] = 0
                        rule = effects[j].rule
                        if rule == DRAWN:
                            normals[j] = -normals[j] if point % 2 else _next(noise.normals, noise.state)
                            steps[j] = normals[j]
                            height += 0.5 * normals[j] * normals[j]
                        elif not effects[j].rows:
                            node = RULE_STARTS[rule] + digits % RULE_SIZES[rule]
                            digits //= RULE_SIZES[rule]
                            steps[j] = NODES[node]
                            height += LOG_WEIGHTS[node]
                    _back_substitute(effects, table(work.factor), roots, steps)
                    for j in range(len(effects) - 1, -1, -1):
                        steps[j] += modes[j]
                        values[j] = steps[j] * sds[j]
                        if effects[j].rows:
                            height += integrate_leaf(data, effects, work, noise, own, j, rows.start)
                        else:
                            height -= 0.5 * steps[j] * steps[j]
                    rise = height - top
                    lesser = exp(-abs(rise))
                    share = if_positive(rise, 1, lesser)
                    mass = mass * if_positive(rise, lesser, 1) + share
                    top = max(top, height)
                    if len(drawn):
                        kept = share - _next(noise.uniforms, noise.state) * mass
                        for j in range(len(effects)):
                            at = (effects[j].column * drawn.shape[1] + effects[j].group) * blocks + block
                            table(drawn)[at] = if_positive(kept, values[j], table(drawn)[at])
                table(likelihood)[block] += top + log(mass) + log_volume

    return integrate
