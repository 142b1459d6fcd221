"""The option `workers`: pools of any kind as one type, and what travels to them and back."""

import multiprocessing.pool
import operator
import os
import threading
import traceback
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager, nullcontext
from functools import cached_property, lru_cache, partial
from numbers import Integral
from typing import Any, NamedTuple

import cloudpickle
import jax
from jax._src.xla_bridge import backends_are_initialized

Task = Callable[[], Any]

UNKNOWN_SIZE = 16  # the workers that a pool is taken to have if it does not tell
IDLE_SECONDS = 300  # after which a process of our own ends, so none outlives a killed run for long
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_forked = threading.Event()  # whether this process is a fork of one in which JAX had started
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        after_in_child=lambda: _forked.set() if backends_are_initialized() else None
    )


class Portable:
    """A callable that is pickled by cloudpickle, so lambdas and closures can be sent.

    Threads call it as it is. A process loads it once, at its first call: JAX is then in 64-bit
    mode, so its arrays keep their digits, and what it compiles serves all later calls.
    """

    def __init__(self, f: Callable[..., Any]) -> None:
        self._f = f

    def __call__(self, *arguments: Any) -> Any:
        return self._f(*arguments)

    def __reduce__(self) -> tuple:
        return partial, (_call_pickled, self._pickled, self._identity)

    @cached_property
    def _identity(self) -> str:
        """Keeps a worker from using the state that an earlier build has left in its copy."""
        return uuid.uuid4().hex

    @cached_property
    def _pickled(self) -> bytes:
        try:
            return cloudpickle.dumps(self._f)
        except Exception as error:  # raised here, it would be reworded or lost by some pools
            return cloudpickle.dumps(partial(_refuse, str(error)))


def _call_pickled(pickled: bytes, identity: str, *arguments: Any) -> Any:
    return _loaded(pickled, identity)(*arguments)


@lru_cache(maxsize=4)
def _loaded(pickled: bytes, identity: str) -> Callable[..., Any]:
    return cloudpickle.loads(pickled)


def _refuse(cause: str, *arguments: Any) -> None:
    raise TypeError(
        f"f cannot be sent to another process: {cause}. Create that object inside f, or pass a "
        f"ThreadPoolExecutor as workers."
    )


class WorkerTraceback(Exception):
    """The cause of an exception from another process: the text of its traceback there."""


class Failure:
    """An exception as a task's result. Pools break or hang on those that pickle cannot rebuild."""

    def __init__(self, error: Exception) -> None:
        self.error = error

    def __reduce__(self) -> tuple:
        error = self.error
        if _survives(error):
            rebuild = partial(_itself, error)
        else:  # as when its constructor takes other arguments than it passes on
            state = {name: _or_repr(value) for name, value in vars(error).items()}
            rebuild = partial(_from_parts, type(error), tuple(map(_or_repr, error.args)), state)
        return _received, (cloudpickle.dumps(rebuild), "".join(traceback.format_exception(error)))


def _received(rebuild: bytes, trace: str) -> Failure:
    error = cloudpickle.loads(rebuild)()
    error.__cause__ = WorkerTraceback(f"\n{trace}")
    return Failure(error)


def _itself(error: Exception) -> Exception:
    return error


def _from_parts(kind: type[Exception], arguments: tuple, state: dict[str, Any]) -> Exception:
    error = kind.__new__(kind)
    error.args = arguments
    vars(error).update(state)
    return error


def _survives(value: Any) -> bool:
    try:
        copy = cloudpickle.loads(cloudpickle.dumps(value))
    except Exception:
        return False
    return not isinstance(value, Exception) or str(copy) == str(value)


def _or_repr(value: Any) -> Any:
    return value if _survives(value) else repr(value)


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
        try:  # to cancel tasks before this shutdown would crash the pool's manager
            yield Workers(partial(_completed, executor, cancels=False), _of_pool(executor).size)
        finally:
            executor.shutdown(kill_workers=True)


def _processes(count: int) -> Any:
    """New interpreters, as a fork of one that runs JAX can deadlock. They share the cores."""
    import loky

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


def _completed(executor: Executor, tasks: Sequence[Task], cancels: bool = True) -> Iterator[Any]:
    futures = [executor.submit(operator.call, task) for task in tasks]
    try:
        yield from as_completed(futures)
    finally:
        for future in futures if cancels else ():
            future.cancel()


def _guarded(index: int, task: Task) -> tuple[int, Any]:
    try:
        with _without_jax() if _forked.is_set() else nullcontext():
            return index, task()
    except Exception as error:
        return index, Failure(error)


@contextmanager
def _without_jax() -> Iterator[None]:
    """Raise where JAX would compile or compute, which waits for threads that a fork lacks."""
    try:
        with jax.no_tracing(True):
            yield
    except RuntimeError as error:
        if "no_tracing" not in str(error) and "Disallowed" not in str(error):
            raise
        raise RuntimeError(
            "f uses JAX in a worker that was forked from a process in which JAX had started, "
            "where it would deadlock. Pass a number as workers, or make the pool with "
            "mp_context=multiprocessing.get_context('spawn')."
        ) from None


def _unusable(workers: Any) -> ValueError:
    return ValueError(
        f"workers must be a number of processes, -1 for all cores, an executor, or a map-like "
        f"callable such as executor.map; got {workers!r}."
    )
