"""From marginal means and correlations to a model's parameters."""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from .._common import Array, Tagged, arguments, distributions
from ..layouts import PERSON
from ..trial import Model
from .correlations import components, intercept, residual_variance
from .parameters import Draws, Effect, Value
from .stated import Stated, completed

EFFECTS: dict[str, Callable[..., Array]] = {
    "treated": lambda control, value: value,
    "difference": lambda control, value: control + value,
    "ratio": lambda control, value: control * value,
    "odds_ratio": lambda control, value: special.expit(special.logit(control) + np.log(value)),
}
#: The normal score of a draw that comes about once in a million.
TAIL = 4.75


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FromMeans(Stated):
    control: Value
    treated: Effect | None
    difference: Effect | None
    ratio: Effect | None
    odds_ratio: Effect | None
    icc: Value | None
    icc_scale: str | None
    cv: Value | None
    sd: Value | None
    iac: Value | None
    decay: Value | None
    constructor = "from_means"
    inputs = ("control", *EFFECTS, "icc", "cv", "sd", "cac", "iac", "decay")
    required = ("control",)

    def _check(self) -> None:
        given = self.given
        for group in (EFFECTS, ["icc", "cv"]):
            if len(found := [name for name in group if name in given]) != 1:
                names = ", ".join(f"`{name}`" for name in group)
                raise ValueError(f"Give exactly one of {names}; got {' and '.join(found) or 'none'}.")
        if self.control == 0 and self.cv:
            raise ValueError("`cv` is relative to `control`, which is 0. Give a mean above 0, or an `icc`.")
        if "cac" in given and "decay" in given:
            raise ValueError(
                "Give `cac` or `decay`, not both: `cac` is the same between any two periods, and `decay` "
                "compounds with their distance."
            )
        if self.icc_scale is not None:
            arguments.choice("icc_scale", self.icc_scale, ("latent", "outcome"))

    def _check_inputs(self, model: Model) -> None:
        """Also those that the model's family does not take."""
        given = self.given
        if "iac" in given and PERSON not in model.layout_columns:
            raise ValueError(
                "`iac` needs a cohort, in which the same people return: `MultiPeriod(..., cohort=True)`."
            )
        super()._check_inputs(model)
        if model.intercept_sd(PERSON) and "iac" not in given:
            raise ValueError(
                "The model has an effect for each person, so give `iac`: 0 if in truth there is none."
            )
        family = model.family
        binary = family.support[1] == 1
        if family.is_continuous != ("sd" in given):
            need = "is required" if family.is_continuous else "is only for continuous outcomes, and not"
            raise ValueError(f"`sd` {need} for a {model.family_name} outcome.")
        if "icc" in given and family.is_count:
            raise ValueError(
                "`icc` depends on the exposure for a count outcome. Give the clusters' `cv` instead."
            )
        if "icc" in given and binary and self.icc_scale is None:
            raise ValueError(
                "`icc_scale` is required for a binary outcome: 'latent' for σ²/(σ² + π²/3), or 'outcome' for "
                "the correlation of two outcomes in a control cluster. They give very different sample sizes."
            )
        if self.icc_scale == "latent" and binary and model.link.latent_variance is None:
            raise ValueError(
                f"`icc_scale` cannot be 'latent' with the {model.link_name} link. Use 'outcome'."
            )
        if "odds_ratio" in given and not binary:
            raise ValueError(
                f"`odds_ratio` needs a binary outcome, not a {model.family_name} one. Use `ratio`."
            )
        # A design prior's rare draws would otherwise stop a run part of the way through.
        angles = np.arange(32) * np.pi / 16
        across, up = special.ndtr(TAIL * np.array([np.cos(angles), np.sin(angles)]))
        control = distributions.quantiles(given["control"], across)
        effects = [distributions.quantiles(own, up) for own in self._by_arm(self.effect, model)]
        self._treated_means(model, control, np.array(effects))

    def _treated_means(self, model: Model, control: Array, effects: Array) -> Array:
        _check_mean(model, "control", "control", control)
        means = EFFECTS[self.effect](control, effects)
        for mean in means:
            _check_mean(model, self.effect, "treated", mean)
        return means

    def _solve(self, model: Model, given: Draws, effects: Array, values: Array) -> Array:
        problem = given, self._treated_means(model, given["control"], effects), self.icc_scale, values
        if len(values) > 1:
            return _parameters(model, *problem)
        return _remembered(model, pickle.dumps(problem)).copy()

    def _settings(self) -> Mapping[str, object]:
        return {**self.given, **({"icc_scale": self.icc_scale} if self.icc_scale else {}), **self.parameters}

    def digested(self) -> Tagged:
        return self._tagged("FromMeans", given=self.given, icc_scale=self.icc_scale)


def _check_mean(model: Model, name: str, arm: str, mean: Array) -> None:
    low, high = model.family.support
    if ((low < mean) & (mean < high)).all():
        return
    worst = mean.min() if mean.min() <= low else mean.max()
    rule = f"a {model.family_name} mean lies strictly between {low:g} and {high:g}."
    if np.ptp(mean) > 0:
        raise ValueError(
            f"`{name}` can put an arm's mean at {worst:.3g}, but {rule} A design prior must keep every draw "
            "in range: use a bounded one, such as `stats.beta` or `stats.truncnorm`."
        )
    hint = " Write a percentage as a fraction." if high == 1 < abs(worst) else ""
    raise ValueError(f"`{name}` puts the {arm} mean at {worst:g}, but {rule}{hint}")


def _parameters(model: Model, given: Draws, treated: Array, icc_scale: str | None, values: Array) -> Array:
    """Those that give the control's mean, the correlations, and each row of `treated` means."""
    parameters = model.split(values)
    rest = parameters.predictor(model.in_arm(model.population, 0, model.start))
    # The SDs are slow to find, and are the same in every draw if only the effect is uncertain.
    others = np.column_stack([values, *given.values()])
    distinct = slice(1 if (others == others[0]).all() else None)
    shared, cac, person = components(
        model,
        {name: own[distinct] for name, own in given.items()},
        icc_scale,
        rest[distinct],
        parameters.extra[distinct],
    )
    total = np.broadcast_to(np.hypot(shared, person), len(values))
    first = intercept(model, given["control"], total, rest)
    shifts = np.array([intercept(model, mean, total, rest) for mean in treated]) - first
    values[:, model.parameter_names.index("Intercept")] = first
    if extra_for := model.family.extra_for:
        left = residual_variance(model, given, total)
        own = model.parameter_names.index(str(model.family.extra))
        values[:, own] = extra_for(given["control"] ** 2 + given["sd"] ** 2 - left, left)
    return completed(model, values, shifts, shared, cac, person, decays="decay" in given)


@lru_cache(maxsize=256)
def _remembered(model: Model, problem: bytes) -> Array:
    """One draw's roots take longer than a pilot's fits. Arrays can be a key only when they are pickled."""
    return _parameters(model, *pickle.loads(problem))
