"""An analysis report's decision and, for a monitoring committee, its boundaries and the trial's progress."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from .._common import Names
from .._common.words import capitalized, joined, listed, percent
from ..boundaries import digits
from ..posterior import Decision, by_arm
from . import results_figures
from .content import Block, Heading, Paragraph, Picture, Table
from .effect_words import Effect

#: A look is about as planned while it has between these percentages of what it should.
AS_PLANNED = (80, 125)
SHARE = "So far (% of planned)"


def probability_in_words(threshold: float | None, probability: float) -> str:
    """With the digits to show whether it reaches the threshold."""
    limit = threshold or 0.5
    decimals = 4
    while decimals < 12 and (
        round(limit, decimals) in (0, 1)
        or (probability != limit and round(probability, decimals) == round(limit, decimals))
    ):
        decimals += 1
    step = 10.0**-decimals
    bound = "above " if probability > 1 - step else "below " if probability < step else ""
    return f"{bound}{np.clip(probability, step, 1 - step):.{decimals}f}"


def decision_text(decision: Decision, place: int, effect: Effect) -> str:
    columns = decision.endpoints.columns
    claim = effect.claim or "success"
    scopes = [f"at look {decision.look + 1} of {decision.looks}, "] if decision.is_named else []
    if len(columns.endpoints) > 1:
        claim = "success"
        needed = "all must succeed" if columns.rule == "all" else "one success is enough"
        scopes.append(f"by the endpoints together, of which {needed}, ")
    verdict = decision.verdict(place)
    text = {
        "success": f"the criterion for {claim} is met",
        "no success": f"the criterion for {claim} is not met",
        "not yet open": "there is no decision, since this comparison was planned to open later",
    }.get(verdict, f"the decision{' for this comparison' if columns.has_arms else ''} is to {verdict}")
    earlier = "That supposes no stop at an earlier look." if decision.is_named and decision.look else ""
    untested = [
        f"At this look, {effect.names(name)} has no boundary for success."
        for name in decision.endpoints.posteriors
        if decision.threshold(name) is None
    ]
    return joined(capitalized(f"{''.join(scopes) or 'so '}{text}."), *untested, earlier)


def progress(decision: Decision, names: Names) -> pd.DataFrame | None:
    """The data that were analysed, against those that the design has at this look if nothing stops."""
    if not (decision.planned and decision.is_named):
        return None
    # Looks by events count the first endpoint's.
    first, *_ = decision.endpoints.posteriors.values()
    planned = {noun: amounts[decision.look] for noun, amounts in decision.planned.amounts.items()}
    found = by_arm(first, clusters_are_people=names.are_people).iloc[-1].to_dict()
    found.setdefault("visits" if "visits" in planned else "people", found.get("observations"))
    table = pd.DataFrame({"So far": found, "Planned": planned}, list(planned), dtype=float).dropna()
    table[SHARE] = 100 * table["So far"] / table["Planned"]
    nouns = {"clusters": names.units, "person-time": names.person_time}
    return table.rename(nouns).rename(capitalized).rename_axis("Counted")


def progress_cautions(table: pd.DataFrame | None) -> list[str]:
    if table is None or table[SHARE].between(*AS_PLANNED).all():
        return []
    shares = listed(f"{share:.0f}% of the {str(noun).lower()}" for noun, share in table[SHARE].items())
    return [
        f"The analysis has {shares} planned for this look, before any losses. The design's error rates are "
        "for looks that come as planned."
    ]


def monitoring(decision: Decision, endpoint: str, place: int, table: pd.DataFrame | None) -> Iterator[Block]:
    if not decision.is_named:
        return
    yield Heading("Monitoring")
    if table is not None:
        caption = "The data analysed so far, and those planned for this look before any losses or stops."
        yield Table("progress", table, caption, {SHARE: ".0f"})
    elif not decision.is_last:
        share = percent(decision.endpoints.columns.looks[decision.look])
        whole = decision.endpoints.looks.whole
        yield Paragraph(f"Look {decision.look + 1} was planned for {share} of {whole}.")
    if decision.rule is None:
        return
    looks = pd.RangeIndex(1, decision.looks + 1, name="Look")
    logits = pd.DataFrame(decision.bounds(endpoint).T, looks, ["Success at or above", "Futility below"])
    logits.loc[decision.look + 1, "This analysis"] = decision.endpoints.posteriors[endpoint].fits[place].logit
    caption = "The probability of H1, and its boundaries at each look."
    formats = {"This analysis": partial(probability_in_words, decision.threshold(endpoint))}
    yield Table("boundaries", special.expit(logits), caption, formats, digits)
    yield Picture.drawn(
        "This analysis, set against the boundaries.", partial(results_figures.boundaries, logits)
    )
