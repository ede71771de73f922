"""An analysis report's account of the data: how they were read, and who was left out."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from .._common import Names
from .._common.words import capitalized, counted, joined, listed
from ..posterior import Posterior, by_arm, by_cluster, flow
from . import results_figures
from .content import Block, Heading, Paragraph, Picture, Table, to_show
from .effect_words import mean_in_words
from .naming import text_of
from .wording import heading

#: Arms differ much if their losses are this many percentage points apart.
UNEVEN = 10
SHARE = "Left out (%)"


class Account:
    def __init__(self, posterior: Posterior, names: Names) -> None:
        self.posterior = posterior
        self.names = names
        self.nouns = {"clusters": names.units, "people": "people", "observations": "observations"}
        self.flow = flow(posterior, clusters_are_people=names.are_people)
        self.flow[SHARE] = 100 * self.flow["left out"] / self.flow["given"]

    def text(self, population: str | None) -> str:
        totals = self.flow.groupby(level=0, sort=False).last()
        sizes = (
            counted(f"{own['analysed']:,.0f}", self.nouns[str(noun)])
            + (f" (of {own['given']:,.0f} in the data)" if own["left out"] else "")
            for noun, own in totals.iterrows()
        )
        text = f"The analysis includes {listed(sizes)}. No value was imputed."
        if population is None:
            return text
        defined = text_of("population", population).rstrip(".")
        return f"The population defined for the analysis is {defined}. {text}"

    @property
    def cautions(self) -> list[str]:
        shares = self.flow[SHARE].unstack().filter(self.posterior.model.arm_names)
        spreads = shares.max(axis=1) - shares.min(axis=1)
        if not spreads.max() >= UNEVEN:
            return []
        noun = str(spreads.idxmax())
        by_arms = listed(
            f"{share:.0f}% under {self.names(arm)}" for arm, share in shares.loc[noun].dropna().items()
        )
        return [
            f"The arms differ in the share of {self.nouns[noun]} that was left out: {by_arms}. If the "
            "reasons have to do with the outcome, the estimate may be biased."
        ]

    def blocks(self) -> Iterator[Block]:
        names = self.names
        observed = self.posterior.observed
        mean = mean_in_words(self.posterior.model)
        arms = by_arm(self.posterior, clusters_are_people=names.are_people)
        *by_arms, in_all = arms["clusters"]
        shared = ""
        if sum(by_arms) > in_all:
            shared = f"Some {names.units} are in more than one arm, and count in each."
        yield Heading("The data")
        if readings := [f"In {names.column(name)}, {text}." for name, text in observed.readings.items()]:
            yield Paragraph(joined(*readings))
        counts = self.flow.rename(lambda name: capitalized(self.nouns[name]), level=0)
        counts = counts.rename(names, level=1).rename(columns=capitalized).rename_axis(["Counted", "Arm"])
        caption = "What the data held, and what was left out. Anyone who has no row is not counted."
        yield Table("flow", counts, joined(caption, shared), {SHARE: ".1f"})
        in_arm = pd.get_dummies(observed.records["arm"].cat.remove_unused_categories())
        reasons = in_arm.groupby(observed.records["reason"]).sum()
        if len(reasons):
            reasons = reasons.rename(
                index=lambda column: f"No value of {names(column)}" if column else "No people or exposure",
                columns=names,
            )
            yield Table(
                "left out", reasons.rename_axis("Reason"), "The rows left out, each under its first reason."
            )
        headings = {
            "mean": "mean" if "SD" in arms else mean,
            "person-time": names.person_time if names.time_unit else "exposure",
        }
        frame = arms.rename(columns=headings).rename(columns=capitalized)
        frame = frame.rename(index=names, columns={"Clusters": heading(names.units, frame.columns[1:])})
        caption = joined("What was analysed, and the outcome with no adjustment.", shared)
        formats = dict.fromkeys([capitalized(mean), "Mean", "SD"], to_show(frame.iloc[:, -1].max()))
        yield Table("arms", frame, caption, formats)
        clusters = by_cluster(self.posterior)
        caption = (
            f"The observed {mean} in each of the {names.units}. A point's area shows how much data it has."
        )
        if len(clusters) > in_all:
            caption += " Lines join the points of each."
        outcome = f"{mean.capitalize()} of {names(observed.outcome.name)}"
        yield Picture.drawn(caption, partial(results_figures.clusters, clusters, outcome, names))
