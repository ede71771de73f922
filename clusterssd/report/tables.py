"""The tables of a design's report."""

import numpy as np
import pandas as pd

from .._common.words import capitalized
from . import protocol
from .content import Table
from .model_words import as_heading, parameter_in_words
from .scenario_words import as_rows
from .wording import Wording

#: A prior with less than this share of the trial's information is not worth a sample size.
NOTABLE_SHARE = 0.01


def assumptions(words: Wording) -> Table:
    frame = pd.DataFrame({capitalized(name): as_rows(facts) for name, facts in words.scenarios.items()})
    return Table("assumptions", frame.rename_axis("Quantity"), "What is assumed in the simulated trials.")


def looks(words: Wording) -> Table:
    when = words.plan.looks
    unit = words.names.time_unit
    date = f"Expected time ({unit})" if unit else "Expected date"
    headings = {"events": "Expected events", "people": f"Expected {words.people}"}
    if when.by in ("time", "events"):
        headings["date"] = date
    frame = pd.DataFrame(words.found.follow_up, pd.RangeIndex(1, len(when) + 1, name="Look"))
    frame = frame.filter(headings).rename(columns=headings)
    frame.insert(0, "After", when.in_words(words.clusters, words.names))
    frame["Information"] = words.columns.information
    frame["Success from"], futility = protocol.bounds_texts(words.found.rule, words.names)
    if any(futility):
        frame["Futility below"] = futility
    caption = "The looks, and their thresholds for the posterior probability of H1."
    if date in frame and not unit:
        caption += " A date is the time since the trial began."
    if not words.has_arms:
        frame["Chance of success"] = words.found.rates.stops[0, 0]
        caption += " The chance is that of success at that look, under the alternative."
    return Table(
        "looks", frame, caption, {"Information": ".2f", date: ",.2f", "Chance of success": ".3f"}, ",.0f"
    )


def stops(words: Wording) -> Table:
    rates = words.found.rates_by_scenario
    columns = words.columns
    index = pd.MultiIndex.from_product(
        [map(capitalized, rates), map(words.names, columns.arms), range(1, len(columns.looks) + 1)],
        names=["Scenario", capitalized(columns.noun), "Look"],
    )
    chances = np.hstack([by_kind for each in rates.values() for by_kind in each.stops]).T
    frame = pd.DataFrame(chances, index if words.has_arms else index.droplevel(1), ["Success", "No success"])
    caption = "The chance of ending at each look, with success or without it."
    return Table("stops", frame, caption, form=".3f")


def prior_sizes(words: Wording) -> list[Table]:
    """The effective sample size of each prior that has one to speak of."""
    sizes = {}
    for endpoint, shares in words.found.prior_shares().items():
        whose = f" ({words.names(endpoint)})" if words.plan.joint else ""
        for name, share in shares.items():
            if share >= NOTABLE_SHARE:
                parameter = parameter_in_words(words.plan.models[endpoint], name, words.names)
                sizes[as_heading(parameter) + whose] = share * words.clusters
    frame = pd.DataFrame({capitalized(words.units): sizes}).rename_axis("Coefficient")
    caption = (
        f"What the informative priors are worth: the {words.units} of a trial like this one that would say "
        "as much about each coefficient, by the expected local information ratio."
    )
    return [Table("prior sizes", frame, caption, form=".1f")] if sizes else []
