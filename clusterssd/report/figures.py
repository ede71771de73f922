"""Figures of a design. Matplotlib is slow to import, so it is loaded when one is drawn."""

from collections.abc import Sequence
from itertools import cycle, islice

import numpy as np
import pandas as pd

from .._common.words import capitalized
from ..evaluation import Sought
from ..layouts import MultiPeriod
from .answer import answer_of, with_interval
from .lettering import ACROSS, Axes, key, lettered, name_ticks
from .scenario_words import INPUTS
from .wording import Wording

# From Okabe and Ito's palette, which survives colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREY = "#666666"
#: The control's comes first. With `MARKERS`, groups differ in print too.
COLOURS = (GREY, BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^Dv"
#: In the diagram.
CONTROL = "#DDDDDD"
#: With more sequences or periods than this, only some are labelled.
MOST_LABELS = 24

#: Those of a scenario are in `INPUTS`.
LABELS = {"clusters": "Clusters in the trial", "cluster_size": "Cluster size"}


def label(name: str) -> str:
    return INPUTS[name][0] if name in INPUTS else LABELS.get(name, name)


def plain_axes(ax: "Axes | None") -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_above(ax: Axes, columns: int) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False)


def finished(ax: Axes, xlabel: str, ylabel: str, **legend: object) -> Axes:
    """With its labels, and a legend inside it that has these further settings."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(edgecolor="none", framealpha=1, **legend)
    return lettered(ax)


def _target(ax: Axes, value: float, noun: str = "Target", colour: str = GREY) -> None:
    ax.axhline(value, color=colour, linestyle=":", label=f"{noun}, {value:g}")


def _band(ax: Axes, table: pd.DataFrame, along: str, colour: object, text: str = "") -> None:
    ax.fill_between(along, "low", "high", data=table, color=colour, alpha=0.2, linewidth=0, label=text)


def power(words: Wording, ax: "Axes | None") -> Axes:
    """Against what was sought or, for a given design, against the threshold."""
    ax = plain_axes(ax)
    sought = words.found.sought
    return _power_curve(words, sought, ax) if sought else _threshold_curves(words, ax)


def _threshold_curves(words: Wording, ax: Axes) -> Axes:
    table = words.found.by_threshold().set_index("threshold")
    ax.plot(table["power"], color=BLUE, label=capitalized(words.success))
    _target(ax, words.question.power, colour=BLUE)
    if "error" in table:
        ax.plot(table["error"], color=VERMILION, label=capitalized(words.error_name))
        _target(ax, words.question.tuner.alpha, "Limit", VERMILION)
    ax.axvline(table["own"].idxmax(), color=GREY, linestyle="--", label="This design")
    ax.set_ylim(0, 1.02)
    several = pd.Series(words.found.rule.success.ravel()).nunique() > 1
    along = "The lowest threshold, as all move together" if several else "Threshold"
    return finished(ax, along, "Chance of success", loc="best")


def _power_curve(words: Wording, sought: Sought, ax: Axes) -> Axes:
    answer = answer_of(words, sought)
    table = sought.powers()
    simulated = table["value"].isin(sought.simulated)
    table["value"] = answer.shown(table["value"])
    if sought.direct:
        ax.vlines("value", "low", "high", data=table, color=BLUE)
    else:
        ax.plot("value", "rate", data=table, color=BLUE, label="Estimated curve")
        _band(ax, table, "value", BLUE, "Its 95% band")
    ax.plot("value", "rate", "o", data=table[simulated], color=BLUE, label="Simulated in the search")
    value = float(answer.shown(sought.value))
    fresh = words.found.power
    ax.vlines(value, *fresh.interval, color=VERMILION)
    ax.plot(value, fresh.value, "D", color=VERMILION, markersize=4, label="Fresh evaluation")
    _target(ax, words.question.power)
    text, _ = with_interval(sought, answer.shown)
    ax.axvline(value, color=VERMILION, linestyle="--", label=f"The answer, {text}")
    ax.locator_params(axis="x", integer=sought.name != "effect")
    return finished(ax, capitalized(answer.noun), capitalized(words.success), loc="best")


def stopping(words: Wording, ax: "Axes | None") -> Axes:
    ax = plain_axes(ax)
    rates = words.found.rates
    arms = words.columns.arms
    looks = words.plan.looks
    by_arm = np.add.outer((len(looks) + 0.5) * np.arange(len(arms)), range(len(looks)))
    places = by_arm.ravel()
    kinds = [("Success", BLUE, -0.2), ("Futility, or no success at the end", VERMILION, 0.2)]
    for kind, (text, colour, shift) in enumerate(kinds):
        shares = rates.stops[:, kind].ravel()
        errors = np.abs(np.transpose([rates.estimate(share).interval for share in shares]) - shares)
        ax.bar(places + shift, shares, 0.38, yerr=errors, color=colour, capsize=3, label=text)
    ax.set_xticks(
        places, [f"{look}\n({share:.0%})" for look, share in enumerate(looks.shares, 1)] * len(arms)
    )
    if words.has_arms:
        names = ax.secondary_xaxis("top")
        name_ticks(names.xaxis, by_arm.mean(axis=1), map(words.names, arms), ACROSS // len(arms))
        names.tick_params(length=0)
    # The legend needs room above the bars, where there is no probability to mark.
    ax.margins(y=0.25)
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(1.001, ax.get_ylim()[1])])
    return finished(
        ax, f"Look (share of {looks.whole})", "Chance of stopping there", loc="upper left", frameon=False
    )


def diagram(layout: MultiPeriod, words: Wording, ax: Axes) -> None:
    """Each sequence's arm in each period."""
    from matplotlib.colors import ListedColormap

    arms = words.plan.first.arm_names
    schedule = layout.schedule
    sequences, periods = schedule.shape
    colours = [CONTROL, *islice(cycle(COLOURS[1:]), len(arms) - 1)]
    gap = 2 if max(schedule.shape) <= MOST_LABELS else 0
    ax.pcolormesh(schedule, cmap=ListedColormap(colours), edgecolors="white", lw=gap)
    for arm, colour in zip(arms, colours, strict=True):
        ax.fill([], color=colour, label=key(capitalized(words.names(arm))))
    if np.isnan(schedule).any():
        ax.fill([], "white", edgecolor=CONTROL, label="Not observed")
    counts = enumerate(layout.groups.counts(words.clusters), 1)
    rows = [f"{number} ({count})" for number, count in counts]
    columns = [str(period + 1) for period in range(periods)]
    for axis, labels in (ax.xaxis, columns), (ax.yaxis, rows):
        stride = 1 + len(labels) // MOST_LABELS
        axis.set_ticks(np.arange(0.5, len(labels), stride), labels[::stride])
    ax.set(xlabel="Period", ylabel=f"Sequence ({words.units})", ylim=(sequences, 0), frame_on=False)
    ax.tick_params(length=0)
    legend_above(ax, 3)
    lettered(ax)


def _mark_doubtful(ax: Axes, table: pd.DataFrame, x: str, y: str) -> None:
    if len(rows := table[~table["reliable"]]):
        ax.plot(
            rows[x],
            rows[y],
            "x",
            color=VERMILION,
            clip_on=False,
            zorder=3,
            label="Too uncertain: simulate it",
        )


def surface_curves(table: pd.DataFrame, names: Sequence[str], target: float, ax: Axes) -> None:
    """Power along the first of the `names`, with a curve for each value of a second."""
    from matplotlib import colormaps

    along, *others = names
    table = table.sort_values(along)
    curves = {"": table}
    if others:
        curves = {f"{label(others[0])} {value:g}": rows for value, rows in table.groupby(others[0])}
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(curves))) if others else [BLUE]
    for (text, rows), colour in zip(curves.items(), colours, strict=True):
        _band(ax, rows, along, colour)
        ax.plot(along, "power", "o-", data=rows, color=colour, markersize=3, label=key(text))
    _mark_doubtful(ax, table, along, "power")
    _target(ax, target)
    finished(ax, label(along), "Power", loc="best")


def surface_contours(table: pd.DataFrame, names: Sequence[str], target: float, ax: Axes) -> None:
    x, y = names
    grid = table.pivot(index=y, columns=x, values="power")
    filled = ax.contourf(grid.columns, grid.index, grid, levels=np.linspace(0, 1, 11), cmap="cividis")
    ax.figure.colorbar(filled, ax=ax, label="Power")
    if grid.min(axis=None) < target < grid.max(axis=None):
        line = ax.contour(filled, levels=[target], colors="black", linestyles=":")
        ax.clabel(line, fmt={target: f"Target, {target:g}"})
    _mark_doubtful(ax, table, x, y)
    if not table["reliable"].all():
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), frameon=False)
    ax.set(xlabel=label(x), ylabel=label(y))
