"""Generate and fit one simulation's trials, block by block."""

import itertools
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from .. import engines
from .._common import Array, warn
from ..engines import NO_DATA, OK, Engine
from ..layouts import Batch
from ..scenario import Chunk, Source
from ..trial import Model
from .simulation import UNTOLD, Simulation, check_failures, failures_in, table_of
from .store import Run


class Job:
    """All that a worker needs to turn a range of repetitions into rows of the table."""

    def __init__(self, source: Source, chosen: list[Engine], *, intervals: bool) -> None:
        self.source = source
        self.intervals = intervals
        self.revision = engines.REVISION
        #: The table's columns of numbers.
        self.numbers = ("truth", *engines.result_columns(intervals=intervals))
        self.engine = ", ".join(dict.fromkeys(engine.name for engine in chosen))
        analyses = source.plan.columns.analyses
        #: For each set of arms that some analysis compares, each endpoint's engine.
        self.engines = {
            arms: [each.only(tuple(arm + 1 for arm in arms)) for each in chosen]
            for arms in {analysis.arms for analysis in analyses if analysis.arms}
        }
        patterns = len(analyses) // len(source.plan.looks)
        #: The repetitions in a block.
        self.size = max(min(engine.block for engine in chosen) // patterns, 1)

    def _rng(self, start: int, column: int, index: int) -> np.random.Generator:
        return self.source.rng(1, start + index, column)

    def _status(self, found: list[str], model: Model, seen: Batch, look: int) -> Array:
        """By data set and comparison, from what the engine `found`."""
        status = np.array(found, dtype=object)[:, None]
        when = f" at look {look + 1}" if self.source.plan.columns.has_looks else ""
        conduct = self.source.truth.conduct
        why = f", after the losses of {conduct}" if conduct.loses else ""
        status[status == NO_DATA] = NO_DATA + when + why
        lacking = model.coverage.lacking(seen, [each.weights for each in model.estimands])
        return np.where(lacking & (status == OK), UNTOLD, status)

    def _fit(self, chunk: Chunk) -> tuple[Array, Array]:
        """The `numbers` and the status of each row of the table."""
        columns = self.source.plan.columns
        fits = itertools.count()
        values = np.empty((chunk.batch.datasets, len(columns), len(self.numbers)))
        values[..., 0] = chunk.truth[:, columns.comparisons]
        status = np.empty(values.shape[:2], dtype=object)
        for analysis, places in zip(columns.analyses, columns.places, strict=True):
            if not analysis.arms:
                continue
            seen = self.source.seen(chunk, analysis)
            for own, engine in zip(places[analysis.arms, :].T, self.engines[analysis.arms], strict=True):
                rngs = partial(self._rng, chunk.start, next(fits))
                values[:, own, 1:], found = engine.fit_many(seen, rngs, intervals=self.intervals)
                status[:, own] = self._status(found, engine.model, seen, analysis.look)
        return values.reshape(status.size, -1), status.ravel()

    def __call__(self, block: range) -> pd.DataFrame:
        if self.revision != engines.REVISION:
            raise RuntimeError("A worker has another release of clusterssd. Install the same one everywhere.")
        chunks = self.source.chunks(block.start, block.stop)
        values, status = map(np.concatenate, zip(*map(self._fit, chunks), strict=True))
        numbers = dict(zip(self.numbers, values.T, strict=True))
        fitted = (status == OK) | (status == UNTOLD)
        # Coverage would silently count a missing interval as a miss.
        for end in numbers.keys() & {"low", "high"}:
            status[fitted & np.isnan(numbers[end])] = "the credible interval could not be computed"
        status[fitted & ~np.isfinite(numbers["logit"])] = "the posterior probability could not be computed"
        return pd.DataFrame({**self.source.plan.columns.labels(block), **numbers, "status": status})


def do_block(jobs: list[Job], task: tuple[int, range]) -> pd.DataFrame:
    index, block = task
    return jobs[index](block)


class Pending:
    """A simulation under way: the blocks that it has, and those that are `missing`."""

    def __init__(
        self, job: Job, origin: tuple[str, str], stored: Run | None, reps: int, *, pilot: bool
    ) -> None:
        self.job = job
        self.origin = origin
        self.stored = stored
        self.reps = reps
        self.pilot = pilot
        self.blocks = stored.blocks(reps) if stored else []
        self.failures: dict[int, str] = {}
        self.suspect: list[Path] = []
        done = np.zeros(reps, dtype=bool)
        for rows in self.blocks:
            done[rows["repetition"]] = True
            self.failures |= failures_in(rows)
        self._check()
        edges = np.union1d(np.flatnonzero(np.diff(done)) + 1, [*range(0, reps, job.size), reps]).tolist()
        #: The repetitions still to do, in blocks that end at multiples of the job's size.
        self.missing = [range(start, stop) for start, stop in itertools.pairwise(edges) if not done[start]]

    def _check(self) -> None:
        try:
            if not self.pilot:
                check_failures(self.failures, self.reps)
        except RuntimeError:
            # The cause may be a passing one, such as a full disk, and must not spoil the store for good.
            for path in self.suspect:
                with suppress(OSError):  # On Windows, if another process is reading it.
                    path.unlink()
            raise

    def add(self, block: range, rows: pd.DataFrame) -> None:
        failures = failures_in(rows)
        self.failures |= failures
        self._check()
        if self.stored and not (self.pilot and failures):
            path = self.stored.save(block, rows)
            if failures:
                self.suspect.append(path)
        self.blocks.append(rows)

    def simulation(self) -> Simulation:
        if len(self.failures) == self.reps:
            raise RuntimeError(f"Every fit of a pilot run failed, from repetition 0: {self.failures[0]}.")
        source = self.job.source
        table = table_of(self.blocks, source.columns)
        folder = self.stored.folder if self.stored else None
        run = Simulation(
            table, source.clusters, self.job.engine, source.seed, folder, source.columns, self.origin, source
        )
        if not self.pilot and run.fitted >= 20 and not np.ptp(run.logits, axis=1).all():
            warn(
                f"At {run.clusters} clusters every repetition gives the same posterior probability, so "
                "any rate is 0 or 1. Check that the outcomes vary, and that the engine reads its data."
            )
        return run
