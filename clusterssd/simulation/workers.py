"""Run independent tasks here, on every core, or on a user's executor."""

import inspect
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import lru_cache
from types import FrameType
from typing import Protocol, TypeVar

import cloudpickle
import loky
import numba
import psutil
from threadpoolctl import ThreadpoolController

from .._common import in_library, warn

#: Starting workers takes a few seconds of processor time, so a run shorter than this starts none.
SECONDS_BEFORE_WORKERS = 1.0
IDLE_SECONDS = 120
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
#: By default loky takes 300 MB of growth for a leak, and replaces the worker with a warning.
ROOM_FOR_TABLES = {"LOKY_MAX_MEMORY_LEAK_SIZE": "2e9"}
#: Each task carries a copy of the job, so fewer are handed to a user's executor when the job is large.
MOST_IN_FLIGHT = 4096
FEWEST_IN_FLIGHT = 64
BYTES_IN_FLIGHT = 2**28

Task = TypeVar("Task")
Result = TypeVar("Result")

_last_used = -float("inf")


class Executor(Protocol):
    """A `concurrent.futures` executor or a Dask client."""

    @property
    def submit(self) -> Callable[..., Future]: ...


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding the pools is slow, so it is done again only when an import may have brought a new one."""
    return ThreadpoolController()


def _one_thread() -> AbstractContextManager[object]:
    return _thread_pools(len(sys.modules)).limit(limits=1)


def _pack(job: Callable[[Task], Result]) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise TypeError(
            f"A function cannot be sent to workers ({error}). Make that object inside the function, or "
            "use a ThreadPoolExecutor."
        ) from error


@lru_cache(maxsize=4)
def _unpack(payload: bytes) -> Callable:
    return pickle.loads(payload)


def _call(payload: bytes | Callable[[Task], Result], task: Task) -> Result:
    job = _unpack(payload) if isinstance(payload, bytes) else payload
    if numba.config.NUMBA_NUM_THREADS > 1:
        numba.set_num_threads(1)
    with _one_thread():
        return job(task)


def _call_here(job: Callable[[Task], Result], task: Task) -> Result:
    """Do a task, and stop on Ctrl-C even if a sampler catches it and returns the draws that it has."""
    usual = signal.getsignal(signal.SIGINT)
    interrupts = list[int]()
    if usual is not signal.default_int_handler or threading.current_thread() is not threading.main_thread():
        return job(task)

    def interrupt(number: int, _: FrameType | None) -> None:
        interrupts.append(number)
        raise KeyboardInterrupt

    try:
        signal.signal(signal.SIGINT, interrupt)
        result = job(task)
    finally:
        signal.signal(signal.SIGINT, usual)
    if interrupts:
        raise KeyboardInterrupt
    return result


def check_executor(executor: Executor | None) -> Executor | None:
    """Return the user's executor or Dask client, or None."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"`executor` must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    return executor


def _next_finished(finished: "queue.SimpleQueue[Future[Result]]") -> Future[Result]:
    """Wait in short spells, since on Windows Ctrl-C cannot end a wait that has no timeout."""
    while True:
        with suppress(queue.Empty):
            return finished.get(timeout=0.2)


def _was_lost(future: Future[Result]) -> bool:
    """If a Dask worker dies just as its result arrives, Dask fails in trying to read that as an error."""
    error = None if future.cancelled() else future.exception()
    if not isinstance(error, ValueError | TypeError):
        return False
    innermost = traceback.extract_tb(error.__traceback__)[-1:]
    return any(
        frame.name == "_cascade_future" and frame.line == "typ, exc, tb = result" for frame in innermost
    )


def _spread(
    payload: bytes | Callable[[Task], Result],
    tasks: Sequence[Task],
    executor: Executor,
    in_flight: Callable[[int], int],
    here: Callable[[Task], Result] | None = None,
) -> Iterator[tuple[Task, Result]]:
    """Keep tasks `in_flight` on the executor, by how many are left. Given `here`, do others meanwhile."""
    dask = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else None
    waiting = deque(tasks)
    running = dict[Future[Result], Task]()
    # `concurrent.futures.wait` locks every future in turn, and a Ctrl-C there can leave them locked.
    finished = queue.SimpleQueue[Future[Result]]()
    try:
        while True:
            while waiting and len(running) < in_flight(len(waiting)) and finished.empty():
                task = waiting.popleft()
                future = (dask or executor).submit(_call, payload, task)
                running[future] = task
                future.add_done_callback(finished.put)
            if here and waiting and finished.empty():
                # Neighbouring tasks need the same tables, so this process works from the other end.
                task = waiting.pop()
                yield task, _call_here(here, task)
                continue
            if not running:
                return
            future = _next_finished(finished)
            task = running.pop(future)
            if dask is not None and _was_lost(future):
                waiting.append(task)
            else:
                yield task, future.result()
    finally:
        if dask is None:
            for future in running:
                future.cancel()
        elif running:
            dask.shutdown(wait=False)  # One message cancels them all. The client stays open.


def _user_state() -> str:
    """Changes when the user moves folder or edits a module, which a waiting worker would not notice."""
    edited = 0
    for name, module in list(sys.modules.items()):
        # An ordinary look-up would wake modules that load lazily.
        file = inspect.getattr_static(module, "__file__", None)
        if name != "__main__" and isinstance(file, str) and not in_library(file):
            with suppress(OSError):
                edited = max(edited, os.stat(file).st_mtime_ns)
    return f"{os.getcwd()} {edited}"


def _end_with(parent: int) -> None:
    """Make this worker end if the process that started it is killed."""

    def watch() -> None:
        while psutil.pid_exists(parent) and (os.name == "nt" or os.getppid() == parent):
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@lru_cache(maxsize=1)
def _started(pool: Executor) -> Future[bool]:
    """A first task, whose real work is to import this package."""
    return pool.submit(_has_workers)


def _pool() -> tuple[loky.ProcessPoolExecutor, Future[bool]]:
    """A worker for each core but this process's own, and a future that is done once they can work."""
    global _last_used
    # loky starts new workers whenever their environment differs.
    environment = {**ONE_THREAD, **ROOM_FOR_TABLES, "CLUSTERSSD_STATE": _user_state()}
    pool = loky.get_reusable_executor(
        loky.cpu_count() - 1,
        timeout=IDLE_SECONDS,
        env=environment,
        initializer=_end_with,
        initargs=(os.getpid(),),
    )
    _last_used = time.monotonic()
    return pool, _started(pool)


def _has_workers() -> bool:
    # A daemon, such as a worker of someone else's pool, may not start processes.
    return loky.cpu_count() > 1 and not multiprocessing.current_process().daemon


def start() -> None:
    """Start the workers early. Until they are ready, this process works alone."""
    if _has_workers():
        _pool()


def _on_every_core(
    job: Callable[[Task], Result], payload: bytes, tasks: Sequence[Task]
) -> Iterator[tuple[Task, Result]]:
    global _last_used
    pool, ready = _pool()
    others = loky.cpu_count() - 1

    def in_flight(left: int) -> int:
        if not ready.done():
            return 0
        # Each worker has a spare task, except near the end, where this process would wait for it.
        return 2 * others if left > 2 else others

    try:
        yield from _spread(payload, tasks, pool, in_flight, job)
    except KeyboardInterrupt:
        pool.shutdown(kill_workers=True)
        raise
    _last_used = time.monotonic()


def run(
    job: Callable[[Task], Result], tasks: Sequence[Task], executor: Executor | None
) -> Generator[tuple[Task, Result], None, None]:
    """Yield each task with `job(task)` as it finishes.

    The job travels by cloudpickle, so functions defined in a notebook work with any executor.
    """
    # The limit also stands around an executor, whose threads would otherwise lift it for one another.
    with _one_thread():
        if isinstance(executor, ThreadPoolExecutor):
            yield from _spread(job, tasks, executor, lambda _: MOST_IN_FLIGHT)
            return
        if executor is not None:
            payload = _pack(job)
            in_flight = min(max(BYTES_IN_FLIGHT // len(payload), FEWEST_IN_FLIGHT), MOST_IN_FLIGHT)
            yield from _spread(payload, tasks, executor, lambda _: in_flight)
            return
        parallel = _has_workers()
        began = time.monotonic()
        warm = began - _last_used < IDLE_SECONDS / 2
        for done, task in enumerate(tasks):
            expected = (time.monotonic() - began) * len(tasks) / done if done else 0
            if parallel and done < len(tasks) - 1 and (warm or expected > SECONDS_BEFORE_WORKERS):
                try:
                    payload = _pack(job)
                except TypeError as error:
                    warn(f"Running on one core. {error}")
                    parallel = False
                else:
                    yield from _on_every_core(job, payload, tasks[done:])
                    return
            yield task, _call_here(job, task)
