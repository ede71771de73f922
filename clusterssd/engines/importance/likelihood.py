"""The likelihood with the cluster effects integrated out, for many parameter values at once."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import njit

from ...elementary import JIT, exp, log
from ...families import FAMILIES

#: Parameter values handled together. The inner loops run over them, so that they vectorize.
LANES = 32
#: A cluster takes the first rule whose limit exceeds its linear predictor's posterior SD.
LIMITS = np.array([0.12, 0.5, 0.9, 1.4, 2.2, 4.0, 8.0, 16.0, np.inf])


def _rule(limit: float, points: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal: Gauss-Hermite, or else an even rule fine enough for cliffs."""
    if points is not None:
        nodes, weights = np.polynomial.hermite_e.hermegauss(points)
        return nodes, weights / weights.sum()
    # Beside a cliff the other tail is wider than the mode's curvature suggests, so the steps grow outward.
    t = np.arange(-6, 6.001, 1.5 / limit)
    nodes = 3.5 * np.sinh(t / 3.5)
    return nodes, np.exp(-(nodes**2) / 2) * np.cosh(t / 3.5) * 1.5 / limit / np.sqrt(2 * np.pi)


@cache
def rules(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """All rules end to end, and where each starts. A row has two coordinates and a log weight."""
    found = []
    sizes = (3, 5, 7, 11, 17, None, None, None, None) if dimensions == 1 else (3, 4, 5, 7, 11, 15, 21, 31, 31)
    for limit, points in zip(np.minimum(LIMITS, 32), sizes, strict=True):
        nodes, weights = _rule(limit, points)
        second, other = (nodes, weights) if dimensions == 2 else (np.zeros(1), np.ones(1))
        x, y = (axis.ravel() for axis in np.meshgrid(nodes, second))
        weight = np.outer(other, weights).ravel()
        found.append(
            np.column_stack([x, y, np.log(weight) + (x**2 + y**2) / 2])[(weight > 1e-7) | (dimensions == 1)]
        )
    return np.concatenate(found), np.cumsum([0, *map(len, found)])


@cache
def compiled(family: str) -> Callable[..., None]:
    """The kernel for a family. Its density is compiled in, and the result is cached on disk."""
    log_density, slopes, normal = (
        FAMILIES[family].log_density,
        FAMILIES[family].slopes,
        FAMILIES[family].normal,
    )

    @njit(cache=True, nogil=True, **JIT)
    def kernel(data: Any, values: Any, rule: Any, noise: Any, likelihood: Any, effects: Any) -> None:
        """Add each value's log likelihood to `likelihood`. Given `noise`, also draw the cluster `effects`.

        Effects are handled in units of their SDs, which keeps everything finite as an SD nears zero. A
        model with one effect has a second whose column is zero.
        """
        starts, fixed, random, offset, totals, sizes = data
        coefficients, sds, extras = values
        nodes, first_node = rule
        longest = 0
        for cluster in range(len(starts) - 1):
            longest = max(longest, starts[cluster + 1] - starts[cluster])
        eta, heights = np.empty((longest, LANES)), np.empty((len(nodes), LANES))
        work = np.empty((14, LANES))
        b1, b2, g1, g2, h11, h12, h22 = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
        r11, r12, r22, u1, u2, top, mass = work[7], work[8], work[9], work[10], work[11], work[12], work[13]
        lanes = eta.shape[1] + min(
            len(starts), 0
        )  # Not a constant, or the loops unroll instead of vectorizing.
        for block in range(len(extras)):
            s1, s2, extra, result = sds[block, 0], sds[block, 1], extras[block], likelihood[block]
            for cluster in range(len(starts) - 1):
                first, last = starts[cluster], starts[cluster + 1]
                reach1 = reach2 = 0.0
                for row in range(first, last):
                    reach1, reach2 = max(reach1, abs(random[row, 0])), max(reach2, abs(random[row, 1]))
                    base = eta[row - first]
                    for s in range(lanes):
                        base[s] = offset[row]
                    for column in range(fixed.shape[1]):
                        x, beta = fixed[row, column], coefficients[block, column]
                        for s in range(lanes):
                            base[s] += x * beta[s]
                for s in range(lanes):
                    b1[s] = b2[s] = 0.0
                for _ in range(100):
                    for s in range(lanes):
                        g1[s] = g2[s] = h11[s] = h12[s] = h22[s] = 0.0
                    for row in range(first, last):
                        z1, z2, base, total, size = (
                            random[row, 0],
                            random[row, 1],
                            eta[row - first],
                            totals[row],
                            sizes[row],
                        )
                        for s in range(lanes):
                            score, weight = slopes(
                                total, size, base[s] + z1 * s1[s] * b1[s] + z2 * s2[s] * b2[s], extra[s]
                            )
                            g1[s] += score * z1
                            g2[s] += score * z2
                            h11[s] += weight * z1 * z1
                            h12[s] += weight * z1 * z2
                            h22[s] += weight * z2 * z2
                    moving = 0
                    for s in range(lanes):
                        # r is the upper triangular root of the inverse Hessian.
                        r11[s] = 1 / math.sqrt(1 + h11[s] * s1[s] ** 2)
                        lean = h12[s] * s1[s] * s2[s] * r11[s]
                        r22[s] = 1 / math.sqrt(max(1 + h22[s] * s2[s] ** 2 - lean * lean, 1.0))
                        r12[s] = -lean * r11[s] * r22[s]
                        y1 = r11[s] * (g1[s] * s1[s] - b1[s])
                        y2 = r12[s] * (g1[s] * s1[s] - b1[s]) + r22[s] * (g2[s] * s2[s] - b2[s])
                        step1, step2 = r11[s] * y1 + r12[s] * y2, r22[s] * y2
                        # Newton's step, damped to the log of its size, cannot overshoot for these families.
                        move = abs(step1) * s1[s] * reach1 + abs(step2) * s2[s] * reach2 + 1e-6
                        damping = 1.0 if normal else log(1 + move) / move
                        b1[s] += damping * step1
                        b2[s] += damping * step2
                        moving += (y1 * y1 + y2 * y2 > 0.04) & (move > 0.1) | (
                            move * move * (y1 * y1 + y2 * y2) > 0.002
                        )
                    if normal or moving == 0:
                        break
                choice = 0
                if not normal:
                    widest = 0.0
                    for row in range(first, last):
                        z1, z2 = random[row, 0], random[row, 1]
                        if row == first or z1 != random[row - 1, 0] or z2 != random[row - 1, 1]:
                            for s in range(lanes):
                                across = z1 * s1[s] * r12[s] + z2 * s2[s] * r22[s]
                                widest = max(widest, (z1 * s1[s] * r11[s]) ** 2 + across * across)
                    while widest > LIMITS[choice] ** 2:
                        choice += 1
                start, count = (
                    first_node[choice],
                    1 if normal else first_node[choice + 1] - first_node[choice],
                )
                for k in range(count):
                    x1, x2, log_weight = (
                        (0.0, 0.0, 0.0)
                        if normal
                        else (nodes[start + k, 0], nodes[start + k, 1], nodes[start + k, 2])
                    )
                    height = heights[k]
                    for s in range(lanes):
                        e1, e2 = b1[s] + r11[s] * x1 + r12[s] * x2, b2[s] + r22[s] * x2
                        u1[s], u2[s], height[s] = e1 * s1[s], e2 * s2[s], log_weight - (e1 * e1 + e2 * e2) / 2
                    for row in range(first, last):
                        z1, z2, base, total, size = (
                            random[row, 0],
                            random[row, 1],
                            eta[row - first],
                            totals[row],
                            sizes[row],
                        )
                        for s in range(lanes):
                            height[s] += log_density(total, size, base[s] + z1 * u1[s] + z2 * u2[s], extra[s])
                    for s in range(lanes):
                        top[s] = height[s] if k == 0 else max(top[s], height[s])
                for s in range(lanes):
                    mass[s] = 1.0 if normal else 0.0
                for k in range(0 if normal else count):
                    height = heights[k]
                    for s in range(lanes):
                        mass[s] += exp(height[s] - top[s])
                        height[s] = mass[s]
                for s in range(lanes):
                    result[s] += top[s] + log(mass[s] * r11[s] * r22[s])
                if len(noise):
                    for s in range(lanes):
                        at = block * LANES + s
                        if normal:
                            x1, x2 = noise[0, cluster, at], noise[len(noise) - 1, cluster, at]
                        else:
                            k, target = 0, noise[0, cluster, at] * mass[s]
                            for passed in range(count - 1):
                                k += heights[passed, s] < target
                            x1, x2 = nodes[start + k, 0], nodes[start + k, 1]
                        effects[0, cluster, at] = s1[s] * (b1[s] + r11[s] * x1 + r12[s] * x2)
                        effects[1, cluster, at] = s2[s] * (b2[s] + r22[s] * x2)

    return kernel
