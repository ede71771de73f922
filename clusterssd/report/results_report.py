"""The report of an analysis: the result for a committee first, and the computation last."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version

import numpy as np
import pandas as pd
from scipy import special, stats

from .._common import Array
from .._common.words import capitalized, listed, rounded
from ..boundaries import to_z
from ..engines import Fit
from ..scenario import estimand_in_words, mean_in_words, parameter_in_words
from ..trial import Coefficient, Model
from . import model_words, results_figures
from .content import Block, Heading, Paragraph, Picture, Table
from .document import Report
from .implied_prior import prior_draws
from .results import Results

SUMMARIES = {"Median": 0.5, "2.5%": 0.025, "97.5%": 0.975}
CORRELATIONS = {
    "icc": "ICC",
    "latent_icc": "ICC on the latent scale",
    "frailty_sd": "SD of the clusters' log hazards",
    "cv": "Coefficient of variation between clusters",
    "cac": "Cluster autocorrelation",
    "iac": "Individual autocorrelation",
}
DIAGNOSTICS = {
    "ess": ("Effective sample size", ",.0f", ""),
    "pareto_k": ("Pareto k of the weights", ".2f", " (below 0.7 is good)"),
    "r_hat": ("Largest R-hat", ".3f", " (near 1 is good)"),
    "divergences": ("Divergent transitions", ",.0f", " (none is best)"),
}
#: The standard error of z = Φ⁻¹(probability) that the fast engines aim to stay under in an analysis.
FAST_ERROR = 0.015


def _estimate(median: float, low: float, high: float) -> str:
    """With the digits that the interval's width calls for."""
    if low > 0 and high > 3 * low:
        texts = [rounded(value) for value in (median, low, high)]
    else:
        decimals = max(0, 2 - math.floor(math.log10(high - low or 1)))
        texts = [f"{round(value, decimals) + 0.0:,.{decimals}f}" for value in (median, low, high)]
    return "{} (95% credible interval {} to {})".format(*texts)


def _probability(probability: float, threshold: float | None = None) -> tuple[str, str]:
    """It and the threshold, with the digits to show which is larger."""
    limit = 0.5 if threshold is None else threshold
    decimals = 4
    while decimals < 12 and (
        round(limit, decimals) in (0, 1)
        or (probability < limit and round(probability, decimals) == round(limit, decimals))
    ):
        decimals += 1
    step = 10.0**-decimals
    text = f"{np.clip(probability, step, 1 - step):.{decimals}f}"
    bound = "above " if probability > 1 - step else "below " if probability < step else ""
    return bound + text, f"{limit:.{decimals}f}".rstrip("0")


def _subject(model: Model) -> str:
    arms = f", {model.comparison.in_words(model.labels)}," if model.named_arms else ""
    return f"The {estimand_in_words(model)}{arms}"


def estimate_text(model: Model, fit: Fit, threshold: float | None = None) -> str:
    probability, limit = _probability(fit.probability, threshold)
    text = (
        f"{_subject(model)} is {_estimate(fit.median, *fit.interval())}. The probability that it is "
        f"{model.hypothesis} is {probability}"
    )
    if threshold is None:
        return f"{text}."
    return (
        f"{text}, which {'reaches' if fit.probability >= threshold else 'does not reach'} the threshold of "
        f"{limit}."
    )


def _summaries(draws: Mapping[str, Array]) -> pd.DataFrame:
    # A correlation has no value in a draw whose risk underflows.
    rows = {
        name: pd.Series(values.ravel()).quantile([*SUMMARIES.values()]).array
        for name, values in draws.items()
    }
    return pd.DataFrame(rows, index=[*SUMMARIES]).T


def _data_text(results: Results) -> str:
    arms = results.arms
    counted = [f"{arms.iloc[-1, 0]:,} {results.units}"]
    counted += [
        f"{arms[name].iloc[-1]:,} {name.lower()}"
        for name in ("People", "Observations")
        if name in arms.columns[1:]
    ]
    text = f"The analysis includes {listed(counted)}."
    left_out = int(results.left_out.to_numpy().sum())
    if not left_out:
        return f"{text} No row of the data was left out."
    text += f" It leaves out {left_out:,} {'row' if left_out == 1 else 'rows'} of the data"
    if results.lost_clusters:
        text += f", among them all the rows of {results.lost_clusters:,} more of the {results.units}"
    return f"{text}. Missing values were not imputed."


def _result_text(results: Results) -> str:
    model = results.comparison
    fit = results.fit
    sentences = [estimate_text(model, fit, results.threshold)]
    if results.threshold is not None:
        met = fit.probability >= results.threshold
        sentences.append(f"So the criterion for success is {'met' if met else 'not met'}.")
    sentences.append("The estimate is the posterior median, and the interval is equal-tailed.")
    if isinstance(model.estimand, Coefficient) and model.link_name in ("logit", "log"):
        ratios = np.exp(np.clip([fit.median, *fit.interval()], -700, 700))
        kind = (
            "odds" if model.link_name == "logit" else "hazard" if model.pieces else f"{mean_in_words(model)}s"
        )
        sentences.append(f"As a factor on the {kind} within a cluster, it is {_estimate(*ratios)}.")
    return " ".join(sentences)


def _clustering_text(results: Results) -> str:
    if not results.clustering:
        return "The ICC is not known, since the authors' function gives draws of the estimand alone."
    model = results.model
    name, draws = next(iter(results.clustering.items()))
    where = [f"{column} {value}" for column, value in model.start.items()]
    if len(results.arms) > 1:
        where.insert(0, f"the {results.clustered_arm} arm")
    text = f"The {CORRELATIONS[name]}" + (
        " on the outcome's scale" if "latent_icc" in [*results.clustering][1:] else ""
    )
    if model.is_split:
        text += " on the latent scale"
    if model.exposures and name == "icc":
        text += " of one unit of exposure"
    text += f", for {listed(where)}," if where else ""
    return f"{text} is {_estimate(*_summaries({name: draws}).iloc[0])}."


def _is_too_close(results: Results) -> bool:
    """Whether the threshold is within three standard errors of computation of the probability."""
    if results.threshold is None:
        return False
    fit = results.fit
    z = special.ndtri(results.threshold)
    error = FAST_ERROR
    if fit.sampled:
        effective = fit.diagnostics.get("ess", fit.sampled.estimands[results.place].size)
        error = np.sqrt(results.threshold * (1 - results.threshold) / effective) / stats.norm.pdf(z)
    return bool(abs(to_z(np.array(fit.logit)) - z) < 3 * error)


def _cautions(results: Results) -> list[str]:
    found = [
        text.replace("`data`", "the data").replace("`formula`", "the formula") for text in results.cautions
    ]
    found = [capitalized(text.replace("`", "")) for text in found]
    if _is_too_close(results):
        found.append(
            "The probability is so near the threshold that the error of computation could decide it."
        )
    if results.has_looks:
        found.append(
            "The trial has interim analyses. This is one analysis of all the rows given, and its estimate "
            "and interval make no allowance for stopping."
        )
    return found


def _estimates(results: Results) -> Table:
    rows = {}
    for comparison, fit in zip(results.model.comparisons, results.fits, strict=True):
        row: dict[str, float | str] = dict(zip(SUMMARIES, (fit.median, *fit.interval()), strict=True))
        row["Probability of H1"] = fit.probability
        if results.threshold is not None:
            row["Threshold"] = "reached" if fit.probability >= results.threshold else "not reached"
        name = (
            comparison.comparison.in_words(comparison.labels)
            if comparison.named_arms
            else results.model.outcome
        )
        rows[f"{comparison.arm}: {name}" if comparison.stated else name] = row
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis(
        "Comparison" if results.model.named_arms else "Outcome"
    )
    caption = f"The {estimand_in_words(results.model)}, with its 95% credible interval."
    return Table("estimates", frame, caption, {"Probability of H1": ".4f"})


def _posterior_picture(results: Results) -> Picture:
    draws = results.draws.estimands[results.place].ravel()
    caption = "The estimand's posterior, with the part in H1 shaded"
    if prior_draws(results.comparison) is not None:
        caption += ", beside the prior that the model implies for it. A wide prior lies along the bottom"
    return Picture.drawn(
        f"{caption}.", partial(results_figures.posterior, results.comparison, results.fit, draws)
    )


def _data(results: Results) -> list[Block]:
    model = results.model
    arms = results.arms
    caption = "What was analysed, and the outcome with no adjustment."
    if len(arms) > 1 and arms.iloc[:-1, 0].sum() > arms.iloc[-1, 0]:
        caption += f" Some {results.units} are in more than one arm, and count in each."
    formats = {str(name): "," for name in arms.select_dtypes("integer")}
    blocks: list[Block] = [Heading("The data"), Table("arms", arms, caption, formats)]
    if len(results.left_out):
        blocks.append(Table("left out", results.left_out, "The rows left out, each under its first reason."))
    mean = mean_in_words(model)
    outcome = f"{mean.capitalize()} of {model.outcome}"
    caption = (
        f"The observed {mean} in each of the {results.units}. A point's area shows how much data it has."
    )
    if results.clusters["cluster"].duplicated().any():
        caption += " Lines join the points of each."
    return [*blocks, Picture.drawn(caption, partial(results_figures.clusters, results.clusters, outcome))]


def _parameters(results: Results) -> list[Block]:
    values = results.draws.parameters
    if values is None:
        return []
    correlations = _summaries({CORRELATIONS[name]: draws for name, draws in results.clustering.items()})
    names = [
        capitalized(parameter_in_words(name).removeprefix("the ")) for name in results.model.parameter_names
    ]
    parameters = _summaries(dict(zip(names, np.moveaxis(values, 2, 0), strict=True)))
    formats = dict.fromkeys(SUMMARIES, ".3g")
    return [
        Heading("Clustering and the other parameters"),
        Table(
            "clustering",
            correlations.rename_axis("Measure"),
            "How alike the outcomes in a cluster are.",
            formats,
        ),
        Table("parameters", parameters.rename_axis("Parameter"), "The model's parameters, on its own scale."),
    ]


def _diagnostics(results: Results) -> Table:
    fit = results.fit
    rows = {"Method": model_words.METHODS[fit.engine]}
    for key, value in fit.diagnostics.items():
        name, form, guide = DIAGNOSTICS[key]
        rows[name] = f"{value:{form}}{guide}" if np.isfinite(value) else "too even to measure"
    draws = results.draws.estimands[results.place]
    inside = int((results.model.hypothesis.depth(draws) > 0).sum())
    rows["Draws in H1"] = f"{inside:,} of {draws.size:,}, a share of {inside / draws.size:.4f}"
    if not fit.sampled:
        rows["Draws in H1"] += ". They were sampled apart from the probability, so they check it"
    rows["Seed"] = str(results.seed)
    packages = [
        "clusterssd",
        *(["bambi", "pymc", "nutpie"] if fit.engine == "bambi" else []),
        "numpy",
        "scipy",
    ]
    rows["Software"] = ", ".join(f"{name} {version(name)}" for name in packages)
    return Table.of_rows("diagnostics", rows, "Diagnostics.")


def _paragraphs(texts: Sequence[str]) -> list[Block]:
    return [Paragraph(text) for text in texts if text]


def report_of(results: Results) -> Report:
    model = results.model
    units = results.units
    cautions = _cautions(results)
    headline = estimate_text(results.comparison, results.fit, results.threshold)
    findings = [_data_text(results), _result_text(results), _clustering_text(results)]
    methods = [
        model_words.estimand_text(model, units),
        f"{model_words.model_text(model)} {model_words.categories_text(model)}".strip(),
        model_words.implied_prior_text(results.comparison),
    ]
    blocks: list[Block] = [
        *([Heading("Cautions"), *_paragraphs(cautions)] if cautions else []),
        Heading("Results"),
        *_paragraphs(findings),
        _estimates(results),
        _posterior_picture(results),
        *_data(results),
        *_parameters(results),
        Heading("Methods"),
        *_paragraphs(methods),
        Heading("Computation"),
        Paragraph(model_words.computation_text(model, units)),
        _diagnostics(results),
    ]
    return Report(
        "Analysis report", headline, [text for text in (*findings, *cautions, *methods) if text], blocks
    )
