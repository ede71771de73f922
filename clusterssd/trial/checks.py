"""Whether a model can answer its question: an estimand that is defined, margins in range, no confounding."""

import re
from typing import TYPE_CHECKING

import numpy as np

from .._common import arguments, warn
from ..layouts import TIME_ON_TREATMENT, Batch
from .estimands import Coefficient

if TYPE_CHECKING:
    from .model import Model


def _treatment_is_time(model: "Model", population: Batch) -> bool:
    return (
        {"period", model.treatment} <= population.columns.keys()
        and "period" in model.formula.outline.fixed_columns
        and population.frame.groupby("period", observed=True)[model.treatment].nunique().max() == 1
    )


def check_estimand(model: "Model") -> None:
    if isinstance(model.estimand, Coefficient):
        return
    model.require_treatment("A `Marginal` estimand")
    at, terms = model.estimand.at or {}, model.formula.outline.term_columns
    free = [name for name in model.formula.columns if name != model.treatment]
    for name, value in at.items():
        if name not in free:
            raise ValueError(f"`at` cannot fix {name!r}. {arguments.suggestion(name, free)}")
        if name not in model.formula.levels:
            arguments.number(f"at[{name!r}]", value)
    for name in {"time", "period", TIME_ON_TREATMENT} - at.keys():
        if any(name in term and (model.treatment in term or name == TIME_ON_TREATMENT) for term in terms):
            raise ValueError(
                f"Treatment interacts with {name!r}, so the marginal effect depends on it. Say when, "
                f"as in `Marginal(at={{{name!r}: ...}})`, or use a `Coefficient`."
            )
    model.check_rows(model.setting(model.population, at), "`at`")
    _check_margins(model, model.estimand.contrast)


def check_confounding(model: "Model", population: Batch) -> None:
    fixed = model.formula.matrices(model.population).fixed
    contrast = model.weights if isinstance(model.estimand, Coefficient) else model.shares @ model.change
    # The data bear on a contrast only if it is a combination of rows that occur.
    scales = np.where(fixed.any(axis=0), np.abs(fixed).max(axis=0), 1)
    fixed, contrast = fixed / scales, contrast / scales
    unseen = contrast - fixed.T @ np.linalg.lstsq(fixed.T, contrast, rcond=1e-10)[0]
    if np.linalg.norm(unseen) > 1e-6 * np.linalg.norm(contrast):
        if _treatment_is_time(model, population):
            raise ValueError(
                "No period has both treated and control clusters, so treatment cannot be told from time. "
                "Give the sequences different times of switching."
            )
        warn(
            f"In this layout the {model.estimand} is confounded with other terms of `formula`, so only "
            "the priors tell them apart, however many clusters there are. Check the layout."
        )


def warn_of_surprises(model: "Model") -> None:
    fixed, outline = model.formula.matrices(model.population).fixed, model.formula.outline
    if np.abs(fixed @ np.linalg.lstsq(fixed, np.ones(len(fixed)))[0] - 1).max() > 1e-6:
        warn(
            f"{outline.text!r} has no intercept, so the analysis takes the control mean as known, at 0 "
            "on the link's scale, and power is overstated unless it is. Keep the intercept, or write "
            f"0 + C({model.treatment}) for a mean in each arm."
        )
    for name, used in outline.offsets.items() if model.link_name in ("log", "cloglog") else ():
        logged = re.search(r"log|(?<![a-z])ln", name, re.IGNORECASE)
        if (
            used
            and not logged
            and all((model.population[column] > 0).all() for column in used - model.formula.levels.keys())
        ):
            warn(
                f"Under the {model.link_name} link, {name} multiplies the rate by the exponential of its "
                f"value. If that is an exposure and not yet a log, write offset(log{name[6:]})."
            )


def _check_margins(model: "Model", contrast: str) -> None:
    least, most = model.family.support
    if contrast == "odds_ratio" and most != 1:
        raise ValueError(f"`contrast` cannot be 'odds_ratio' for a {model.family_name} outcome. Use 'ratio'.")
    low, high = (least - most, most - least) if contrast == "difference" else (0, np.inf)
    for name in ("lower", "upper"):
        margin = getattr(model.hypothesis, name)
        if np.isfinite(margin) and not low < margin < high:
            raise ValueError(
                f"`{name}` of `hypothesis` is {margin:g}, but the {model.estimand} lies strictly "
                f"between {low:g} and {high:g}. Give margins on the estimand's own scale, not as "
                "percentages or logs."
            )
