"""The step that takes outcomes from a user's function, in place of the model."""

from collections.abc import Sequence
from itertools import pairwise

import pandas as pd
from numpy.random import Generator

from .._common import arguments
from ..layouts import Batch
from ..trial import Model, check_outcomes, check_times
from .scenario import Generate


def ask(layout: Batch, models: Sequence[Model], generate: Generate, clusters: int, rng: Generator) -> Batch:
    """The `layout`'s data sets, of up to this many `clusters`, as `generate` returns each of them."""
    cluster = models[0].cluster
    people = layout.people(cluster)
    starts = layout.first_person[layout.first_row]
    outcomes = list(dict.fromkeys(name for model in models for name in model.formula.outline.outcomes))
    needed = {cluster, *outcomes}.union(*(model.formula.data_columns for model in models))
    frames: list[pd.DataFrame] = []
    before = rng.bit_generator.state
    for first, last in pairwise(starts):
        frame = generate(people.iloc[first:last].reset_index(drop=True), rng)
        if not isinstance(frame, pd.DataFrame) or frame.empty:
            raise TypeError("`generate` must return the layout's frame with the outcomes added.")
        if missing := sorted(needed - set(frame.columns)):
            hint = arguments.suggestion(missing[0], frame.columns)
            raise ValueError(f"`generate` returned no column {missing[0]!r}. {hint}")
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
    batch = Batch.from_frames(frames, cluster)
    if not 0 <= batch.cluster.min() <= batch.cluster.max() < clusters:
        raise ValueError(f"`generate` must leave the cluster numbers in {cluster!r} as they are.")
    batch = batch.with_outcomes(outcomes)
    for model in models:
        check_outcomes(model, batch.frame, batch.outcomes[model.outcome], "`generate`")
        if time := model.formula.outline.time:
            check_times(model, batch.frame, batch.outcomes[time], "`generate`")
    return batch.merged()
