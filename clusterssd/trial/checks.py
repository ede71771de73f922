"""Whether a model can answer its question from some rows: a layout's, a generator's or a user's data.

`Trial`, `simulate` and `analyze` all call these, so that none has an error or a warning that the others lack.
"""

import re
from dataclasses import asdict

import numpy as np
import pandas as pd

from .._common import arguments, warn
from ..layouts import PERIOD, TIME, TIME_ON_TREATMENT, Population
from .estimands import Coefficient
from .model import Model
from .outcomes import row_label


def check_model(model: Model, population: Population) -> None:
    """All that can be told from a layout's `population`."""
    rows = model.formula.conform(population.frame)[model.formula.columns]
    check_rows(model, rows, "The layout")
    check_terms(model, rows)
    if _treatment_is_time(model, population) and model.confounded:
        raise ValueError(f"{_TREATMENT_IS_TIME}. Give the sequences different times of switching.")
    warn_if_confounded(model, population, "this layout")


def check_terms(model: Model, rows: pd.DataFrame) -> None:
    """What does not depend on how the `rows` were allocated."""
    _check_estimand(model)
    _warn_of_no_intercept(model, rows)
    _warn_of_unlogged_exposure(model)
    if not model.has_own_engine and (doubt := model.doubtful_prior):
        warn(f"{doubt}.")


def require_treatment(model: Model, needed_by: str) -> None:
    columns = model.outline.fixed_columns
    if not model.treatment_columns & columns:
        raise ValueError(
            f"{needed_by} needs the treatment term {model.treatment!r} in `formula`. Add it, or name "
            f"the column with `treatment=`. {arguments.suggestion(model.treatment, sorted(columns))}"
        )


def check_rows(model: Model, frame: pd.DataFrame, source: str, *, indexed: bool = False) -> None:
    """Refuse predictors that the model cannot take. An `indexed` frame has the user's own row labels."""
    if model.treatment in frame and not set(frame[model.treatment].unique()) <= set(model.labels):
        found = sorted(set(frame[model.treatment]))[:5]
        raise ValueError(
            f"{source} must code {model.treatment!r} as 0 and 1, not {found}. "
            "For named arms, give a built-in layout its `arms`."
        )
    matrices = model.formula.matrices(frame)
    finite = np.isfinite(np.column_stack([matrices.fixed, matrices.random, matrices.offset])).all(axis=1)
    if not finite.all():
        raise ValueError(
            f"{source} gives a term of {model.outline.text!r} a value that is not finite"
            f"{row_label(frame, ~finite, indexed)}. Check that anything inside log() is positive."
        )
    if (wrong := (matrices.trials < 1) | (matrices.trials % 1 != 0)).any():
        raise ValueError(
            f"{source} must give {model.outline.trials!r} positive whole numbers, not "
            f"{matrices.trials[wrong][0]:g}{row_label(frame, wrong, indexed)}."
        )


_TREATMENT_IS_TIME = "No period has both treated and control clusters, so treatment cannot be told from time"


def _treatment_is_time(model: Model, population: Population) -> bool:
    frame = population.frame
    return (
        PERIOD in model.roles
        and model.treatment in frame
        and PERIOD in model.outline.fixed_columns
        and frame.groupby(PERIOD, observed=True)[model.treatment].nunique().max() == 1
    )


def warn_if_confounded(model: Model, population: Population, source: str) -> None:
    """Warn if only the priors speak of an estimand. The model must be `among` this population."""
    confounded = model.confounded
    if not confounded:
        return
    present = set(population.frame.get(model.treatment, model.labels))
    absent = [arm for arm in model.labels if arm not in present]
    if len(present) == 1:
        cause = f"There is only one arm in {model.treatment!r}."
    elif absent:
        cause = f"There is no row of arm {absent[0]!r}."
    elif _treatment_is_time(model, population):
        cause = f"{_TREATMENT_IS_TIME}."
    else:
        cause = "Look for a level that never occurs, or for a column that follows from the treatment."
    arms = f" of {'' if model.stated else 'arm '}{confounded[0].name!r}" if len(model.labels) > 2 else ""
    warn(
        f"In {source} the {model.estimand}{arms} is confounded with other terms of `formula`, so it rests on "
        f"the priors alone. {cause}"
    )


def _check_estimand(model: Model) -> None:
    if isinstance(model.estimand, Coefficient):
        if model.link_name in ("log", "logit") and model.hypothesis.margins == [1]:
            warn(
                f"H1's margin is 1, but the {model.estimand} is the log of a ratio, so that is a ratio of "
                "2.72. For no effect, give 0."
            )
        return
    require_treatment(model, "A `Marginal` estimand")
    model.outcome.check_estimand()
    at = model.held
    terms = model.outline.term_columns
    free = [name for name in model.formula.columns if name != model.treatment]
    arguments.known(at, free, "`at` cannot fix")
    for name, value in at.items():
        if name not in model.formula.levels:
            arguments.number(f"at[{name!r}]", value)
    for name in {*model.roles.among(TIME, PERIOD, TIME_ON_TREATMENT)} - at.keys():
        if any(name in term and (model.treatment in term or name == TIME_ON_TREATMENT) for term in terms):
            raise ValueError(
                f"Treatment interacts with {name!r}, so the marginal effect depends on it. Say when, "
                f"as in `Marginal(at={{{name!r}: ...}})`, or use a `Coefficient`."
            )
    check_rows(model, model.setting(model.population, at), "`at`")
    _check_margins(model)


def _check_margins(model: Model) -> None:
    least, most = model.outcome.means
    low, high = (0, np.inf) if model.is_ratio else (least - most, most - least)
    for name, margin in asdict(model.hypothesis).items():
        if np.isfinite(margin) and not low < margin < high:
            raise ValueError(
                f"`{name}` of `hypothesis` is {margin:g}, but the {model.estimand} lies strictly "
                f"between {low:g} and {high:g}. Give margins on the estimand's own scale, not as "
                "percentages or logs."
            )


def _warn_of_no_intercept(model: Model, rows: pd.DataFrame) -> None:
    if "Intercept" in model.coefficient_names or model.outcome.thresholds:
        return
    fixed = model.formula.matrices(rows).fixed
    if np.abs(fixed @ np.linalg.lstsq(fixed, np.ones(len(fixed)))[0] - 1).max() > 1e-6:
        warn(
            f"{model.outline.text!r} has no intercept, so the analysis takes the control mean as "
            "known, at 0 on the link's scale, and power is overstated unless it is. Keep the intercept, or "
            f"write 0 + C({model.treatment}) for a mean in each arm."
        )


def _warn_of_unlogged_exposure(model: Model) -> None:
    if model.link_name not in ("log", "cloglog"):
        return
    for name, used in model.outline.offsets.items():
        logged = re.search(r"log|(?<![a-z])ln", name, re.IGNORECASE)
        numeric = used - model.formula.levels.keys()
        if used and not logged and all((model.population[column] > 0).all() for column in numeric):
            warn(
                f"Under the {model.link_name} link, {name} multiplies the rate by the exponential of its "
                f"value. If that is an exposure and not yet a log, write offset(log{name[6:]})."
            )
