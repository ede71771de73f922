"""The tables of a design's report."""

import numpy as np
import pandas as pd

from .._common.words import capitalized
from ..trial import looks_in_words
from . import model_words, protocol
from .content import Table
from .findings import Findings, amounts_in_words

#: A prior with less than this share of the trial's information is not worth a sample size.
NOTABLE_SHARE = 0.01


def design(found: Findings, units: str) -> Table:
    plan = found.plan
    rows = {capitalized(units): f"{found.clusters}: {plan.layout.allocation_in_words(found.clusters)}"}
    if found.unknown is not None and found.unknown.name != "clusters":
        rows["Found"] = capitalized(found.answer)
    rows["Recruited"] = amounts_in_words(found.recruited)
    if found.analysed != found.recruited:
        rows["Analysed, after losses"] = amounts_in_words(found.analysed)
    if found.follow_up:
        rows["Events"] = f"{found.follow_up['events'][-1]:,.0f} expected under the alternative"
    if len(plan.looks) > 1:
        rows["Analyses"] = (
            f"{len(plan.looks)}; with early stops, {protocol.expected_text(found, units)} on average"
        )
    else:
        bounds = protocol.bounds_text(
            found.rule.success[0], plan.columns.endpoints, "at least", every=plan.rule == "all"
        )
        rows["Success needs"] = f"A posterior probability of H1 of {bounds}"
    rows[capitalized(found.success)] = f"{found.power}{found.claim}"
    if found.claim:
        rows[f"By {plan.columns.noun}"] = found.by_arm
    rows[capitalized(found.error_name)] = (
        "Not simulated" if found.type_i_error is None else str(found.type_i_error)
    )
    return Table.of_rows("design", rows, "The design. Intervals show Monte Carlo error only.")


def assumptions(found: Findings) -> Table:
    columns = {}
    for scenario, by_endpoint in found.assumptions.items():
        columns[scenario] = {
            capitalized(f"{endpoint}: " * bool(endpoint) + subject.removeprefix("the ").rstrip(",")): value
            for endpoint, own in by_endpoint.items()
            for subject, value in own.items()
        }
    frame = pd.DataFrame(columns).rename_axis("Quantity")
    return Table("assumptions", frame, "What is assumed to be true in the simulated trials.")


def looks(found: Findings, units: str) -> Table:
    plan = found.plan
    rule = found.rule
    names = plan.columns.endpoints
    every = plan.rule == "all"
    frame = pd.DataFrame({"After": looks_in_words(plan, found.clusters, units)})
    frame.index = pd.Index(np.arange(len(frame)) + 1, name="Look")
    frame["Information"] = rule.columns.information
    dated = ["date"] if plan.looks_by in ("time", "events") else []
    for name in [*dated, "events", "people"] if found.follow_up else []:
        frame[f"Expected {name}"] = found.follow_up[name]
    frame["Success from"] = [protocol.bounds_text(row, names, "", every=every) for row in rule.success]
    if not np.isnan(rule.futility).all():
        frame["Futility below"] = [
            protocol.bounds_text(row, names, "", every=not every) for row in rule.futility
        ]
    caption = "The looks and their thresholds."
    if len(plan.columns.arms) == 1:
        frame["Chance of success"] = [
            found.characteristics[f"success at look {look}"] for look in frame.index
        ]
        caption += " Chances are those of stopping there, under the alternative."
    formats = {"Information": ".2f", "Chance of success": ".3f", "Expected date": ".3g"}
    return Table(
        "looks", frame, caption, formats | dict.fromkeys(["Expected events", "Expected people"], ",.0f")
    )


def priors(found: Findings) -> list[Table]:
    """For each endpoint whose priors are known."""
    tables = []
    for name, model in found.plan.models.items():
        if callable(model.engine):
            continue
        suffix = f" for {name}" if found.plan.joint else ""
        tables.append(Table(f"priors{suffix}", model_words.prior_table(model), f"The priors{suffix}."))
    return tables


def prior_sizes(found: Findings, units: str) -> list[Table]:
    """The effective sample size of each prior that has one to speak of."""
    sizes = {
        name: share * found.clusters for name, share in found.prior_shares.items() if share >= NOTABLE_SHARE
    }
    if not sizes:
        return []
    frame = pd.DataFrame({capitalized(units): sizes}).rename_axis("Coefficient")
    caption = (
        f"What the informative priors are worth: the {units} of a trial like this one that would say as much "
        "about each coefficient, by the expected local information ratio."
    )
    return [Table("prior sizes", frame, caption, {capitalized(units): ".1f"})]
