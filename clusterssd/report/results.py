"""The report of an analysis: the result for a committee first, and the computation last."""

import re
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from .._common import Array, Names
from .._common.words import capitalized, joined, listed, percent, rounded
from ..boundaries import digits
from ..engines import Fit
from ..posterior import Decision, Posterior
from . import model_words, results_figures
from .content import Block, Heading, Picture, Table, section, to_show
from .document import Report
from .effect_words import Effect, arms_in_words
from .layout_words import design_name
from .monitoring import decision_text, monitoring, probability_in_words, progress, progress_cautions
from .protocol import versions
from .results_data import Account
from .sections import read_sections, under_headings

CORRELATIONS = {
    "icc": "ICC",
    "latent_icc": "ICC on the latent scale",
    "frailty_sd": "SD of the clusters' log hazards",
    "cv": "Coefficient of variation between clusters",
    "cac": "Cluster autocorrelation",
    "iac": "Individual autocorrelation",
}
PROBABILITY = "Probability of H1"
DIAGNOSTICS = {
    "ess": ("Effective sample size", "{:,.0f}"),
    "pareto_k": ("Pareto k of the weights", "{:.2f} (below 0.7 is good)"),
    "r_hat": ("Largest R-hat", "{:.3f} (near 1 is good)"),
    "divergences": ("Divergent transitions", "{:,.0f} (none is best)"),
}


def _estimate(level: float, values: Array) -> str:
    """A median and its interval, with the digits that the interval's width calls for."""
    _, low, high = values
    is_skewed = low > 0 and 3 * low < high and (high > 1 or high < 0.01)
    median, low, high = (rounded(each) if is_skewed else format(each, to_show(high - low)) for each in values)
    return f"{median} ({percent(level)} credible interval {low} to {high})"


def estimate_text(effect: Effect, fit: Fit, threshold: float | None = None, level: float = 0.95) -> str:
    estimate = _estimate(level, effect.shown([fit.median, *fit.interval(level)]))
    text = (
        f"The {effect.of_outcome}, {effect.arms}, "
        f"is {estimate}. The probability that it is {effect.hypothesis} is "
        f"{probability_in_words(threshold, fit.probability)}"
    )
    if threshold is None:
        return f"{text}."
    # The protocol's digits are rounded up, and serve unless that takes them past the probability.
    limit = (
        f"{threshold:.12g}" if threshold <= fit.probability < float(digits(threshold)) else digits(threshold)
    )
    verb = "reaches" if fit.probability >= threshold else "does not reach"
    return f"{text}, which {verb} the threshold of {limit}."


def _points(level: float) -> dict[str, float]:
    """The probabilities below a median and its interval's ends, by their headings."""
    return {"Median": 0.5} | {percent(share): share for share in ((1 - level) / 2, (1 + level) / 2)}


def _summaries(
    name: str, draws: Mapping[str, Array], label: Callable[[str], str], level: float, caption: str
) -> Table:
    # A correlation has no value in a draw whose risk underflows, and pandas leaves those out.
    columns = pd.DataFrame({key: values.ravel() for key, values in draws.items()})
    frame = pd.DataFrame({point: columns.quantile(share) for point, share in _points(level).items()})
    widths = frame.max(axis=1) - frame.min(axis=1)
    return Table(
        name, frame.rename(label).rename_axis("Parameter"), caption, form=to_show(widths[widths > 0].min())
    )


def _as_prose(warning: str, names: Names) -> str:
    text = re.sub("`(data|formula)`", r"the \1", warning).replace("`", "")
    return capitalized(re.sub("[Cc]olumn '([^']+)'", lambda found: names.column(found[1]), text))


def _cautions(decision: Decision, endpoint: str, place: int, names: Names) -> list[str]:
    """Those of all the endpoints, since they are decided together."""
    found = []
    for name, posterior in decision.endpoints.posteriors.items():
        own = [_as_prose(text, names) for text in posterior.observed.cautions]
        bounds = special.expit(decision.bounds(name)[:, decision.look]) if decision.rule else []
        if any(posterior.is_too_close(place, bound) for bound in bounds):
            own.append(
                "The probability is so near the threshold that the error of computation could decide it."
            )
        found += own if name == endpoint else [f"For {names(name)}: {text}" for text in own]
    if decision.looks > 1:
        found.append(
            "The trial has interim analyses, and the estimate and interval make no allowance for stopping."
        )
    return found


def _estimates(name: str, decision: Decision, endpoint: str, level: float, names: Names) -> Table:
    """Its numbers are the estimand's own, and are written on the scale that is shown."""
    posterior = decision.endpoints.posteriors[endpoint]
    model = posterior.model
    effect = Effect(model, names)
    index = pd.Index([arms_in_words(each, names) for each in model.estimands], name="Comparison")
    frame = pd.DataFrame(
        [(fit.median, *fit.interval(level)) for fit in posterior.fits], index, [*_points(level)]
    )
    # A ratio's lower end needs decimals, however far the upper is.
    style = to_show(np.ptp(effect.shown(frame), axis=1).min(initial=1))
    threshold = decision.threshold(endpoint)
    frame[PROBABILITY] = [fit.probability for fit in posterior.fits]
    if threshold:
        frame["Threshold"] = np.where(frame[PROBABILITY] >= threshold, "reached", "not reached")
    if decision.rule and decision.goes_beyond_threshold:
        heading = "Decision by all the endpoints" if len(decision.endpoints.posteriors) > 1 else "Decision"
        frame[heading] = list(map(decision.verdict, range(len(frame))))
    caption = (
        f"The {effect.of_outcome}: its posterior median and equal-tailed "
        f"{percent(level)} credible interval. H1 is that it is {effect.hypothesis}."
    )
    formats = {PROBABILITY: partial(probability_in_words, threshold)}
    return Table(name, frame, caption, formats, lambda value: format(effect.shown(value), style))


def _parameters(posterior: Posterior, level: float, names: Names) -> list[Block]:
    if not posterior.parameters:
        return []
    model = posterior.model
    where = [f"under {names(model.arm_names[posterior.clustered_arm])}"]
    where += [f"at {names(column)} {value}" for column, value in model.start.items()]
    where += ["for one unit of exposure"] if model.exposures else []
    caption = (
        f"How alike a cluster's outcomes are. The {model.outcome.icc_in_words} is given {listed(where)}."
    )
    return [
        Heading("Clustering and the other parameters"),
        _summaries("clustering", posterior.clustering, CORRELATIONS.__getitem__, level, caption),
        _summaries(
            "parameters",
            posterior.parameters,
            lambda name: model_words.as_heading(model_words.parameter_in_words(model, name, names)),
            level,
            "The model's parameters, on its own scale.",
        ),
    ]


def _diagnostics(posterior: Posterior, fit: Fit, draws: Array) -> Table:
    rows = {"Method": model_words.METHODS[fit.engine]}
    for key, value in fit.diagnostics.items():
        name, form = DIAGNOSTICS[key]
        rows[name] = form.format(value) if np.isfinite(value) else "too even to measure"
    inside = posterior.model.hypothesis.depth(draws) > 0
    rows["Draws in H1"] = f"{inside.sum():,} of {inside.size:,}, a share of {inside.mean():.4f}"
    if not fit.sampled:
        rows["Draws in H1"] += ". They were sampled apart from the probability, so they check it"
    rows["Seed"] = str(posterior.seed)
    rows["Software"] = versions("bambi", "pymc", "nutpie") if fit.engine == "bambi" else versions()
    return Table.of_rows("diagnostics", rows, "Diagnostics.")


def results_report(
    decision: Decision,
    endpoint: str,
    place: int,
    level: float,
    population: str | None,
    names: Names,
    title: str | None,
    sections: object,
) -> Report:
    """It is about this `endpoint`, in the comparison at this `place`."""
    own = read_sections(sections)
    posteriors = decision.endpoints.posteriors
    posterior = posteriors[endpoint]
    model = posterior.model
    effect = Effect(model.only([place + 1]), names)
    fit = posterior.fits[place]
    estimate = estimate_text(effect, fit, decision.threshold(endpoint), level)
    verdict = decision_text(decision, place, effect) if decision.rule else ""
    draws = posterior.draws.estimands[place].ravel()
    account = Account(posterior, names)
    so_far = progress(decision, names)
    cautions = [*_cautions(decision, endpoint, place, names), *account.cautions, *progress_cautions(so_far)]
    findings = [account.text(population), joined(estimate, verdict)]
    if not posterior.clustering:
        findings.append(
            "The ICC is not known, since the authors' function gives draws of the estimand alone."
        )
    methods = model_words.methods(model, names, population="")
    if posterior.layout:
        methods.insert(0, f"This was planned as {design_name(posterior.layout, model, names)}.")
    caption = f"The posterior of the {effect.name}, shaded where it is {effect.hypothesis}."
    blocks = [
        *section("Cautions", cautions),
        *section("Results", findings),
        _estimates("estimates", decision, endpoint, level, names),
        *(
            _estimates(f"endpoint {name}", decision, name, level, names)
            for name in posteriors
            if name != endpoint
        ),
        *monitoring(decision, endpoint, place, so_far),
        Picture.drawn(caption, partial(results_figures.posterior, effect, fit, draws, level)),
        *account.blocks(),
        *_parameters(posterior, level, names),
        *section("Methods", methods),
        *under_headings(own),
        *section("Computation", [model_words.computation_text(model, names)], "verbatim"),
        _diagnostics(posterior, fit, draws),
    ]
    headline = joined(estimate, verdict) if decision.goes_beyond_threshold else estimate
    if posterior.observed.cautions:
        headline += " See the cautions."
    return Report.dated("Analysis report", title, headline, findings + cautions + methods, blocks)
