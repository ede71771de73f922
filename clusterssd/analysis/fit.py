"""`analyze`, and the `Fit` that it returns."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, field, replace
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .. import engines
from .._common import Array, arguments, warn
from ..boundaries import Threshold
from ..layouts import Unplanned
from ..posterior import Decision, Endpoints, Posterior
from ..report import Effect, Report, estimate_text, read_names, results_figures, results_report
from ..report.figures import Axes
from ..trial import JointTrial, Trial
from .data import read

if TYPE_CHECKING:
    import arviz
    import bambi
    import xarray


@dataclass(frozen=True, repr=False)
class Fit(engines.Fit):
    """The posterior of one data set. It displays the estimate and the probability of H1.

    It holds the rows that were analysed, and so does a file that it is pickled to.

    Attributes
    ----------
    logit
        The logit of the posterior probability of H1, finite even where the probability rounds to 1.
    mean
        The estimand's posterior mean. For a ratio, prefer the median.
    sd
        Its posterior SD.
    engine
        The engine that made the fit.
    parameters
        Posterior means and SDs of the parameters, keyed like a scenario.
    diagnostics
        The engine's own checks, such as R-hat, the effective sample size and divergences.
    """

    _: KW_ONLY
    _endpoints: Endpoints = field(compare=False)
    _endpoint: str = field(compare=False)
    #: Among the trial's comparisons.
    _place: int = field(compare=False)

    @property
    def _posterior(self) -> Posterior:
        return self._endpoints.posteriors[self._endpoint]

    @property
    def _effect(self) -> Effect:
        model = self._posterior.model.only([self._place + 1])
        return Effect(model, read_names({self._endpoint: model}))

    @property
    def draws(self) -> Array:
        """Equally weighted draws of the estimand. With several arms, the fits' draws go together, one by one.

        The fast engines give 4,000, which are made when first asked for. Their `probability` and `interval`
        are more precise than what these draws give.
        """
        return self._posterior.draws.estimands[self._place].flatten()

    def plot(self, ax: "Axes | None" = None) -> Axes:
        """Draw the estimand's posterior beside its prior, with H1, the median and the 95% interval."""
        return results_figures.posterior(self._effect, self, self.draws, 0.95, ax)

    def to_arviz(self) -> "arviz.InferenceData | xarray.DataTree":
        """The draws for ArviZ: ``estimand``, each of `parameters`, and ``icc``.

        The ICC is that of `Scenario.from_means`: on the outcome's scale, under control, at the first period
        or time 0. For an ordinal outcome or a time to an event it is on the latent scale. Where they apply
        there are ``latent_icc``, ``cv``, ``frailty_sd``, ``cac`` and ``iac`` too. An engine's function gives
        the estimand alone.

        Examples
        --------
        >>> import arviz as az
        >>> data = ssd.simulate(trial, works, 40, reps=1, seed=1).dataset(0)
        >>> list(az.summary(ssd.analyze(trial, data, seed=1).to_arviz()).index)
        ['estimand', 'Intercept', 'treated', '1|clinic_sigma', 'icc', 'latent_icc']
        """
        posterior = self._posterior
        variables = {"estimand": posterior.draws.estimands[self._place]}
        taken = {"estimand", "chain", "draw", *posterior.clustering}
        for name, values in posterior.parameters.items():
            # A tree of data reads a slash as a path.
            variables[f"{name}_term" if name in taken else name.replace("/", "÷")] = values
        variables = deepcopy(variables | posterior.clustering)
        with engines.quiet:
            import arviz

        if version("arviz").startswith("0."):
            return arviz.from_dict(posterior=variables)
        return arviz.from_dict({"posterior": variables})

    def to_bambi(self) -> "bambi.Model":
        """The model that was sized, on the rows that were analysed, for Bambi to fit, check and predict from.

        It has the trial's priors, categories and reference levels, and its predictors are not centred. The
        same formula typed into Bambi may be another model, in which the first arm by alphabet is the
        reference, and ``period`` is a linear trend. Times to an event become Poisson rows, with the events
        and the ``time_at_risk`` in each piece.
        """
        model = self._posterior.model
        if not model.priors:
            raise ValueError(
                "The trial's `engine` is a function with its own priors, so there is no model to give Bambi. "
                "Give the `Trial` its `priors` too."
            )
        with engines.quiet:
            return engines.bambi_model(model, self._posterior.rows)

    def report(
        self,
        *,
        threshold: Threshold | None = None,
        look: int | None = None,
        level: float = 0.95,
        population: str | None = None,
        units: str = "clusters",
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        time_unit: str | None = None,
        sections: Mapping[str, object] | None = None,
    ) -> Report:
        """The data, the estimate, the decision, the ICC, figures and diagnostics, to read or to save.

        With several arms or endpoints it is about this fit's own, and has the others in a table.

        Parameters
        ----------
        threshold
            The protocol's threshold for the probability of H1, or its :class:`~clusterssd.Boundaries`.
            Without it, the report makes no decision.
        look
            Which of the trial's ``looks`` this is, from 1. The decision is to stop for success, to stop for
            futility or to continue, by the rule that simulations use. With a design's own ``threshold``, the
            report also sets the data so far against those planned.
        level
            The share of the posterior that each credible interval holds.
        population
            Who was analysed, such as ``"intention to treat"``. Without it, the report does not say.
        units
            What was randomized, in the plural, such as ``"clinics"``.
        title, labels, time_unit, sections
            The trial's own words, and your own parts of the report, as in :meth:`clusterssd.Design.report`.

        Examples
        --------
        >>> data = ssd.simulate(trial, works, 200, reps=1, seed=1).dataset(0)
        >>> report = ssd.analyze(trial, data, seed=1).report(threshold=0.975, units="clinics")
        >>> report.tables["arms"]["Clinics"].tolist()
        [100, 100, 200]
        """
        models = {name: posterior.model for name, posterior in self._endpoints.posteriors.items()}
        names = read_names(models, units, labels, time_unit)
        decision = Decision(self._endpoints, threshold, look)
        return results_report(
            decision, self._endpoint, self._place, level, population, names, title, sections
        )

    def __repr__(self) -> str:
        return estimate_text(self._effect, self)


def _by_comparison(endpoints: Endpoints, endpoint: str) -> Fit | dict[str, Fit]:
    fits = [
        Fit(**vars(each), _endpoints=endpoints, _endpoint=endpoint, _place=place)
        for place, each in enumerate(endpoints.posteriors[endpoint].fits)
    ]
    return fits[0] if len(fits) == 1 else dict(zip(endpoints.columns.arms, fits, strict=True))


def analyze(
    trial: Trial | JointTrial, data: pd.DataFrame, *, seed: arguments.Seed = None
) -> Fit | Mapping[str, Fit | dict[str, Fit]]:
    """Fit one data set with the trial's model, priors and engine.

    Parameters
    ----------
    trial
        The protocol. It needs no layout, since columns and levels come from the data.
    data
        A row for each observation, in any order. Column names may differ from the formula's in case. A
        binary outcome, a status and the treatment may be coded 0/1, TRUE/FALSE or yes/no, and named arms are
        read by name. An ordinal outcome is numbered, or is an ordered category. Any labels will do for
        clusters. Rows with missing values, or with no people or exposure, are left out, with a warning. The
        book's page *Running the trial* has the rules, and the report says how each column was read.
    seed
        Fixes the result of an engine that samples, and the draws of any.

    Warns
    -----
    UserWarning
        If the data depart from the layout, have values or rows that look like mistakes, cannot tell the
        estimand, or lie far in the tail of a prior.

    Returns
    -------
    Fit
        The estimate, its interval and the probability of H1, with a plot and a report. With three or more
        arms, a dictionary has one for each arm against the control, or for each of the trial's comparisons.
        A :class:`JointTrial` gives a dictionary of these by endpoint.

    Examples
    --------
    >>> data = ssd.simulate(trial, works, 200, reps=1, seed=1).dataset(0)
    >>> ssd.analyze(trial, data).probability > 0.975
    True
    """
    arguments.instance("trial", trial, Trial, JointTrial)
    seed = arguments.seed(seed)
    trials = trial.trials if isinstance(trial, JointTrial) else {trial.draft.outcome.name: trial}
    posteriors = {}
    for name, own in trials.items():
        plan, observed = read(own, data)
        engine, reason = engines.choose(plan.first, Unplanned() if own.draft.lack else plan.layout)
        if reason:
            warn(f"Fitting with NUTS, which takes some seconds. The importance engine declines: {reason}.")
        rng = np.random.default_rng(seed)
        posteriors[name] = Posterior(plan, observed, engine.fit_one(observed.batch, rng), seed)
    models = {name: posterior.model for name, posterior in posteriors.items()}
    columns = replace(plan, models=models, rule=getattr(trial, "rule", plan.rule)).columns
    endpoints = Endpoints(posteriors, columns, own.kind_of_look)
    fits = {name: _by_comparison(endpoints, name) for name in posteriors}
    return fits if isinstance(trial, JointTrial) else fits[name]
