"""Functions and exceptions in a form that reaches another process, whichever pool sends them."""

import traceback
import uuid
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import cloudpickle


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
