"""One data set's posterior on an unbounded scale, as the sampler sees it."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...priors import Prior
from ..rows import Rows
from .likelihood import LANES, compiled, rules


class Scale:
    """Maps the real line to each prior's support: by exp if it has one end, by expit if it has two."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.priors = priors
        self.low, self.high = np.array([prior.distribution.support() for prior in priors]).T
        self.bounded = np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high)).tolist()
        quantiles = np.array([prior.distribution.ppf([0.001, 0.16, 0.5, 0.84, 0.999]) for prior in priors]).T
        #: The priors' ends, centres and spreads, on the unbounded scale.
        self.least, below, self.centre, above, self.most = map(self.free, quantiles)
        self.spread = (above - below) / 2
        self.normal = [at for at, prior in enumerate(priors) if prior.name == "Normal"]
        self.others = [at for at in range(len(priors)) if at not in self.normal]
        self.means = quantiles[2, self.normal]
        self.precisions = np.array([priors[at].args.get("sigma", 1.0) ** -2 for at in self.normal])

    def free(self, values: np.ndarray) -> np.ndarray:
        """One point on the unbounded scale. A value outside its support is moved just inside."""
        free = np.array(values, dtype=float)
        for at in self.bounded:
            above, below = np.maximum([values[at] - self.low[at], self.high[at] - values[at]], 1e-30)
            free[at] = (np.log(above) if above < np.inf else 0) - (np.log(below) if below < np.inf else 0)
        return free

    def constrain(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters at each point, and the log prior density there."""
        values, density = free.copy(), -0.5 * (free[:, self.normal] - self.means) ** 2 @ self.precisions
        for at in self.bounded:
            x, low, high = np.clip(free[:, at], -100, 100), self.low[at], self.high[at]
            if np.isfinite(high - low):
                values[:, at] = low + (high - low) * special.expit(x)
                density -= 2 * np.logaddexp(free[:, at] / 2, -free[:, at] / 2)
            else:
                values[:, at] = low + np.exp(x) if np.isfinite(low) else high - np.exp(-x)
                density += np.where(x == free[:, at], x if np.isfinite(low) else -x, -np.inf)
        for at in self.others:
            density += self.priors[at].log_kernel(values[:, at])
        return values, density


class Target:
    def __init__(self, rows: Rows, scale: Scale) -> None:
        self.rows, self.scale, self.model = rows, scale, rows.model
        family, matrices = self.model.family, rows.matrices
        self.kernel, self.effects = compiled(family.name), matrices.random.shape[1]
        self.sizes = rows.copies * matrices.trials
        # Centring a normal outcome keeps its sum of squares from cancelling against the fitted means.
        self.shift = float(rows.outcomes.mean()) if family.normal else 0.0
        self.totals, self.offset = rows.totals - self.shift * self.sizes, matrices.offset - self.shift
        random = np.zeros((len(self.sizes), 2))
        random[:, : self.effects] = matrices.random
        self.data = (
            rows.starts,
            np.ascontiguousarray(matrices.fixed),
            random,
            self.offset,
            self.totals,
            self.sizes,
        )
        self.remainder = family.remainder(rows.outcomes - self.shift) if family.remainder else None

    def _evaluate(self, free: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, density = self.scale.constrain(free)
        parameters, count = self.model.split(values), len(free)
        padded = np.minimum(np.arange(-(-count // LANES) * LANES), count - 1)
        sds = np.zeros((count, 2))
        sds[:, : self.effects] = parameters.sds
        blocks = [
            np.ascontiguousarray(part[padded].reshape(-1, LANES, part.shape[1]).transpose(0, 2, 1))
            for part in (parameters.coefficients, sds)
        ]
        extras = np.log(parameters.extra[padded]).reshape(-1, LANES)
        likelihood, effects = np.zeros(extras.shape), np.empty((2, *noise.shape[1:]))
        self.kernel(self.data, (*blocks, extras), rules(self.effects), noise, likelihood, effects)
        density += likelihood.ravel()[:count] + (self.remainder(parameters.extra) if self.remainder else 0)
        return np.where(np.isfinite(density), density, -np.inf), values, effects

    def log_density(self, free: np.ndarray) -> np.ndarray:
        return self._evaluate(free, np.empty((0, 0, 0)))[0]

    def sample(self, free: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The log density at each point, and a draw of the estimand given it. `free` fills whole lanes."""
        rows, clusters = self.rows, len(self.rows.starts) - 1
        density, estimand = np.empty(len(free)), np.empty(len(free))
        # Points with like SDs need like quadrature rules, so they share their lanes.
        order = np.argsort(free[:, len(self.model.coefficient_names)])
        width = LANES * max(1, 2**19 // (LANES * clusters))
        for piece in (order[start : start + width] for start in range(0, len(free), width)):
            if not rows.needs_effects:
                noise = np.empty((0, 0, 0))
            elif self.model.family.normal:
                noise = rng.standard_normal((self.effects, clusters, len(piece)))
            else:
                noise = rng.random((1, clusters, len(piece)))
            density[piece], values, effects = self._evaluate(free[piece], noise)
            drawn = [(draws, rows.cluster) for draws in effects[: self.effects]]
            estimand[piece] = rows.estimand(self.model.split(values), drawn, rng)
        return density, estimand

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """A first guess at the mode and at a root of the covariance, from a fit that ignores clustering."""
        model, scale, fixed = self.model, self.scale, self.rows.matrices.fixed
        family, p = model.family, fixed.shape[1]
        centre = scale.constrain(
            np.array([scale.centre - scale.spread, scale.centre, scale.centre + scale.spread])
        )[0]
        prior_mean, prior_precision = centre[1, :p], (2 / (centre[2, :p] - centre[0, :p])) ** 2
        spread = max(float(self.rows.outcomes.std()), 1e-8) if family.normal else 1.0
        extra = np.log(spread)
        link_mean = (self.totals + 0.5) / (self.sizes + (family.support[1] == 1))
        predictor = np.zeros(len(fixed)) if family.normal else model.link.forward(link_mean)
        for _ in range(2 if family.normal else 4):
            score, weight = family.slopes(self.totals, self.sizes, predictor, extra)
            hessian = (fixed.T * weight) @ fixed + np.diag(prior_precision)
            pull = fixed.T @ (weight * (predictor - self.offset) + score) + prior_precision * prior_mean
            coefficients = np.linalg.solve(hessian, pull)
            predictor = fixed @ coefficients + self.offset
            if family.normal:
                explained = (2 * self.totals - self.sizes * predictor) @ predictor / self.sizes.sum()
                extra = np.log(max(spread**2 - explained, 1e-6 * spread**2)) / 2
            else:
                predictor = np.clip(predictor, -30, 30)
        unit = np.exp(extra) / np.sqrt(np.maximum((self.rows.matrices.random**2).mean(axis=0), 1e-12))
        guess = np.concatenate([coefficients, unit, [np.exp(extra)] if family.extra else []])
        candidates = np.tile(scale.free(guess), (LANES, 1))
        # Try a ladder of cluster SDs, with two values of the family's own parameter.
        candidates[:, p : p + self.effects] += np.repeat(np.linspace(-3.5, 1, LANES // 2), 2)[:, None]
        if family.extra:
            candidates[::2, -1] += -0.6 if family.normal else 2
        limited = scale.bounded
        candidates[:, limited] = np.clip(candidates[:, limited], scale.least[limited], scale.most[limited])
        root = np.diag(np.minimum(scale.spread, max(0.15, 1.5 / np.sqrt(len(self.rows.starts)))))
        free = [at for at in range(p) if at not in limited]
        root[np.ix_(free, free)] = 1.3 * np.linalg.inv(np.linalg.cholesky(hessian[np.ix_(free, free)])).T
        if family.normal:
            root[-1, -1] = min(scale.spread[-1], 1 / np.sqrt(2 * self.sizes.sum()))
        return candidates[np.argmax(self.log_density(candidates))], root
