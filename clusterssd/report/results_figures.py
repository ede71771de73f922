"""Figures of an analysis."""

from itertools import cycle

import numpy as np
import pandas as pd
from scipy import special, stats

from .._common import Array, Names
from .._common.words import capitalized, number, percent
from ..boundaries import to_z
from ..engines import Fit, in_logs
from ..layouts import TIME
from ..posterior import prior_draws
from .effect_words import Effect
from .figures import BLUE, COLOURS, GREY, MARKERS, VERMILION, finished, legend_above, plain_axes
from .lettering import ACROSS, Axes, key, lettered, name_ticks

#: On the normal scale. A probability beyond it is drawn there.
FURTHEST = 6


def _density(draws: Array, points: Array) -> Array:
    """By 1.5 times Silverman's bandwidth (1986, equation 3.31), within what the `points` can show.

    SciPy's `gaussian_kde` needs the draws' variance, which a wide prior's may overflow.
    """
    width = np.clip(stats.iqr(draws) * len(draws) ** -0.2, np.ptp(points) / 250, np.ptp(points) / 6)
    return np.array([stats.norm.pdf(draws, point, width).mean() for point in points])


def _log_axis(ax: Axes, decades: float) -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    if decades < 0.8:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7))
    else:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,), numticks=9))
    ax.xaxis.set_major_formatter(lambda value, _: number(value))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def posterior(effect: Effect, fit: Fit, draws: Array, level: float, ax: "Axes | None") -> Axes:
    """A ratio has a log axis, and its densities are those of its log."""
    ax = plain_axes(ax)
    model = effect.model
    hypothesis = model.hypothesis
    is_log = in_logs(model, draws)

    def working(values: Array) -> Array:
        return np.log(np.clip(values, 1e-300, 1e300)) if is_log else values

    own = working(draws)
    low, high = np.quantile(own, [0.002, 0.998])
    margins = working(np.array(hypothesis.margins))
    # A margin far from the posterior would squeeze it to a line.
    shown = [low, high, *margins[np.abs(margins - (low + high) / 2) < 4 * (high - low)]]
    points = min(shown) + np.ptp(shown) * np.linspace(-0.15, 1.15, 400)
    estimands = np.exp(np.clip(points, -700, 700)) if is_log else points
    values = effect.shown(estimands)
    density = _density(own, points)
    ax.plot(values, density, color=BLUE, label="Posterior")
    inside = list(hypothesis.depth(estimands) > 0)
    ax.fill_between(
        values, density, where=inside, color=BLUE, alpha=0.2, lw=0, label=f"H1: {effect.hypothesis}"
    )
    if (before := prior_draws(model)) is not None:
        ax.plot(values, _density(working(before), points), "--", color=VERMILION, label="Prior")
    for margin in effect.shown(hypothesis.margins):
        ax.axvline(margin, color=GREY, linestyle=":")
    below = -0.05 * density.max()
    marks = effect.shown([fit.median, *fit.interval(level)])
    ax.plot(marks, [below] * 3, "o-k", markevery=[0], label=f"Median and {percent(level)} interval")
    if is_log or effect.is_log:
        _log_axis(ax, np.ptp(points) / np.log(10))
    ax.set(xlim=values[[0, -1]], ylim=(2 * below, 1.35 * density.max()), yticks=[])
    along = f"{capitalized(effect.name)}, {effect.arms}"
    return finished(ax, along, "Density", loc="upper center", ncols=2)


def boundaries(logits: pd.DataFrame, ax: Axes) -> None:
    """By look: the bounds for success and futility, and the analysis. The scale spreads out both tails."""
    scores = logits.apply(to_z).clip(-FURTHEST, FURTHEST)
    for name, style, colour in zip(scores, ("^-", "v--", "o"), (BLUE, VERMILION, "black"), strict=True):
        if scores[name].count():
            ax.plot(scores[name], style, color=colour, label=name)
    ticks = [0.00001, 0.001, 0.025, 0.2, 0.5, 0.8, 0.975, 0.999, 0.99999]
    ax.set_yticks(special.ndtri(ticks), list(map(number, ticks)))
    ax.set_ylim(min(scores.min(axis=None), 0) - 1, max(scores.max(axis=None), 0) + 1)
    ax.set(xticks=scores.index, xlabel="Look", ylabel="Probability of H1")
    legend_above(ax, 3)


def clusters(table: pd.DataFrame, outcome: str, names: Names, ax: Axes) -> None:
    """`table` is that of `by_cluster`. Lines join the points of one cluster."""
    from matplotlib.collections import LineCollection

    along = table.iloc[:, 0]
    if along.name == TIME and pd.api.types.is_numeric_dtype(along):
        places = along
        room = 0.02 * np.ptp(along)
    else:
        levels = pd.Categorical(along)
        count = len(levels.categories)
        places = levels.codes
        room = 0.2
        name_ticks(ax.xaxis, range(count), map(names, levels.categories), ACROSS // count)
        ax.set_xlim(-0.6, count - 0.4)
    table = table.assign(
        # Multiples of the golden ratio spread the clusters evenly, each always to the same side.
        x=places + room * (2 * (table["cluster"] * 0.618034 % 1) - 1),
        area=np.clip(3000 / len(table), 6, 50) * table["amount"] / table["amount"].mean(),
    )
    lines = [rows for _, rows in table.groupby("cluster")[["x", "mean"]]]
    ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.5, alpha=0.25, zorder=1))
    arms = table.groupby("arm", observed=False)
    for (arm, rows), colour, marker in zip(arms, cycle(COLOURS), cycle(MARKERS)):
        ax.scatter("x", "mean", "area", data=rows, color=colour, marker=marker, alpha=0.6, lw=0, label="")
        ax.plot([], marker, color=colour, label=key(names(arm)))
    if along.name != "arm" and len(arms) > 1:
        legend_above(ax, 4)
    unit = f" ({names.time_unit})" if along.name == TIME and names.time_unit else ""
    ax.set(xlabel="Arm" if along.name == "arm" else capitalized(names(along.name)) + unit, ylabel=outcome)
    lettered(ax, columns=4)
