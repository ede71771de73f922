"""`Design`, the user's view of an evaluation."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from .._common import arguments, warn
from ..boundaries import Threshold
from ..curve import Curve
from ..estimate import Estimate, Interval
from ..evaluation import POWER, Evaluation
from ..report import Report, Wording, figures, page, protocol, report_of, summary
from ..scenario import Scenario
from ..trial import JointTrial, Trial
from .comparison import compare
from .explore import explore
from .surface import Surface


@dataclass(frozen=True, repr=False)
class Design:
    """A trial at one setting, with its power and type I error: given to :func:`evaluate`, or searched for.

    Its rates were simulated at that setting, on draws that had no part in choosing it or its threshold. It
    displays as a summary with its assumptions. It can be pickled, if the trial's own functions can.
    The copy leaves the ``executor`` behind.

    Attributes
    ----------
    clusters
        The number of clusters, in all arms together.
    interval
        The 95% interval of what was sought, or ``None`` if nothing was. It covers Monte Carlo error only, not
        doubt about assumptions.
    threshold
        The posterior probability needed for success, or :class:`Boundaries`.
    power
        Power, or assurance under a design prior. With several arms it is for the ``claim``.
    type_i_error
        The largest error rate over the nulls, or ``None`` without a null.
        Futility is ignored in it, and where all endpoints must succeed it is the worst endpoint's own rate.
        With several arms it is the chance of any false claim or, with ``familywise=False``, the worst
        comparison's own. The summary shows each null's.
    probability_of_h1
        A design prior's probability of H1, which is the limit of assurance. Otherwise ``None``.
    curve
        The :class:`Curve` that proposed the count. Where direct simulation decided, it joins the answer and
        the next count, and says nothing of others. It is ``None`` if the count was given.
    notes
        What the search had to do, such as moving an anchor, and what else the rates need beside them.
    """

    clusters: int
    interval: Interval | None
    threshold: Threshold = field(hash=False)
    power: Estimate
    type_i_error: Estimate | None
    probability_of_h1: Estimate | None
    curve: Curve | None
    notes: tuple[str, ...]
    _evaluation: Evaluation = field(compare=False)

    @property
    def cluster_size(self) -> float:
        """The mean cluster size, as the layout states it. In a :class:`Longitudinal` one, the visits."""
        size = self._evaluation.setting.size or self._evaluation.plan.layout.size
        return int(size) if size % 1 == 0 else size

    @cached_property
    def effect(self) -> float | dict[str, float] | dict[tuple[str, str], float]:
        """The true estimand, or its median under a design prior.

        With several endpoints or arms it is a dictionary by their names, and with both, by pairs of them.
        """
        plan = self._evaluation.plan
        truths = np.median(self._evaluation.truth.by_comparison, axis=0).tolist()
        arms = plan.columns.arms
        if len(arms) == 1:
            return dict(zip(plan.models, truths, strict=True)) if plan.joint else truths[0]
        if plan.joint:
            return dict(zip(itertools.product(arms, plan.models), truths, strict=True))
        return dict(zip(arms, truths, strict=True))

    @property
    def seed(self) -> int:
        """The seed that repeats this result."""
        return self._evaluation.runs.seed

    @property
    def engine(self) -> str:
        """The engine that made the fits."""
        return self._evaluation.engine

    @property
    def participants(self) -> float:
        """The expected number of people, if the trial runs to its end.

        Outside a :class:`Longitudinal` layout or a cohort, each observation counts as one person. It is
        NaN if the rows are totals of person-time, which do not say how many people there are.
        """
        return self._evaluation.recruited.get("people", np.nan)

    @cached_property
    def characteristics(self) -> pd.DataFrame:
        """Success, stopping at each look, expected clusters, and each arm's and endpoint's rates."""
        return self._evaluation.rates.table()

    @cached_property
    def _words(self) -> Wording:
        return Wording(self._evaluation)

    def compare(
        self,
        *,
        scenarios: Mapping[str, Scenario] | None = None,
        trials: Mapping[str, Trial | JointTrial] | None = None,
    ) -> pd.DataFrame:
        """Operating characteristics under other scenarios and other analyses, at this design's count.

        Every trial is simulated under every scenario. The design's own are named ``"planned"``,
        ``"alternative"`` and ``"null"`` (or ``"null 1"``, ...), and their rows come from the same draws as
        ``power`` and ``type_i_error``.

        Parameters
        ----------
        scenarios
            Other truths, by name. They may lie inside H1 or outside it.
        trials
            Other priors, models or designs, by name. A fixed threshold is kept, and a tuned one is tuned for
            each. One with the planned layout and estimand is fitted to the planned trial's data sets, so
            scenarios are stated for the planned model. For that it needs the planned family, or another for
            counts, or the Gaussian for binary outcomes, counts or costs; and for a :class:`Coefficient`, the
            planned link. Any other trial draws its own data, and reads the scenarios with its own model. A
            cluster size that was sought replaces the planned trial's stated size wherever a trial has that.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``trial`` and ``scenario``. A column that ends in ``_se`` is a Monte Carlo standard
            error.

            - ``threshold``, and ``truth``, the true estimand or its median under a design prior.
            - ``success``, the chance of success. With looks, ``success_at_1``, ``futility_at_1`` and so on
              are the chances of stopping; a trial that ends without success counts at the last look.
            - ``type_i_error``, where some H1 is false. It is counted as ``type_i_error`` is, so it
              differs from ``success`` with futility bounds, arms or endpoints. With ``familywise=False``,
              each comparison has its own.
            - ``true_share``, under a design prior: the share of successes in which H1 is true.
            - ``bias`` and ``rmse`` of the posterior mean, and ``coverage`` and ``width`` of the 95% credible
              interval, all at the look where the trial or the arm stopped.
            - The expected ``clusters`` and ``people`` recruited, and the repetitions that ``failed``. Looks
              in time add the expected ``length``, and any ``events`` or ``person-time``. Rows of person-time
              have no count of people.
            - ``untold``, unless it is 0: the repetitions in which an arm or a period was left without data,
              so that only the priors spoke of the effect. They count in ``success``, and not in the accuracy.

            Several arms add the level ``arm``, which also has ``"any"`` and ``"all"``. Several endpoints add
            ``endpoint``, where each is judged by its own bounds alone, and the trial's rule, ``"all"`` or
            ``"any"``, has the decision. The first of those rows has the type I error.

        Raises
        ------
        ValueError
            If a scenario or a trial does not fit, before anything is simulated.

        Examples
        --------
        >>> from dataclasses import replace
        >>> table = design.compare(scenarios={"higher ICC": replace(works, icc=0.25)})
        >>> table["success"].round(1).droplevel("trial").to_dict()
        {'alternative': 0.8, 'null': 0.0, 'higher ICC': 0.6}
        """
        with self._evaluation.runs.search():
            table = compare(self._evaluation, scenarios, trials)
        table.attrs["design"] = self._identity
        return table

    def confirm(self) -> pd.DataFrame:
        """Simulate the alternative and each null once more. A report does not need this.

        It warns if power falls short of its target, or the type I error exceeds ``alpha``, by more than
        2.5 Monte Carlo standard errors, counting those of the design's own rates.

        Returns
        -------
        pandas.DataFrame
            A row for power and one for the type I error. The columns are the ``target``; ``lines``,
            which is the design's own rate; the new rate, ``simulated``, with its ``se`` and its interval from
            ``low`` to ``high``; and the number of fits that ``failed``.

        Examples
        --------
        >>> design.confirm()["target"].to_dict()
        {'power': 0.8, 'type I error': 0.025}
        """
        own = self._evaluation
        setting = own.setting._replace(clusters=self.clusters)
        with own.runs.search():
            again = Evaluation(own.question, setting, own.rule, "confirm")
        rows = {}
        for name, goal in own.goals.items():
            fresh = again.goals[name].rate
            rows[name] = goal.target, goal.rate.value, fresh.value, fresh.se, *fresh.interval, fresh.failed
            if goal.missed_by(fresh):
                problem = "falls short of" if name == POWER else "exceeds"
                warn(f"At {setting} the simulated {name}, {fresh}, {problem} its target of {goal.target:g}.")
        columns = ["target", "lines", "simulated", "se", "low", "high", "failed"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    def protocol(
        self,
        confirmation: pd.DataFrame | None = None,
        *,
        units: str = "clusters",
        labels: Mapping[str, str] | None = None,
        time_unit: str | None = None,
    ) -> list[str]:
        """Paragraphs for a protocol, on the layout, analysis, decision rule, results, seed and versions.

        The scenarios are left out; :meth:`report` states them too.

        Parameters
        ----------
        confirmation
            The table from :meth:`confirm`, if the text is to say how that came out.
        units, labels, time_unit
            The trial's own words, as in :meth:`report`.
        """
        words = Wording(self._evaluation, self._fresh(confirmation), units, labels, time_unit)
        return [*protocol.paragraphs(words), *protocol.computation_texts(words)]

    def report(
        self,
        confirmation: pd.DataFrame | None = None,
        *,
        comparison: pd.DataFrame | None = None,
        units: str = "clusters",
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        time_unit: str | None = None,
        sections: Mapping[str, object] | None = None,
    ) -> Report:
        """The design, whether it meets its targets, its figures and text for a protocol, to display or save.

        Parameters
        ----------
        confirmation
            The table from :meth:`confirm`, if the report is to say how that came out.
        comparison
            The table from :meth:`compare`, or some of its rows. It adds the bias, the coverage, and the
            results under other scenarios and analyses.
        units
            What is counted, in the plural.
        title
            The trial's name.
        labels
            The trial's own words for any of its columns, arms, comparisons and endpoints. Unnamed arms are
            ``"control"`` and ``"treated"``. Write each as it would stand inside a sentence. The label of a
            status names the event, such as ``"death"``. Only the last section keeps the columns' names.
        time_unit
            A plural, such as ``"months"``: that of visits, of follow-up, and of a count's exposure.
        sections
            Your own headings, each with text, a data frame of up to 10,000 cells, a Matplotlib figure, or a
            list of those. ``"Effect"``, ``"Assumptions"`` and ``"Priors"`` fill the three places that are
            marked for the authors' reasons.

        Examples
        --------
        >>> design.report(units="clinics").headline
        'The trial needs ... clinics (95% Monte Carlo interval ...) for 80% power. This is a draft.'
        """
        if comparison is not None:
            self._check_comparison(comparison)
        words = Wording(self._evaluation, self._fresh(confirmation), units, labels, time_unit)
        return report_of(words, comparison, title, sections)

    def _check_comparison(self, table: pd.DataFrame) -> None:
        arguments.instance("comparison", table, pd.DataFrame)
        whole = {"trial", "scenario"} <= {*table.index.names} and {"success", "success_se", "failed"} <= {
            *table
        }
        if not whole or table.empty or table.attrs.get("design", self._identity) != self._identity:
            raise ValueError(
                "`comparison` must be a table that this design's `compare()` returned. To keep one trial's "
                "rows, write `table.loc[[name]]`, with both pairs of brackets."
            )

    @property
    def _identity(self) -> str:
        return f"{self._evaluation.plan.digest(for_store=False)} {self.clusters} {self.seed} {self.power}"

    def _fresh(self, confirmation: pd.DataFrame | None) -> dict[str, Estimate]:
        if confirmation is None:
            return {}
        arguments.instance("confirmation", confirmation, pd.DataFrame)
        goals = self._evaluation.goals
        if list(confirmation.get("lines", [])) != [goal.rate.value for goal in goals.values()]:
            raise ValueError("`confirmation` must be the table that this design's `confirm()` returned.")
        # By position, since the user may have renamed the rows.
        rows = zip(goals, confirmation.itertuples(), strict=True)
        return {name: Estimate(row.simulated, row.se, (row.low, row.high), row.failed) for name, row in rows}

    def plot(self, ax: "figures.Axes | None" = None) -> figures.Axes:
        """Draw the power against what was sought or, for a given design, the rates against the threshold.

        Returns the axes.
        """
        return figures.power(self._words, ax)

    def explore(
        self, *, parameters: Mapping[str, Iterable[float]] | None = None, **values: Iterable[float]
    ) -> Surface:
        """Power at every combination of other inputs, from this design's simulations and small pilots.

        The threshold stays this design's. If it has a null, the table also has the type I error at each
        point.

        Parameters
        ----------
        **values
            Lists for ``clusters``, ``cluster_size``, any field of :class:`Conduct`, and any number that the
            scenario's constructor takes, such as :meth:`Scenario.from_means`. The other inputs stay as they
            were given, except that one way to state the effect or a correlation replaces another. In a
            :class:`JointTrial`, every endpoint takes the values.
        parameters
            Lists for a scenario's parameters, by name.

        Examples
        --------
        >>> len(design.explore(clusters=[30, 40], icc=[0.05, 0.1]).table)
        4
        """
        with self._evaluation.runs.search():
            return explore(self._evaluation, values, parameters)

    def plot_stopping(self, ax: "figures.Axes | None" = None) -> figures.Axes:
        """Draw the chance of stopping at each look, and why, under the alternative. Returns the axes."""
        if not self._words.has_looks:
            raise ValueError(
                "This trial has one look, so there is no stopping to plot. Give the `Trial` some `looks`."
            )
        return figures.stopping(self._words, ax)

    def __repr__(self) -> str:
        rows = summary.rows(self._words)
        width = max(map(len, rows))
        return "\n".join(f"{name:<{width}}  {value}" for name, value in rows.items())

    def _repr_html_(self) -> str:
        return page.render("summary.html", rows=summary.rows(self._words))


def design_of(evaluation: Evaluation) -> Design:
    sought = evaluation.sought
    if evaluation.alternative.caution:
        warn(evaluation.alternative.caution)
    return Design(
        clusters=evaluation.setting.clusters,
        interval=sought.interval if sought else None,
        threshold=evaluation.threshold,
        power=evaluation.power,
        type_i_error=evaluation.type_i_error,
        probability_of_h1=evaluation.question.probability_of_h1,
        curve=sought.curve if sought else None,
        notes=evaluation.notes,
        _evaluation=evaluation,
    )
