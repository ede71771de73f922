"""The table of `Design.compare`, as a report shows it."""

from functools import partial

import numpy as np
import pandas as pd

from .._common.words import capitalized
from ..estimate import Z95
from .content import Block, Picture, Table
from .figures import COLOURS, GREY, MARKERS, Axes, plain_axes
from .findings import Findings

DECISIONS = {
    "truth": "True value",
    "success": "Chance of success",
    "success_se": "Its standard error",
    "type_i_error": "Type I error",
    "true_share": "Successes that are true",
}
ESTIMATES = {"bias": "Bias", "rmse": "Root mean square error", "coverage": "Coverage", "width": "Width"}
FORMATS = {
    **dict.fromkeys(["Chance of success", "Successes that are true", "Coverage"], ".3f"),
    **dict.fromkeys(["Its standard error", "Type I error"], ".4f"),
    **dict.fromkeys(["True value", "Root mean square error", "Width"], ".3g"),
    "Bias": ".2g",
    "People": ",.0f",
}


def _part(table: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    part = table[[name for name in names if name in table]].rename(columns=names).dropna(how="all")
    if table.index.get_level_values("trial").nunique() == 1:
        part = part.droplevel("trial")
    return part.rename_axis([capitalized(str(name)) for name in part.index.names])


def _figure(table: pd.DataFrame, found: Findings, ax: Axes) -> None:
    plain_axes(ax)
    rows = table.groupby(["trial", "scenario"], sort=False).head(1).reset_index()
    scenarios = pd.Index(rows["scenario"].unique())
    trials = rows["trial"].unique()
    for number, trial in enumerate(trials):
        own = rows[rows["trial"] == trial]
        places = scenarios.get_indexer(own["scenario"]) + 0.6 * (number - (len(trials) - 1) / 2) / len(trials)
        colour = COLOURS[(number + 1) % len(COLOURS)]
        marker = MARKERS[number % len(MARKERS)]
        ax.errorbar(
            own["success"], places, xerr=Z95 * own["success_se"], fmt=marker, color=colour, label=trial
        )
    ax.axvline(found.target, color=GREY, linestyle=":")
    ax.axvline(found.alpha, color=GREY, linestyle=":")
    ax.set_yticks(np.arange(len(scenarios)), scenarios)
    ax.set(xlabel="Chance of success", xlim=(-0.02, 1.02), ylim=(len(scenarios) - 0.5, -0.5))
    if len(trials) > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def blocks(table: pd.DataFrame, found: Findings, units: str) -> list[Block]:
    sizes = {"clusters": capitalized(units), "people": "People"}
    varying = {name: words for name, words in sizes.items() if name in table and table[name].nunique() > 1}
    decisions = _part(table, DECISIONS | varying)
    if "Type I error" in decisions and np.allclose(
        *decisions[["Type I error", "Chance of success"]].dropna().T.values
    ):
        decisions = decisions.drop(columns="Type I error")
    failed = int(table["failed"].max())
    caption = "The decisions under each scenario and analysis."
    caption += f" Up to {failed} fits of a simulation failed, and are left out." if failed else ""
    stopping = ", at the look where the trial stopped" if len(found.plan.looks) > 1 else ""
    estimates = (
        f"The posterior mean's error, and the coverage and mean width of the 95% credible interval{stopping}."
    )
    whose = ""
    if table.index.nlevels > 2:
        whose = " It is that of the first row for each in the table."
    figure = (
        f"The chance of success, with its 95% Monte Carlo interval.{whose} Dotted lines mark the targets."
    )
    height = 1.4 + 0.25 * len(table.groupby(["trial", "scenario"])) ** 0.9
    return [
        Table("comparison", decisions, caption, FORMATS | {capitalized(units): ".1f"}),
        Picture.drawn(figure, partial(_figure, table, found), min(height, 8)),
        Table("estimates", _part(table, ESTIMATES), estimates, FORMATS),
    ]
