"""Run independent tasks here, on every core, or on a user's executor."""

import itertools
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import lru_cache
from typing import Any

import cloudpickle
import loky
from threadpoolctl import ThreadpoolController

from . import checks

#: Starting workers takes a few seconds, so a run shorter than this stays in the calling process.
SECONDS_BEFORE_WORKERS = 1.0
IDLE_SECONDS = 120
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
MOST_IN_FLIGHT = 4096

_last_used = -float("inf")


@lru_cache(maxsize=1)
def _threads() -> ThreadpoolController:
    return ThreadpoolController()


@lru_cache(maxsize=4)
def _unpack(payload: bytes) -> Callable[..., Any]:
    return pickle.loads(payload)


def _call(payload: bytes, task: Any) -> Any:
    job = _unpack(payload)
    with _threads().limit(limits=1):
        return job(task)


def as_executor(executor: Any) -> Any:
    """A `concurrent.futures` interface to the user's executor or Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"`executor` must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    return executor


def _spread(payload: bytes, tasks: Sequence[Any], executor: Any, in_flight: int) -> Iterator[tuple[Any, Any]]:
    waiting, running = iter(tasks), dict[Future[Any], Any]()
    try:
        while True:
            for task in itertools.islice(waiting, in_flight - len(running)):
                running[executor.submit(_call, payload, task)] = task
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _on_every_core(payload: bytes, tasks: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    global _last_used
    pool = loky.get_reusable_executor(loky.cpu_count(), timeout=IDLE_SECONDS, env=ONE_THREAD)
    try:
        yield from _spread(payload, tasks, pool, 3 * loky.cpu_count())
    except KeyboardInterrupt:
        pool.shutdown(kill_workers=True)
        raise
    _last_used = time.monotonic()


def run(job: Callable[[Any], Any], tasks: Sequence[Any], executor: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each task with `job(task)` as it finishes.

    The job travels by cloudpickle, so functions defined in a notebook work with any executor.
    """
    # The limit also stands around an executor, whose threads would otherwise lift it for one another.
    with _threads().limit(limits=1):
        if executor is not None:
            yield from _spread(cloudpickle.dumps(job), tasks, executor, MOST_IN_FLIGHT)
            return
        parallel, began = loky.cpu_count() > 1, time.monotonic()
        warm = began - _last_used < IDLE_SECONDS / 2
        for done, task in enumerate(tasks):
            left, elapsed = len(tasks) - done, time.monotonic() - began
            if (
                parallel
                and left > 1
                and (warm or (done and elapsed * len(tasks) / done > SECONDS_BEFORE_WORKERS))
            ):
                try:
                    payload = cloudpickle.dumps(job)
                except (TypeError, pickle.PicklingError) as error:
                    checks.warn(
                        f"Running on one core, because a function cannot be sent to workers: {error}."
                    )
                    parallel = False
                else:
                    yield from _on_every_core(payload, tasks[done:])
                    return
            yield task, job(task)
