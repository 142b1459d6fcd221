"""The option `workers`: processes, executors, Dask clients and map-like callables as one type."""

import multiprocessing.pool
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import loky

from jaxquark.sampling.shipping import Failure

Task = Callable[[], Any]

UNKNOWN_SIZE = 16  # the workers that a pool is taken to have if it does not tell
IDLE_SECONDS = 300  # after which a process of our own ends, so none outlives a killed run for long
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Workers(NamedTuple):
    """Runs tasks. `results` may give theirs in any order, and `size` may change over time."""

    results: Callable[[Sequence[Task]], Iterable[Any]]
    size: Callable[[], int]

    def run(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        """Each task's index and its result or `Failure`, as soon as the pool gives them."""
        missing = set(range(len(tasks)))
        for result in self.results([partial(_guarded, *pair) for pair in enumerate(tasks)]) or ():
            index, outcome = result.result() if hasattr(result, "result") else result
            missing.discard(index)
            yield index, outcome
        if missing:
            raise ValueError(
                f"workers gave no result for {len(missing)} of {len(tasks)} tasks. Like map, it "
                f"must call its first argument on each item of its second, and return the results."
            )


SERIAL = Workers(partial(map, operator.call), lambda: 1)


@contextmanager
def started(workers: Any) -> Iterator[Workers]:
    """The workers that the option names. Processes that are started here end with the context."""
    if not isinstance(workers, Integral) or isinstance(workers, bool):
        yield SERIAL if workers is None else _of_pool(workers)
    elif workers == 1:
        yield SERIAL
    else:
        executor = _processes(int(workers))
        try:
            yield _of_pool(executor)
        finally:
            executor.shutdown(kill_workers=True)


def _processes(count: int) -> loky.ProcessPoolExecutor:
    """New interpreters, as a fork of one that runs JAX can deadlock. They share the cores."""
    if count < 1 and count != -1:
        raise _unusable(count)
    count = loky.cpu_count() if count == -1 else count
    defaults = dict.fromkeys(THREAD_LIMITS, str(max(loky.cpu_count() // count, 1)))
    defaults["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or the first takes most of a GPU
    environment = {name: os.environ.get(name, value) for name, value in defaults.items()}
    return loky.ProcessPoolExecutor(count, timeout=IDLE_SECONDS, env=environment)


def _of_pool(workers: Any) -> Workers:
    """A known pool's `map` stands for the pool, which can give each result as it is ready."""
    is_map = getattr(workers, "__name__", None) == "map"
    pool = getattr(workers, "__self__", workers) if is_map else workers
    if hasattr(pool, "get_executor") and hasattr(pool, "nthreads"):  # a Dask client
        return Workers(
            partial(_completed, pool.get_executor(pure=False)),
            lambda: sum(pool.nthreads().values()) or UNKNOWN_SIZE,
        )
    if isinstance(pool, Executor):
        size = getattr(pool, "_max_workers", UNKNOWN_SIZE)
        return Workers(partial(_completed, pool), lambda: size)
    if isinstance(pool, multiprocessing.pool.Pool):
        size = getattr(pool, "_processes", UNKNOWN_SIZE)
        return Workers(partial(pool.imap_unordered, operator.call), lambda: size)
    if callable(workers):
        return Workers(partial(workers, operator.call), lambda: UNKNOWN_SIZE)
    raise _unusable(workers)


def _completed(executor: Executor, tasks: Sequence[Task]) -> Iterator[Any]:
    futures = [executor.submit(operator.call, task) for task in tasks]
    try:
        yield from as_completed(futures)
    finally:
        for future in futures:
            future.cancel()


def _guarded(index: int, task: Task) -> tuple[int, Any]:
    try:
        return index, task()
    except Exception as error:
        return index, Failure(error)


def _unusable(workers: Any) -> ValueError:
    return ValueError(
        f"workers must be a number of processes, -1 for all cores, an executor, or a map-like "
        f"callable such as executor.map; got {workers!r}."
    )
