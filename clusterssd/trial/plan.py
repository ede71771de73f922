"""A trial as the rest of the package reads it, whether it has one endpoint or several."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common import Array, arguments, digest, warn
from .._common.distributions import show
from ..boundaries import Columns
from ..layouts import CLUSTER_SIZE, TIME, TIME_ON_TREATMENT, Batch, BuiltInLayout, Layout, Population
from .checks import check_rows, warn_if_confounded
from .estimand import Estimand
from .looks import Looks, looks_of
from .model import Model
from .outcomes import TimeToEvent

#: A trial with no more clusters than coefficients is drawn this often, to see if it tells its estimand.
TRIED_DATASETS = 5


def _size_column(model: Model) -> str:
    """The column of a row's binomial trials or of its exposure, if no other term has it."""
    outline = model.outline
    uses = Counter(itertools.chain(*outline.term_columns))
    if model.family.has_trials:
        return outline.trials if isinstance(outline.trials, str) and not uses[outline.trials] else ""
    logged = re.fullmatch(r"offset\((?:np\.)?log\((.+)\)\)", " + ".join(model.exposures))
    return logged[1] if logged and uses[logged[1]] == 1 else ""


@dataclass(frozen=True, eq=False)
class Plan:
    layout: Layout
    #: Shares of the whole of what `looks_by` names.
    look_shares: tuple[float, ...]
    #: By endpoint.
    models: Mapping[str, Model]
    rule: str = "all"
    #: Whether the user named the endpoints, in a `JointTrial`.
    joint: bool = False
    delay: int = 0
    reallocate: bool = False
    looks_by: str = "clusters"
    #: For looks by events, the chance that a person has one in the whole trial, under the alternative.
    event_chance: float | None = None
    #: By endpoint, the models that read a scenario and draw the data, if they are not those that are fitted.
    generating: Mapping[str, Model] | None = None

    @cached_property
    def as_generated(self) -> "Plan":
        """The trial as scenarios see it."""
        return self if self.generating is None else replace(self, models=self.generating, generating=None)

    @property
    def first(self) -> Model:
        """The model to ask for what the endpoints share, such as the cluster column."""
        return next(iter(self.models.values()))

    @property
    def estimands(self) -> list[Estimand]:
        """For each comparison in turn, each endpoint's."""
        by_comparison = zip(*(model.estimands for model in self.models.values()), strict=True)
        return list(itertools.chain(*by_comparison))

    def endpoint_of(self, estimand: int) -> str:
        return list(self.models)[estimand % len(self.models)]

    @property
    def times_to_events(self) -> list[TimeToEvent]:
        """All the endpoints' outcomes, or none."""
        return [model.outcome for model in self.models.values() if isinstance(model.outcome, TimeToEvent)]

    @cached_property
    def looks(self) -> Looks:
        return looks_of(self)

    @cached_property
    def columns(self) -> Columns:
        two_sided = tuple(name for name, model in self.models.items() if len(model.hypothesis.margins) == 2)
        return Columns(
            self.look_shares,
            tuple(self.models),
            self.rule,
            two_sided,
            self.layout.treatments.allocation,
            self.delay,
            self.reallocate,
            self.first.stated,
            self.looks.timing(),
        )

    def without_interim_looks(self) -> "Plan":
        return replace(self, look_shares=(1.0,), looks_by="clusters")

    def resized(self, size: int) -> "Plan":
        """The trial with another mean cluster size."""
        layout = self.layout.resized(size)
        column = TIME if TIME in layout.roles else CLUSTER_SIZE
        if column == TIME and self.looks_by == "periods":
            raise ValueError("The visits cannot be resized, since `looks` count them.")
        if any(column in model.formula.all_levels for model in self.models.values()):
            counted = "visits" if column == TIME else "clusters"
            raise ValueError(
                f"The {counted} cannot be resized, since `formula` makes a category of {column!r}."
            )
        population = layout.population(self.first.cluster, self.first.treatment)
        models = {name: model.among(population) for name, model in self.models.items()}
        for model in models.values():
            check_rows(model, model.population, "The layout")
        return replace(self, layout=layout, models=models)

    def population(self, clusters: int | None = None) -> Population:
        return self.layout.population(self.first.cluster, self.first.treatment, clusters)

    def draw(self, datasets: int, stages: Sequence[int], rng: np.random.Generator) -> Batch:
        return self.layout.draw(datasets, stages, rng, self.first.cluster, self.first.treatment)

    @cached_property
    def pooled_by(self) -> str:
        """If a row totals several people, what measures it: its binomial trials, or its exposure."""
        if self.layout.follows_people:
            return ""
        for model in self.models.values():
            if model.family.has_trials:
                return str(model.outline.trials)
            if model.exposures and model.family.is_count and self.layout.size == 1:
                return " + ".join(model.exposures)
        return ""

    @cached_property
    def pooled_column(self) -> str:
        """The column of `pooled_by`, if all the endpoints have it in that role and in no other."""
        roles = {(_size_column(model), model.family.has_trials) for model in self.models.values()}
        return _size_column(self.first) if len(roles) == 1 else ""

    def require_pooled_column(self, need: str) -> None:
        if not self.pooled_column:
            raise ValueError(
                f"{need} in each row. That needs it to be a column of the layout, which every endpoint "
                "shares and which has no other part in `formula`: write `p(events, size)` or "
                "`offset(log(person_time))`."
            )

    def per_cluster(
        self, clusters: int | None, kept: Callable[[Population], Array] | None = None
    ) -> dict[str, float]:
        """The expected "people", "visits" and "person-time" that apply, at this count or a very large one.

        `kept` gives the chance that each row of the population counts.
        """
        model = self.first
        population = self.population(clusters)
        counted = kept(population) if kept else 1
        rows = counted * population.rows
        frame = model.formula.conform(population.frame)
        found = {}
        if self.layout.follows_people:
            found = {"people": np.sum(counted * population.people), "visits": rows.sum()}
        elif model.family.has_trials or not self.pooled_by:
            found = {"people": rows @ model.outline.trials_in(frame)}
        if model.exposures and model.family.is_count:
            found["person-time"] = rows @ model.amounts(frame)
        return {noun: round(float(total), 12) for noun, total in found.items()}

    def totals(self, clusters: int, kept: Callable[[Population], Array] | None = None) -> dict[str, float]:
        return {noun: round(clusters * each, 6) for noun, each in self.per_cluster(clusters, kept).items()}

    def check_count(self, name: str, value: object) -> int:
        clusters = arguments.whole(name, value, least=2, most=arguments.MAX_CLUSTERS)
        self.looks.check_count(name, clusters)
        self.layout.check_count(name, self.looks.stages(clusters))
        rows = clusters * self.layout.rows_per_cluster
        if rows > arguments.MAX_ROWS:
            raise ValueError(
                f"`{name}` is {clusters:,}, which makes {rows:,.0f} rows a trial, above the limit of "
                f"{arguments.MAX_ROWS:,}. Give a cluster's people as one binomial or count row."
            )
        self.warn_of_count(clusters)
        return clusters

    def warn_of_count(self, clusters: int) -> None:
        if self.columns.allocation:
            self._warn_of_empty_arms(clusters)
        if caution := self.layout.caution(clusters):
            warn(caution)
        if clusters >= self.layout.least_clusters:
            for model in self.models.values():
                self._warn_if_too_few(model, clusters)

    def _warn_if_too_few(self, model: Model, clusters: int) -> None:
        """Warn, as `analyze` would, if most trials of this count cannot tell the estimand."""
        adjusted = model.outline.fixed_columns & self.layout.cluster_columns
        # A model that is confounded at any count has had its warning.
        if clusters > len(model.coefficient_names) or not adjusted or model.confounded:
            return
        rng = np.random.default_rng(0)
        confounded = []
        for _ in range(TRIED_DATASETS):
            population = Population.of(self.draw(1, [clusters], rng))
            own = model.among(population)
            if own.confounded:
                confounded.append((own, population))
        if len(confounded) > TRIED_DATASETS / 2:
            warn_if_confounded(*confounded[0], f"most trials of {clusters} clusters")

    def _warn_of_empty_arms(self, clusters: int) -> None:
        columns = self.columns
        planned = columns.chances(clusters, columns.analyses[0].history)
        for look, count in enumerate(self.looks.clusters(clusters)):
            is_open = columns.unstopped[look, :, 0] >= 0
            needed = {arm for each in itertools.compress(self.first.planned, is_open) for arm in each.arms}
            for arm in sorted(needed - {0}):
                if not planned[:count, arm].any():
                    warn(
                        f"At look {look + 1}, after {count} clusters, arm {self.first.labels[arm]!r} is open "
                        "but has none, so its decision there rests on the priors. Open it earlier, or at "
                        "that look."
                    )

    @property
    def layout_digest(self) -> str:
        """The same for layouts that draw the same people."""
        if isinstance(self.layout, BuiltInLayout):
            return digest(self.layout.showing_size(shown=False))
        return digest(self.layout.in_digest)

    def digest(self, *, for_store: bool) -> str:
        """What makes two trials the same. A store's key also covers all that changes a seed's numbers."""
        parts: list[list[object]] = []
        for name, model in self.models.items():
            # Covariates are drawn in order, so their order changes the data that a seed gives.
            drawn = [column for column in model.layout_columns if column != TIME_ON_TREATMENT]
            parts.append(
                [
                    name,
                    model.outline.text,
                    model.family_name,
                    model.link_name,
                    model.priors,
                    self.layout.in_digest,
                    model.hypothesis,
                    model.estimand,
                    model.treatment,
                    self.look_shares,
                    *model.outcome.particulars,
                    *([model.engine, drawn] if for_store else [None]),
                ]
            )
        # Left out at their defaults, so that runs from before they existed keep their keys.
        platform = [self.delay, self.reallocate] if self.delay or self.reallocate else []
        timing: list[object] = [self.looks_by] if self.looks.together else []
        timing += [self.event_chance] if self.event_chance and for_store else []
        if self.generating is not None:
            parts.append([self.as_generated.digest(for_store=for_store)])
        return digest(parts, self.rule, *platform, *timing, *self.first.stated, strict=for_store)

    def assumptions(self) -> dict[str, str]:
        rows = {}
        for name, model in self.models.items():
            for key, text in model.assumptions().items():
                rows[f"{key} ({name})" if self.joint else key] = text
        for each in self.first.stated:
            rows[f"Comparison {each.name}"] = show(dict(zip(self.first.labels, each.weights, strict=True)))
        rows["Layout"] = str(self.layout)
        if len(self.looks) > 1:
            rows["Looks"] = str(self.looks)
        if self.delay:
            rows["Delay"] = f"{self.delay} clusters are recruited between reaching a look and acting on it"
        if self.reallocate:
            rows["Stopped arms"] = "their clusters go to the open arms"
        if self.joint:
            rows["Rule"] = "all must succeed" if self.rule == "all" else "any may succeed"
        return rows

    def __str__(self) -> str:
        return "\n".join(f"{name}: {text}" for name, text in self.assumptions().items())
