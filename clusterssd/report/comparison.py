"""The table of `Design.compare`, as a report shows it."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from .._common.words import capitalized, joined, listed
from ..estimate import Z95
from ..trial import Plan
from . import layout_words, model_words
from .content import Block, Paragraph, Picture, Table, blank, to_show
from .effect_words import Effect
from .figures import BLUE, GREY
from .lettering import Axes, lettered, name_ticks
from .protocol import scenario_text
from .scenario_words import assumptions
from .wording import Wording, heading

DECISIONS = {
    "truth": "True value",
    "success": "Chance of success",
    "success_se": "Its standard error",
    "type_i_error": "Type I error",
    "true_share": "Successes that are true",
}
ESTIMATES = {"bias": "Bias", "rmse": "Root mean square error", "coverage": "Coverage", "width": "Width"}
#: The other columns are on the estimand's scale.
RATES = ["Chance of success", "Its standard error", "Type I error", "Successes that are true", "Coverage"]
#: In letters, for the names of a figure's rows.
LABEL_WIDTH = 44
RULES = {"any": "any endpoint", "all": "all endpoints"}


def _labelled(table: pd.DataFrame, words: Wording) -> pd.DataFrame:
    """With its rows in words. If all are of the trial that the report is about, that needs no name."""
    labels = {"arm": words.claimed, "endpoint": lambda name: RULES.get(name, words.names(name))}
    for level in labels.keys() & table.index.names:
        table = table.rename(labels[level], level=level)
    if list(table.index.unique("trial")) == ["planned"]:
        table = table.droplevel("trial")
    return table.rename_axis(index=lambda level: capitalized(words.columns.noun if level == "arm" else level))


def _part(table: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    return table.filter(names).rename(columns=names).dropna(how="all")


def _drawn_rows(table: pd.DataFrame, claim: str) -> pd.DataFrame:
    """For each trial and scenario, the row of the claim or else the first."""
    rows = table.reset_index()
    if "arm" in rows:
        rows = rows.sort_values("arm", key=lambda arms: arms != claim, kind="stable")
    return table.iloc[rows.drop_duplicates(["trial", "scenario"]).index.sort_values()]


def _figure(rows: pd.DataFrame, target: float, ax: Axes) -> None:
    places = range(len(rows))
    ax.errorbar(rows["success"], places, xerr=Z95 * rows["success_se"], fmt="o", color=BLUE)
    ax.axvline(target, color=GREY, linestyle=":")
    names = (", ".join(filter(None, each)) for each in rows.index.to_frame().to_numpy())
    name_ticks(ax.yaxis, places, names, LABEL_WIDTH)
    ax.set(xlabel="Chance of success", xlim=(-0.02, 1.02), ylim=(len(rows) - 0.5, -0.5))
    lettered(ax)


def _trial_texts(plan: Plan, words: Wording) -> list[str]:
    names = words.names
    return [
        *layout_words.sentences(plan, names, words.rows),
        "" if getattr(plan.layout, "restriction", True) else "The randomization is not restricted.",
        *(text for model in plan.models.values() for text in model_words.methods(model, names)),
        f"It is analysed after {listed(plan.looks.in_words(words.clusters, names))}.",
    ]


def _assumed(table: pd.DataFrame, words: Wording) -> Iterator[Paragraph]:
    """What sets the further scenarios and trials apart from the design's own.

    Tables that were joined have lost their key, so that is left to the authors.
    """
    scenarios, plans = words.found.compared.get(table.attrs.get("rows", ""), ({}, {}))
    for name in table.index.unique("scenario").difference(list(words.scenarios), sort=False):
        if name in scenarios:
            facts = assumptions(scenarios[name].against(words.plan), words.names)
            yield Paragraph(f"In the scenario “{name}”, {scenario_text(facts, words)}")
        else:
            yield blank(f"What the scenario “{name}” assumes.")
    planned = _trial_texts(words.plan, words)
    for name in table.index.unique("trial").difference(["planned"], sort=False):
        texts = _trial_texts(plans.get(name, words.plan), words)
        if text := joined(*(text for text in texts if text not in planned)):
            yield Paragraph(f"The trial “{name}” departs from the plan. {text}")
        else:
            yield blank(f"How the trial “{name}” departs from the plan.")


def blocks(table: pd.DataFrame, words: Wording) -> list[Block]:
    drawn = _labelled(_drawn_rows(table, words.found.rule.claim), words)
    labelled = _labelled(table, words)
    people = capitalized(words.people)
    units = heading(words.units, [*DECISIONS.values(), *ESTIMATES.values(), people])
    sizes = {"clusters": units, "people": people}
    varying = {name: text for name, text in sizes.items() if name in table and table[name].nunique() > 1}
    decisions = _part(labelled, DECISIONS | varying)
    success = table["success"]
    if "type_i_error" in table and np.allclose(table["type_i_error"].fillna(success), success):
        decisions = decisions.drop(columns="Type I error")
    form = to_show(table.filter(["width"]).min(axis=None))
    formats = dict.fromkeys(RATES, ".4f") | {units: ".1f", people: ",.0f"}
    has_logs = any(Effect(model, words.names).is_log for model in words.plan.models.values())
    scale = " A ratio that a coefficient gives is shown here as its log." if has_logs else ""
    caption = f"The decisions under each scenario and analysis.{scale}"
    if failed := int(table["failed"].max()):
        caption += f" Up to {failed} fits of a simulation failed, and are left out."
    if "untold" in table and (untold := int(table["untold"].max())):
        caption += f" In up to {untold:,} trials of a simulation, an arm or a period was left without data."
    accuracy = "The posterior mean's error, and the coverage and mean width of the 95% credible interval"
    if "success_at_1" in table:
        accuracy += ", at the look where the trial stopped"
    figure = f"The chance of success, with its 95% interval. The dotted line marks the target{words.claim}."
    return [
        *_assumed(table, words),
        Table("comparison", decisions, caption, formats, form),
        Picture.drawn(figure, partial(_figure, drawn, words.question.power), min(1 + 0.35 * len(drawn), 8)),
        Table("estimates", _part(labelled, ESTIMATES), f"{accuracy}.{scale}", formats, form),
    ]
