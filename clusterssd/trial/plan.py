"""A trial as the rest of the package reads it, whether it has one endpoint or several."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array, arguments, digest, warn
from ..boundaries import Columns
from ..layouts import (
    CLUSTER_SIZE,
    PERIOD,
    PERSON,
    TIME_ON_TREATMENT,
    Batch,
    BuiltInLayout,
    FunctionLayout,
    Layout,
    Longitudinal,
    Population,
)
from .checks import check_rows, warn_if_confounded
from .looks import check_first_look, looks_in_words, periods_of, timing_of
from .model import Model

#: A trial with no more clusters than coefficients is drawn this often, to see if it tells its estimand.
TRIED_DATASETS = 5


@dataclass(frozen=True, eq=False)
class Plan:
    layout: Layout
    #: Shares of the whole of what `looks_by` names.
    looks: tuple[float, ...]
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
    def truth(self) -> "Plan":
        """The trial as scenarios see it."""
        return self if self.generating is None else replace(self, models=self.generating, generating=None)

    @property
    def first(self) -> Model:
        """The model to ask for what the endpoints share, such as the cluster column."""
        return next(iter(self.models.values()))

    @property
    def comparisons(self) -> list[Model]:
        """For each arm in turn, each endpoint's comparison of it with the control."""
        return [
            each for arm in zip(*(m.comparisons for m in self.models.values()), strict=True) for each in arm
        ]

    @cached_property
    def columns(self) -> Columns:
        two_sided = tuple(name for name, model in self.models.items() if len(model.hypothesis.margins) == 2)
        return Columns(
            self.looks,
            tuple(self.models),
            self.rule,
            two_sided,
            self.layout.named_arms,
            self.delay,
            self.reallocate,
            self.first.stated,
            timing_of(self) if self.timed else None,
        )

    @property
    def timed(self) -> bool:
        """Whether a look has part of every cluster, and not some of the clusters."""
        return self.looks_by != "clusters"

    @cached_property
    def periods(self) -> pd.Index:
        return periods_of(self.population())

    @property
    def periods_at_looks(self) -> list[int]:
        """For looks by periods."""
        return [round(share * len(self.periods)) for share in self.looks]

    def events_at_looks(self, clusters: int) -> list[int]:
        """For looks by events."""
        assert self.event_chance is not None
        expected = self.event_chance * self.layout.participants(clusters)
        return [max(round(share * expected), 1) for share in self.looks]

    @property
    def looks_divide_rows(self) -> bool:
        """Whether a look has a share of each row's `pooled_column`, and not some of the rows."""
        if self.looks_by == "time":
            return not self.layout.calendar
        return self.looks_by == "people" and bool(self.pooled_by)

    def resized(self, size: int) -> "Plan":
        """The trial with another mean cluster size."""
        layout = self.layout.resized(size)
        column = "time" if isinstance(layout, Longitudinal) else CLUSTER_SIZE
        if not any(column in model.layout_columns for model in self.models.values()):
            return replace(self, layout=layout)
        if column == "time" and self.looks_by == "periods":
            raise ValueError("The visits cannot be resized, since `looks` count them.")
        if any(column in model.formula.levels | model.formula.values for model in self.models.values()):
            counted = "visits" if column == "time" else "clusters"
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

    @property
    def follows_people(self) -> bool:
        """Whether a person has several rows. A layout function shows that by its columns."""
        return self.layout.follows_people or {PERSON, PERIOD} <= {*self.first.layout_columns}

    def people(self, batch: Batch) -> Array:
        """For each outcome, a number for the person whose it is."""
        if not self.follows_people:
            return np.arange(batch.first_person[-1])
        return batch.groups([PERSON], batch.cluster_in_batch).repeat(batch.copies)

    def tosses(self, batch: Batch, rng: Generator) -> Array:
        """For each outcome, a uniform draw, which one person's outcomes share."""
        if not self.follows_people:
            return rng.random(batch.first_person[-1])
        person = self.people(batch)
        return rng.random(person.max() + 1)[person]

    @cached_property
    def pooled_by(self) -> str:
        """If a row totals several people, what measures it: its binomial trials, or its exposure."""
        for model in () if self.follows_people else self.models.values():
            if model.family.has_trials:
                return str(model.formula.outline.trials)
            if model.exposures and not model.family.normal and self.layout.size == 1:
                return " + ".join(model.exposures)
        return ""

    @cached_property
    def pooled_column(self) -> str:
        """The column of `pooled_by`, if all the endpoints have it in that role and in no other."""
        found = set()
        for model in self.models.values():
            outline = model.formula.outline
            names = {outline.trials} if model.family.has_trials else set()
            for offset in () if model.family.has_trials else model.exposures:
                column = min(outline.offsets[offset], default="")
                names.add(column if offset in (f"offset(log({column}))", f"offset(np.log({column}))") else "")
            name = names.pop() if len(names) == 1 else ""
            terms = sum(name in used for used in outline.term_columns)
            alone = isinstance(name, str) and terms == (not model.family.has_trials)
            found.add((name if alone else "", model.family.has_trials))
        return str(found.pop()[0]) if len(found) == 1 else ""

    def totals(self, clusters: int, kept: Callable[[Population], Array] | None = None) -> dict[str, float]:
        """The expected "people", "visits" and "person-time", of those that the trial has.

        `kept` gives the chance that each row of the population counts.
        """
        model = self.first
        population = self.population(clusters)
        counted = clusters * (kept(population) if kept else 1)
        rows = counted * population.rows
        frame = model.formula.conform(population.frame)
        found = {}
        if self.layout.follows_people:
            found = {"people": np.sum(counted * population.people), "visits": rows.sum()}
        elif model.family.has_trials or not self.pooled_by:
            found = {"people": rows @ model.formula.trials(frame)}
        if model.exposures and not model.family.normal:
            found["person-time"] = rows @ model.amounts(frame)
        return {noun: round(float(total), 6) for noun, total in found.items()}

    def clusters_at_looks(self, clusters: int) -> list[int]:
        return [clusters if self.timed else round(fraction * clusters) for fraction in self.looks]

    def stages(self, clusters: int) -> list[int]:
        """The clusters by the end of each stage of their recruitment."""
        return [clusters] if self.timed else self.clusters_at_looks(clusters)

    def check_count(self, name: str, value: object) -> int:
        clusters = arguments.whole(name, value, least=2, most=arguments.MAX_CLUSTERS)
        if min(np.diff([0, *self.stages(clusters)])) < 1:
            raise ValueError(f"`{name}` is {clusters}, too few for every look to add a cluster. Raise it.")
        self.layout.check_count(name, self.stages(clusters))
        check_first_look(self, name, clusters)
        if self.layout.named_arms:
            self._warn_of_empty_arms(clusters)
        rows = clusters * self.layout.rows_per_cluster
        if rows > arguments.MAX_ROWS:
            raise ValueError(
                f"`{name}` is {clusters:,}, which makes {rows:,.0f} rows a trial, above the limit of "
                f"{arguments.MAX_ROWS:,}. Give a cluster's people as one binomial or count row."
            )
        if clusters >= self.layout.least_clusters:
            for model in self.models.values():
                self._warn_if_too_few(model, clusters)
        return clusters

    def _warn_if_too_few(self, model: Model, clusters: int) -> None:
        """Warn, as `analyze` would, if most trials of this count cannot tell the estimand."""
        adjusted = model.formula.outline.fixed_columns & self.layout.cluster_columns
        already_warned = any(each.confounded for each in model.comparisons)
        if clusters > len(model.coefficient_names) or not adjusted or already_warned:
            return
        rng = np.random.default_rng(0)
        confounded = []
        for _ in range(TRIED_DATASETS):
            population = Population.of(self.layout.draw(1, [clusters], rng, model.cluster, model.treatment))
            own = model.among(population)
            if any(each.confounded for each in own.comparisons):
                confounded.append((own, population))
        if len(confounded) > TRIED_DATASETS / 2:
            warn_if_confounded(*confounded[0], f"most trials of {clusters} clusters")

    def _warn_of_empty_arms(self, clusters: int) -> None:
        columns = self.columns
        planned = columns.chances(clusters, columns.analyses[0].history)
        for look, count in enumerate(self.clusters_at_looks(clusters)):
            is_open = columns.unstopped[look, :, 0] >= 0
            needed = {arm for each in itertools.compress(self.first.planned, is_open) for arm in each.arms}
            for arm in sorted(needed - {0, *np.flatnonzero(planned[:count].any(axis=0)).tolist()}):
                warn(
                    f"At look {look + 1}, after {count} clusters, arm {self.first.labels[arm]!r} is open "
                    "but has none, so its decision there rests on the priors. Open it earlier, or at that "
                    "look."
                )

    @property
    def layout_digest(self) -> str:
        """The same for layouts that draw the same people."""
        if isinstance(self.layout, BuiltInLayout):
            return digest(self.layout.showing_size(shown=False))
        return digest(self.layout.function if isinstance(self.layout, FunctionLayout) else self.layout)

    def digest(self, *, for_store: bool) -> str:
        """What makes two trials the same. A store's key also covers all that changes a seed's numbers."""
        layout = self.layout.function if isinstance(self.layout, FunctionLayout) else self.layout
        parts = []
        for name, model in self.models.items():
            part: list[object] = [name, model.formula.outline.text, model.family_name, model.link_name]
            part += [model.priors, layout, model.hypothesis, model.estimand, model.treatment, self.looks]
            part += [model.pieces.cuts] if model.pieces else []
            drawn = [column for column in model.layout_columns if column != TIME_ON_TREATMENT]
            # Covariates are drawn in order, so their order changes the data that a seed gives.
            parts.append(part + ([model.engine, drawn] if for_store else [None]))
        # Left out at their defaults, so that runs from before they existed keep their keys.
        platform = [self.delay, self.reallocate] if self.delay or self.reallocate else []
        timing: list[object] = [self.looks_by] if self.timed else []
        timing += [self.event_chance] if self.event_chance and for_store else []
        if self.generating is not None:
            parts.append([self.truth.digest(for_store=for_store)])
        return digest(parts, self.rule, *platform, *timing, *self.first.stated, strict=for_store)

    def assumptions(self) -> dict[str, str]:
        rows = {}
        for name, model in self.models.items():
            for key, text in model.assumptions().items():
                rows[f"{key} ({name})" if self.joint else key] = text
        for each in self.first.stated:
            rows[f"Comparison {each.name}"] = each.in_words(self.first.labels)
        rows["Layout"] = str(self.layout)
        if self.timed:
            rows["Looks"] = f"after {'; '.join(looks_in_words(self, 0))}"
        elif len(self.looks) > 1:
            rows["Looks"] = ", ".join(f"{look:.3g}" for look in self.looks)
        if self.delay:
            rows["Delay"] = f"{self.delay} clusters are recruited between reaching a look and acting on it"
        if self.timed and len(self.columns.arms) > 1:
            rows["Stopped arms"] = "their clusters give no further data"
        elif len(self.looks) > 1 and len(self.columns.arms) > 1:
            fate = "go to the arms that are still open" if self.reallocate else "are not recruited"
            rows["Stopped arms"] = f"the clusters that they would have had {fate}"
        if self.joint:
            rows["Rule"] = "all must succeed" if self.rule == "all" else "any may succeed"
        return rows

    def __str__(self) -> str:
        return "\n".join(f"{name}: {text}" for name, text in self.assumptions().items())
