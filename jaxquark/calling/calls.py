"""One call of a user's function on some points, in this process or in a worker."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from numbers import Number
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquark._util.host import for_user
from jaxquark.poly.series import Points

# JAX code compiles anew for each length of its arguments, so it gets only these, or one point.
JAX_LENGTHS = (4096, 256, 16)

TRACED = (
    "f depends on a traced value, but choosing terms cannot be traced. Build the approximant "
    "outside jit, vmap and grad, and use a.project(f) inside."
)


class TracedFunction(TypeError):
    """Raised if f depends on a traced value."""


class Style(Enum):
    """How f takes points: one at a time, as numbers or as arrays of length 1, or many at once."""

    NUMBERS, SINGLE_ARRAYS, OUTPUTS_LAST, OUTPUTS_FIRST, MAPPED = range(5)

    @property
    def is_vectorised(self) -> bool:
        return self not in (Style.NUMBERS, Style.SINGLE_ARRAYS)


class Answer(NamedTuple):
    """What f returned, in float64, and how long it took."""

    values: np.ndarray
    uses_jax: bool
    seconds: float


@dataclass(frozen=True)
class Call:
    """A function, and what is known about how to call it."""

    f: Callable[..., Any]
    style: Style
    shape: tuple[int, ...] = ()  # of its outputs at one point
    uses_jax: bool = False
    is_float32: bool = False  # whether it works only in JAX's 32-bit mode
    may_overflow: bool = False  # whether an OverflowError counts as NaN, as it would in NumPy

    @property
    def block(self) -> int:
        """Several points are padded to a multiple of this."""
        return JAX_LENGTHS[-1] if self.uses_jax and self.style.is_vectorised else 1

    def padded(self, count: int) -> int:
        """The number of points that f gets when so many are wanted."""
        return count + -count % self.block if count > 1 else count

    def attempt(self, x: Points) -> Answer:
        """What f returns in this style, whatever its shape. If it takes one point, x has one."""
        start = time.perf_counter()
        with for_user(not self.is_float32), np.errstate(all="ignore"):
            result = self._result(x)
            values = self._as_floats(result)
        uses_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
        return Answer(values, uses_jax, time.perf_counter() - start)

    def __call__(self, x: Points) -> Answer:
        """A row of outputs for each point. An exception of f gets a note that names the point."""
        start = time.perf_counter()
        with for_user(not self.is_float32), np.errstate(all="ignore"):
            parts = []
            for piece in self._pieces(x):
                try:
                    parts.append(self._rows(piece))
                except Exception as error:
                    error.add_note(self._blame(piece, type(error)))
                    raise
        return Answer(np.concatenate(parts), self.uses_jax, time.perf_counter() - start)

    def _pieces(self, x: Points) -> list[Points]:
        """The points of each call of f."""
        if not self.style.is_vectorised:
            return list(x[:, None])
        pieces = []
        while len(x):
            length = next((n for n in JAX_LENGTHS if self.uses_jax and n <= len(x)), len(x))
            pieces.append(x[:length])
            x = x[length:]
        return pieces

    def _rows(self, x: Points) -> np.ndarray:
        length = self.padded(len(x))
        padded = x if length == len(x) else np.pad(x, [(0, length - len(x)), (0, 0)], "edge")
        try:
            values = self._as_floats(self._result(padded))
        except OverflowError:
            if not self.may_overflow or len(x) > 1:
                raise
            values = np.full((length, *self.shape), np.nan)
        if values.shape != (length, *self.shape):
            raise ValueError(
                f"f returned the shape {values.shape} for {length} points, after the shape "
                f"{self.shape} for one. It must have the same outputs everywhere."
            )
        return values.reshape(length, -1)[: len(x)]

    def _blame(self, x: Points, kind: type[Exception]) -> str:
        """Name the point at which f raises, by bisection. That takes about as long as the call."""

        def raises(points: Points) -> bool:
            try:
                self._rows(points)
            except Exception as error:
                return isinstance(error, kind)
            return False

        suspects = x
        while len(suspects) > 1:
            first, second = np.array_split(suspects, 2)
            suspects = first if raises(first) else second
        if len(x) == 1 or raises(suspects):
            return raised_at(suspects[0])
        return (
            f"This was raised by f on {len(x)} points between {x.min(axis=0).tolist()} and "
            f"{x.max(axis=0).tolist()}. Bisection found none at which it is raised again."
        )

    def _result(self, x: Points) -> Any:
        x = x.astype(np.float32) if self.is_float32 else x
        if self.style is Style.NUMBERS:
            return self.f(*x[0])
        return (jax.vmap(self.f) if self.style is Style.MAPPED else self.f)(*x.T.copy())

    def _as_floats(self, result: Any) -> np.ndarray:
        """With the points on the first axis, if f works in this style."""
        values = _numbers(result)
        if self.style is Style.OUTPUTS_FIRST and values.ndim:
            return np.moveaxis(values, -1, 0)
        has_row = self.style is Style.SINGLE_ARRAYS and values.shape[:1] == (1,)
        return values if self.style.is_vectorised or has_row else values[None]


def written(point: np.ndarray) -> str:
    """The call of f at a point, to the last digit."""
    return f"f({', '.join(map(repr, point.tolist()))})"


def raised_at(point: np.ndarray) -> str:
    return f"This was raised by {written(point)}."


def _numbers(result: Any) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
        raise TracedFunction(TRACED)
    values = np.ma.filled(result * 1.0, np.nan) if np.ma.isMA(result) else np.asarray(result)
    if values.dtype.kind == "O" and all(isinstance(v, Number) for v in values.flat):
        values = values.astype(complex)  # fractions, or numbers of arbitrary precision
        values = values if values.imag.any() else values.real
    if values.dtype.kind not in "biufc":
        raise TypeError(f"f must return numbers; got {result!r}.")
    return values.astype(complex if values.dtype.kind == "c" else float)
