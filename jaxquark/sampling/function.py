"""A user's callable, however it is written, as a vectorised function on the unit box."""

import inspect
from collections.abc import Callable
from numbers import Number
from typing import Any

import jax
import numpy as np

from jaxquark._util.host import user_float64
from jaxquark._util.status import IF_NOT_FINITE
from jaxquark.axis.domain import as_domain
from jaxquark.axis.map import Domain
from jaxquark.lowrank.series import Points, Values

# Where a call on arrays is compared with calls on numbers: no symmetry, and no round numbers.
TRIAL_POINTS = np.outer(np.arange(1, 6), [0.7548776662, 0.5698402910]) % 1
# JAX code compiles anew for each length of its arguments, so it gets only these.
JAX_LENGTHS = (4096, 256, 16)

TRACED = (
    "f depends on a traced value, but choosing terms cannot be traced. Build the approximant "
    "outside jit, vmap and grad, and use a.project(f) inside."
)


def domain_of(f: Callable[..., Any], domain: Any) -> Domain:
    """The checked domain, by default the unit box with an axis for each required argument."""
    if not callable(f):
        raise TypeError(
            f"f must be callable; got {type(f).__name__}. For data use fit_grid or fit_scattered."
        )
    accepted = _argument_counts(f)
    if domain is None:
        if accepted is None or max(accepted.start, 1) not in accepted or accepted.start > 2:
            raise ValueError(
                "f must take one or two variables. Fix any others with functools.partial, and "
                "pass a domain if f's signature does not tell their number."
            )
        if accepted.start == 0 and len(accepted) > 2:
            raise ValueError(
                "f's signature does not tell how many variables it has: pass a domain."
            )
        domain = [(0, 1)] * max(accepted.start, 1)
    box = as_domain(domain)
    if accepted is not None and len(box) not in accepted:
        raise ValueError(
            f"The domain has {len(box)} side(s), but f needs {accepted.start} positional "
            f"argument(s). Pass (a, b) for f(x), and [(a, b), (c, d)] for f(x, y)."
        )
    return box


def _argument_counts(f: Callable[..., Any]) -> range | None:
    if isinstance(f, np.ufunc):
        return range(f.nin, f.nin + 1)
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return None
    named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    unlimited = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return range(sum(p.default is p.empty for p in named), len(named) + 1 + 3 * unlimited)


class Function:
    """Calls f in float64, checks its values, flattens its outputs and counts its samples."""

    def __init__(self, f: Callable[..., Any], domain: Domain) -> None:
        self.f, self.domain, self.samples = f, domain, 0
        self._uses_jax = False
        trial = self.on_box(TRIAL_POINTS[:, : len(domain)])
        with user_float64(), np.errstate(all="ignore"):
            self._method, expected = self._slowest_method(trial)
            for method in (self._outputs_last, self._outputs_first, self._mapped):
                if self._reproduces(method, trial, expected):
                    self._method = method
                    break
        self.shape: tuple[int, ...] = expected.shape[1:]
        if 0 in self.shape:
            raise ValueError(f"f returned no values, but an array of shape {self.shape}.")

    def __call__(self, t: Points) -> Values:
        x = self.on_box(t)
        values = self.at(x)
        if (failed := ~np.isfinite(values).all(axis=1)).any():  # perhaps only at that very point
            step = np.arange(2, 2 + t.shape[1]) * [side.spacing for side in self.domain]
            beside = self.at(self.on_box(t[failed] + step * np.sign(0.51 - t[failed])))
            if not np.isfinite(beside).all():
                worst = np.flatnonzero(failed)[np.argmin(np.isfinite(beside).all(axis=1))]
                raise ValueError(
                    f"f({', '.join(map(repr, x[worst].tolist()))}) is "
                    f"{values[worst].reshape(self.shape)}, and f is not finite beside that point "
                    f"either. {IF_NOT_FINITE}"
                )
            values[failed] = beside
        return values

    def on_box(self, t: Points) -> Points:
        return np.stack([side.from_unit(s) for side, s in zip(self.domain, t.T)], axis=1)

    def at(self, x: Points) -> Values:
        """The values at points of the user's box, finite or not."""
        parts, done = [], 0
        with user_float64(), np.errstate(all="ignore"):
            while done < len(x):
                left = len(x) - done
                length = next((n for n in JAX_LENGTHS if n <= left), JAX_LENGTHS[-1])
                length = length if self._uses_jax else left
                part = self._method(x[np.minimum(np.arange(length) + done, len(x) - 1)])
                if part.shape != (length, *self.shape):
                    raise ValueError(
                        f"f returned the shape {part.shape} for {length} points, after the shape "
                        f"{self.shape} for one. It must have the same outputs everywhere."
                    )
                parts.append(part.reshape(length, -1))
                done += length
        return np.concatenate(parts)[: len(x)]

    def _slowest_method(self, x: Points) -> tuple[Callable[[Points], np.ndarray], np.ndarray]:
        """One point at a time, which defines what f means."""
        try:
            return self._on_numbers, self._on_numbers(x)
        except jax.errors.UnexpectedTracerError:
            raise TypeError(TRACED) from None
        except Exception as error:
            try:
                return self._on_single_arrays, self._on_single_arrays(x)
            except Exception:
                raise error from error.__cause__

    def _reproduces(self, method: Callable, x: Points, expected: np.ndarray) -> bool:
        try:
            values = method(x)
        except Exception:
            return False
        slack = 1e-9 * np.abs(expected[np.isfinite(expected)]).max(initial=0)
        return values.shape == expected.shape and np.allclose(values, expected, 0, slack, True)

    def _on_numbers(self, x: Points) -> np.ndarray:
        self.samples += len(x)
        return np.array([self._as_floats(self.f(*point)) for point in x])

    def _on_single_arrays(self, x: Points) -> np.ndarray:
        values = np.array([self._outputs_last(point[None]) for point in x])
        return values[:, 0] if values.shape[1:2] == (1,) else values

    def _outputs_last(self, x: Points) -> np.ndarray:
        self.samples += len(x)
        return self._as_floats(self.f(*x.T.copy()))

    def _outputs_first(self, x: Points) -> np.ndarray:
        return np.moveaxis(self._outputs_last(x), -1, 0)

    def _mapped(self, x: Points) -> np.ndarray:
        if not self._uses_jax:
            raise TypeError("Only JAX code can be mapped.")
        self.samples += len(x)
        return self._as_floats(jax.vmap(self.f, out_axes=0)(*x.T))

    def _as_floats(self, result: Any) -> np.ndarray:
        leaves = jax.tree.leaves(result)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            raise TypeError(TRACED)
        self._uses_jax |= any(isinstance(leaf, jax.Array) for leaf in leaves)
        values = np.ma.filled(result * 1.0, np.nan) if np.ma.isMA(result) else np.asarray(result)
        if values.dtype.kind == "O" and all(isinstance(v, Number) for v in values.flat):
            values = values.astype(complex)  # fractions, or numbers of arbitrary precision
            values = values if values.imag.any() else values.real
        if values.dtype.kind not in "biufc":
            raise TypeError(f"f must return numbers; got {result!r}.")
        return values.astype(complex if values.dtype.kind == "c" else float)
