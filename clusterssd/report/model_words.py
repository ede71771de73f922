"""An analysis model in words: its estimand, terms, categories and priors."""

import numpy as np
import pandas as pd

from .._common import Names
from .._common.words import capitalized, joined, listed, number, percent, rounded
from ..engines import in_logs, working_scale
from ..posterior import prior_draws
from ..trial import KINDS, THRESHOLD, Model, Prior
from .effect_words import Effect, mean_in_words
from .variable_words import percentiles

AVERAGES = {
    "bootstrap": "the trial's own {units}, with Bayesian bootstrap weights that the arms share",
    "bootstrap_per_arm": "the trial's own {units}, with separate Bayesian bootstrap weights for each arm",
    "model": "the fitted normal distribution of the cluster effects",
}
WEIGHTS = {
    "cluster": "{units} count equally, whatever their size",
    "person": "people count equally, so that {units} count by their size",
}
METHODS = {
    "grid": "numerical integration on a grid",
    "importance": "importance sampling, with the cluster effects integrated out",
    "bambi": "Markov chain Monte Carlo (NUTS, through Bambi)",
    "function": "the authors' own function, whose convergence the package cannot check",
}
#: The regression of one of these families is called after its link, and that of any other after itself.
CALLED_BY_LINK = ("bernoulli", "binomial", "gaussian")
REGRESSIONS = {
    "logit": "logistic",
    "cloglog": "complementary log-log",
    "identity": "linear",
    "poisson": "Poisson",
    "negativebinomial": "negative binomial",
    "hazard": "proportional hazards",
    "cumulative": "proportional odds",
}
#: By family or else by link.
SCALES = {
    "hazard": "log hazard",
    "identity": "outcome's own",
    "logit": "log odds",
    "cloglog": "complementary log-log",
}
OWN_PARAMETERS = {
    "Intercept": "the intercept",
    THRESHOLD: "the cut points",
    "sigma": "the residual SD",
    "alpha": "the shape parameter",
}

#: By PyMC's names.
DISTRIBUTIONS = {
    "Normal": "normal",
    "HalfNormal": "half-normal",
    "TruncatedNormal": "truncated normal",
    "LogNormal": "log-normal",
    "StudentT": "Student t",
    "HalfStudentT": "half-t",
    "Cauchy": "Cauchy",
    "HalfCauchy": "half-Cauchy",
    "Logistic": "logistic",
    "Laplace": "Laplace",
    "Uniform": "uniform",
    "Exponential": "exponential",
    "Gamma": "gamma",
    "InverseGamma": "inverse gamma",
    "Flat": "flat",
    "HalfFlat": "flat above 0",
}
#: The arguments that `ARGUMENTS` would misname.
OWN_ARGUMENTS = {
    "Normal": {"mu": "mean", "sigma": "SD"},
    "LogNormal": {"mu": "log-scale mean", "sigma": "log-scale SD"},
    "Cauchy": {"alpha": "location"},
    "Exponential": {"lam": "rate"},
    "Gamma": {"beta": "rate", "mu": "mean", "sigma": "SD"},
    "InverseGamma": {"mu": "mean", "sigma": "SD"},
}
ARGUMENTS = {
    **dict.fromkeys(("sigma", "beta", "b", "s", "scale"), "scale"),
    "tau": "precision",
    "lam": "precision",
    "mu": "location",
    "alpha": "shape",
    "nu": "degrees of freedom",
    "lower": "lower limit",
    "upper": "upper limit",
}


def _random_effects(model: Model, term: str, names: Names) -> str:
    varied, factor = term.split("|")
    kind = "intercepts" if varied == "1" else f"slopes of {names.term(varied)}"
    nested = [f"{names.each(column)} in " for column in factor.split(":") if column != model.cluster]
    whole = names.each(model.cluster) if model.cluster in names.labels else f"the {names.units}"
    return f"random {kind} for {''.join(nested)}{whole}"


def as_heading(subject: str) -> str:
    return capitalized(subject.removeprefix("the "))


def parameter_in_words(model: Model, name: str, names: Names) -> str:
    if name.startswith(f"{THRESHOLD}["):
        return f"cut point {name.removeprefix(THRESHOLD).strip('[]')}"
    if "|" in name:
        return f"the SD of the {_random_effects(model, name.removesuffix('_sigma'), names)}"
    several = any(term.name == name and term.labels[1:] for term in model.formula.fixed)
    return OWN_PARAMETERS.get(name, f"{'each' if several else 'the'} coefficient of {names.term(name)}")


def _argument(value: float | tuple[float, ...] | Prior) -> str:
    if isinstance(value, tuple):
        return f"{listed(map(number, value))}{' in turn' if len(value) > 1 else ''}"
    return f"({prior_in_words(value)})" if isinstance(value, Prior) else number(value)


def prior_in_words(prior: Prior) -> str:
    if prior.name == "NormalMixture" and prior.tabulated:
        parts = (f"{percent(weight)} {prior_in_words(part)}" for weight, part in prior.parts)
        return f"a mixture of {listed(parts, 'plus')}"
    if prior.name not in DISTRIBUTIONS:
        return str(prior)
    name = DISTRIBUTIONS[prior.name]
    names = ARGUMENTS | OWN_ARGUMENTS.get(prior.name, {})
    # Defaults are stated too, unless the prior is given in another parameterization.
    defaults = KINDS[prior.name].defaults
    given = {**defaults, **prior.args} if prior.args.keys() <= defaults.keys() else prior.args
    stated = [f"{names[k]} {_argument(v)}" for k, v in given.items() if k in names and v is not None]
    return f"{name} with {listed(stated)}" if stated else name


def priors(model: Model, names: Names) -> pd.DataFrame:
    """By parameter, in words and as Bambi takes them. The words for a random effect are of its SD's prior."""
    rows = [
        (
            parameter_in_words(model, key, names),
            prior_in_words(prior.of_sd if "|" in key else prior),
            f"{key}: {prior}",
        )
        for key, prior in model.priors.items()
    ]
    return pd.DataFrame(rows, columns=["Parameter", "Prior", "In Bambi"]).set_index("Parameter")


def methods(model: Model, names: Names, population: str = ", by intention to treat") -> list[str]:
    """The paragraphs that a protocol and an analysis's report share: the estimand, and then the model."""
    effect = Effect(model, names)
    meaning = f"conditional on the random effects of the {names.units}"
    if not model.is_conditional:
        compared = model.outcome.contrasted or mean_in_words(model)
        meaning = (
            f"marginal: it contrasts the {compared} if everyone is assigned "
            "to one arm with that if everyone is assigned to another, and "
            f"{WEIGHTS[model.estimand.per].format(units=names.units)}"
        )
    estimand = (
        f"The estimand is the {effect.of_outcome}{population}, and compares "
        f"{effect.arms}. It is {meaning}. The hypothesis to be shown, H1, is that the {effect.name} is "
        f"{effect.hypothesis}{effect.claim and f' ({effect.claim})'}."
    )
    return [estimand, model_text(model, names)]


def model_text(model: Model, names: Names) -> str:
    """The likelihood, and the priors with what they imply, unless they are inside an engine's function."""
    formula = model.formula
    called = model.link_name if model.family_name in CALLED_BY_LINK else model.family_name
    kind = REGRESSIONS.get(called, called)
    fixed = [names.term(term.name) for term in formula.fixed if term.name not in ("Intercept", THRESHOLD)]
    extras = [f"normal {_random_effects(model, term.name, names)}" for term in formula.random]
    extras += [
        f"an offset of {names.term(text.removeprefix('offset(')[:-1])}" for text in formula.outline.offsets
    ]
    noun = "fixed effects" if len(fixed) > 1 else "a fixed effect"
    effects = f"{noun} of {listed(fixed)}" if fixed else "an intercept alone"
    regression = joined(
        f"mixed {kind} regression for {model.outcome.in_words(names)}, with {effects}.",
        f"It has {listed(extras)}.",
        model.outcome.shape_in_words(names),
    )
    if model.has_own_engine:
        return f"The analysis is the authors' own function. The trial's data are described by a {regression}"
    scale = SCALES.get(model.family_name, SCALES.get(model.link_name, model.link_name))
    sharing = priors(model, names).groupby("Prior", sort=False)
    stated = "; ".join(f"for {listed(rows.index)}, {prior}" for prior, rows in sharing)
    implied = implied_prior_text(model, names)
    return (
        f"The analysis is a Bayesian {regression} Its effects are on the {scale} scale. "
        f"The priors are: {stated}. {implied}"
    )


def _ratio(log: float) -> str:
    if abs(log) > np.log(1000):
        # Beyond these, the size of a ratio means nothing to a reader.
        return "over 1,000" if log > 0 else "under 0.001"
    return rounded(np.exp(log), 2)


def implied_prior_text(model: Model, names: Names) -> str:
    draws = prior_draws(model)
    if draws is None:
        return "The estimand's own prior cannot be computed, since these priors are improper or too wide."
    effect = Effect(model, names)
    sentences = []
    for comparison, own in zip(model.estimands, draws.T, strict=True):
        points = percentiles(working_scale(model, own)[0])
        # A median that is within the draws' error of no effect is none.
        points[np.abs(points) < np.ptp(points) / 50] = 0
        low, median, high = map(_ratio if in_logs(model, own) or effect.is_log else number, points)
        chance = np.mean(model.hypothesis.depth(own) > 0)
        stated = "below 0.01" if chance < 0.01 else "above 0.99" if chance > 0.99 else f"of {chance:.2f}"
        arm = f" for {names(comparison.name)}" if len(model.estimands) > 1 else ""
        sentences.append(
            f"These priors give the {effect.name}{arm} a median of about {median} and a 95% "
            f"range from {low} to {high}, and give H1 a probability {stated}."
        )
    if effect.name.startswith("risk difference") and not model.is_linear:
        sentences.append("The range is over all the risks that they allow, and risks near 0 or 1 narrow it.")
    return " ".join(sentences)


def computation_text(model: Model, names: Names) -> str:
    """For whoever fits the model. Other software would guess its coding from the data, perhaps otherwise."""
    formula = model.formula
    texts = [
        f"In Bambi's notation the model is {formula.outline.text}, with the {model.family_name} family and "
        f"the {model.link_name} link.",
        model.outcome.recipe(),
        *(
            f"The variable {name} has the levels {listed(levels)}, in that order."
            for name, levels in formula.all_levels.items()
            if name not in formula.outline.grouping_columns
        ),
        f"The coefficients, which show how each predictor is coded, are {listed(model.coefficient_names)}.",
    ]
    if Effect(model, names).is_log:
        texts.append(f"The estimand is the {model.estimand}, with H1 {model.hypothesis}.")
    if model.treatment in formula.columns - formula.all_levels.keys():
        texts.append(f"The variable {model.treatment} is 1 under treatment and 0 under control.")
    if model.has_own_engine:
        return joined(*texts)
    texts.append(
        "Priors are not rescaled, nor predictors centred (auto_scale=False, center_predictors=False)."
    )
    if formula.levels:
        texts.append("A column of labels must be an ordered category.")
    if not model.is_conditional:
        average = AVERAGES[model.estimand.average].format(units=names.units)
        texts.append(f"The estimand is found by G-computation over {average}.")
        if model.compares_own_clusters and model.estimand.average != "model":
            texts.append(f"Each comparison takes the {names.units} of its own arms.")
    return joined(*texts)
