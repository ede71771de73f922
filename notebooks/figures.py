"""The look of the book's figures, and the panels that several chapters draw."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from scipy.stats import norm

from studies import SCENARIOS, Study

# From Okabe and Ito's palette, which survives colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
GREY = "#666666"
TARGET = {"color": "black", "linestyle": ":", "linewidth": 1.3}

sns.set_theme(
    context="paper",
    style="ticks",
    palette=[BLUE, VERMILION, GREEN, ORANGE],
    font="DejaVu Sans",
    rc={
        "figure.figsize": (6.4, 3.8),
        "figure.dpi": 140,
        "figure.autolayout": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlelocation": "left",
        "legend.frameon": False,
    },
)


def shared_legend(figure: Figure, columns: int) -> None:
    """One legend under all the panels, in place of any others."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
        ax.legend_ = None
    figure.legends.clear()
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)
    figure.set_layout_engine("constrained")
    plt.show()


def log_counts(ax: plt.Axes, counts: Iterable[int]) -> None:
    """Make the horizontal axis the number of clusters, on a log scale."""
    ax.set(xscale="log", xlabel="Clusters in the trial")
    ax.set_xticks(list(counts), list(counts))
    ax.minorticks_off()


def _draw_rates(data: pd.DataFrame, anchors: Sequence[int], **_: object) -> None:
    rows = data.set_index("clusters").sort_index()
    plt.plot(rows["rate"], color="black", label="Lines")
    plt.fill_between(
        rows.index, rows["low"], rows["high"], color="0.85", label="95% bootstrap band"
    )
    plt.plot(
        rows.loc[anchors, "rate"], "s", color="black", markerfacecolor="white", label="Anchors"
    )
    direct = rows.drop(anchors).dropna()
    error = norm.ppf(0.975) * direct["se"]
    plt.errorbar(
        direct.index,
        direct["direct"],
        error,
        fmt="o",
        markersize=3.5,
        label="Direct simulation",
    )


def rate_panels(
    lines: pd.DataFrame, direct: pd.DataFrame, anchors: Sequence[int], **facets: Any
) -> sns.FacetGrid:
    """Lines with their band, and direct simulation with 95% error bars.

    Both tables are indexed by `clusters`, and by the levels that `facets` name.
    """
    table = lines.join(direct.rename(columns={"rate": "direct"})).reset_index()
    grid = sns.FacetGrid(table, **facets).map_dataframe(_draw_rates, anchors=anchors)
    return grid.set_axis_labels("Clusters in the trial", "")


def scenario_panels(study: Study, targets: Mapping[int, float]) -> None:
    """A panel for each scenario, with the `targets` by scenario and the recommended count."""
    grid = rate_panels(
        study.lines,
        study.direct,
        study.anchors,
        col="scenario",
        col_wrap=2,
        sharey=False,
        aspect=1.2,
    )
    for number, ax in grid.axes_dict.items():
        ax.set_title(f"Scenario {SCENARIOS[number]}")
        if number in targets:
            ax.axhline(targets[number], label="Target", **TARGET)
    count = study.count.value
    grid.axes_dict[1].axvline(
        count, color=VERMILION, linestyle="-.", linewidth=1, label=f"{count} clusters"
    )
    grid.figure.supylabel("Chance of concluding non-inferiority", fontsize="medium")
    shared_legend(grid.figure, 3)
