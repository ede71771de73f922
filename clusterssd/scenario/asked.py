"""A truth whose outcomes come from a user's function, in place of the model."""

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._common import Array, arguments
from ..layouts import Batch
from .truth import Truth, estimand_name

if TYPE_CHECKING:
    from .scenario import FromFunction


class Asked(Truth):
    scenario: "FromFunction"

    @cached_property
    def values(self) -> dict[str, Array]:
        return {}

    @cached_property
    def estimands(self) -> Array:
        plan = self.plan
        arms = plan.columns.arms
        given = self.scenario.truth
        truths = [given]
        if isinstance(given, Mapping) and (plan.joint or not plan.columns.allocation):
            truths = arguments.in_order("truth", given, "endpoint", plan.models)
        elif len(plan.models) > 1:
            raise ValueError(f"`truth` must be a dictionary with a number for each of {list(plan.models)}.")
        by_arm = [
            arguments.in_order("truth", t, "arm", arms) if isinstance(t, Mapping) else [t] * len(arms)
            for t in truths
        ]
        return np.array(by_arm, dtype=float).T[None]

    def described(self, endpoint: str) -> dict[str, Array]:
        names = map(estimand_name, self.plan.models[endpoint].estimands)
        return dict(zip(names, self.of_endpoint(endpoint).T, strict=True))

    def check(self) -> None:
        self.estimands  # noqa: B018

    def draw(self, batch: Batch, clusters: int, rng: Generator) -> tuple[Batch, Array]:
        generate = self.scenario.generate
        models = self.plan.models.values()
        cluster = self.plan.first.cluster
        people = batch.people(cluster)
        starts = batch.first_person[batch.first_row]
        outcomes = list(dict.fromkeys(name for model in models for name in model.outcome.columns))
        needed = {cluster, *outcomes}.union(*(model.formula.data_columns for model in models))
        frames: list[pd.DataFrame] = []
        before = rng.bit_generator.state
        for first, last in pairwise(starts):
            frame = generate(people.iloc[first:last].reset_index(drop=True), rng)
            if not isinstance(frame, pd.DataFrame) or frame.empty:
                raise TypeError("`generate` must return the layout's frame with the outcomes added.")
            arguments.known(sorted(needed), frame.columns, "`generate` returned no column")
            frames.append(frame)
        first_outcomes = frames[0][outcomes]
        alike = len(frames) > 1 and all(frame[outcomes].equals(first_outcomes) for frame in frames[1:])
        # Rare events can leave every trial without one. A layout's unused column may carry the noise.
        seeded = alike and first_outcomes.nunique().max() > 1
        if not seeded and rng.bit_generator.state == before and set(people.select_dtypes(float)) <= needed:
            again = generate(people.iloc[: starts[1]].reset_index(drop=True), rng)
            seeded = again[outcomes].equals(first_outcomes)
        if seeded:
            raise ValueError(
                "`generate` gives the same outcomes each time, so the repetitions are not random. Draw from "
                "the `rng` that it is given, and do not seed or make a generator inside it."
            )
        returned = Batch.from_frames(frames, cluster)
        if not 0 <= returned.cluster.min() <= returned.cluster.max() < clusters:
            raise ValueError(f"`generate` must leave the cluster numbers in {cluster!r} as they are.")
        for model in models:
            model.outcome.check(returned.frame, "`generate`")
        return self._conformed(returned.with_outcomes(outcomes).merged()), self.estimands
