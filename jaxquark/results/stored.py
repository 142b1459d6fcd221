"""What results and batches share: the pytree, the diagnostics, files and pickles."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from jaxquark._util.precision import in_working_precision
from jaxquark.domain.axes import Domain, without_breaks
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats import host_forms
from jaxquark.results import export, files, rounding


@dataclass(frozen=True, eq=False, repr=False)
class Stored:
    """Coefficients in a static format. The outcome is not in the pytree, so it is never stale."""

    coefficients: Any
    _format: Any
    _outcome: Outcome = Outcome()
    _layout: Any = None  # further leaves, which only cells have

    def __init_subclass__(cls) -> None:
        export.register(cls)

    def tree_flatten_with_keys(self) -> tuple[list, Any]:
        names = ["coefficients"] if self._layout is None else ["coefficients", "_layout"]
        return [(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in names], self._format

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> Self:
        return cls(leaves[0], static, Outcome(), *leaves[1:])

    @property
    def domain(self) -> Domain:
        """A pair (low, high) for each axis."""
        return without_breaks(self._format.domain)

    @property
    def breaks(self) -> tuple[np.ndarray, ...]:
        """The places of jumps and kinks along each axis: those given, and those that were found.

        At a break the value is that from the right.
        """
        return tuple(np.array(side.breaks, float) for side in self._format.domain)

    @property
    def size(self) -> Any:
        """The number of terms or entries for each output. A train counts all that it stores."""
        return len(self._format)

    @property
    def error(self) -> Any:
        """The relative error in `error_norm`, from points that were not fitted."""
        return self._known.error

    @property
    def error_norm(self) -> str | None:
        """The norm of `error`: "local", "max", "relative", "L2", "H1" or "energy"."""
        return self._known.norm.name if self._known.norm else None

    @property
    def max_error(self) -> Any:
        """The largest absolute error that was found, by a search if the function can be called."""
        return self._known.max_error

    @property
    def converged(self) -> Any:
        """Whether the tolerance was met."""
        return self._outcome.converged

    @property
    def floor(self) -> Any:
        """In the local norm, the least size that an error is relative to, for each output."""
        return self._known.floor

    @property
    def samples(self) -> int | None:
        """How many points the function was asked for."""
        return self._outcome.samples

    def save(self, path: files.PathLike) -> None:
        """Write one .npz file under exactly this name. A failure leaves an older file whole."""
        files.write(path, self._record())

    def __reduce__(self) -> tuple:
        coefficients, layout = jax.device_get((self.coefficients, self._layout))
        outcome = replace(self._known if self._is_whole else self._outcome, uncertainty=None)
        return _restored, (type(self), coefficients, self._format, outcome, layout)

    @property
    def _data(self) -> Any:
        return self._format.checked(self.coefficients, self._layout)

    @property
    def _is_whole(self) -> bool:
        """Whether the leaves are those of functions. Otherwise `jax.tree.map` has made them."""
        return True

    @property
    def _recorded(self) -> Outcome:
        """The diagnostics that it was made with, on the host."""
        return self._outcome

    @property
    def _known(self) -> Outcome:
        """The same, with any that follow from its parts."""
        return self._recorded

    def _record(self) -> files.Record:
        coefficients = host_forms.concrete(self.coefficients, "save")
        _ = self._data  # refuses what is not one function
        return files.Record(coefficients, self._format, self._known, jax.device_get(self._layout))

    def _in_callers_mode(self) -> Self:
        """From arrays on the host. It warns if float32 loses their accuracy."""
        is_rounded = rounding.is_rounded(np.asarray(self.coefficients))
        outcome = self._after_rounding() if is_rounded else self._known
        with np.errstate(over="ignore"):
            coefficients, layout = jax.tree.map(
                in_working_precision, (self.coefficients, self._layout)
            )
        return type(self)(coefficients, self._format, outcome, layout)

    def _after_rounding(self) -> Outcome:
        with jax.enable_x64(True):
            whole = jax.device_get(self._format.expanded(self.coefficients))
        return rounding.outcome_of_terms(whole, self._known)


def _restored(kind: type[Stored], *fields: Any) -> Stored:
    stored = kind(*fields)
    return stored._in_callers_mode() if isinstance(stored.coefficients, np.ndarray) else stored
