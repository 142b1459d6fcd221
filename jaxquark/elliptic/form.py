"""Bilinear forms on the unit box, by their coefficients at the Gauss points of a tensor mesh.

A function is held as its fields: its values, its slopes and its traces on the sides, each at those
points and times the roots of their weights. So an integral is a plain sum. The arrays may be
NumPy's or JAX's, and their last dimension is for several functions.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxquark._util.arrays import transform
from jaxquark.domain.norm import Measure, Measures
from jaxquark.elliptic.modes import AxisBasis

Pair = tuple[Measures, Measures]  # what a coefficient takes of the test and of the trial function
Fields = dict[Measures, Any]


def values(axes: int) -> Measures:
    return (Measure.VALUES,) * axes


def slope(axis: int, axes: int) -> Measures:
    return Measure.SLOPES.along(axis, axes)


def fields(bases: Sequence[AxisBasis], core: Any, wanted: Iterable[Measures] = ()) -> Fields:
    """Those of Σ core[i, j] X_i(x) Y_j(y): all of them, or the wanted ones."""
    every = [measure.along(n, len(bases)) for measure in Measure for n in range(len(bases))]
    found = {}
    for measures in dict.fromkeys(wanted or every):
        if len(bases) == 2 and measures[1] is Measure.ENDS:  # the small matrix goes first
            swapped = transform([bases[1].ends, bases[0][measures[0]]], core.swapaxes(0, 1))
            found[measures] = swapped.swapaxes(0, 1)
        else:
            found[measures] = transform([basis[m] for basis, m in zip(bases, measures)], core)
    return found


def tested(bases: Sequence[AxisBasis], fluxes: Fields) -> Any:
    """The inner products of fields with all products of the bases: the transpose of `fields`."""
    return sum(
        transform([basis[m].T for basis, m in zip(bases, measures)], flux)
        for measures, flux in fluxes.items()
    )


def combined(first: Fields, second: Fields, factor: Any = 1) -> Fields:
    """first + factor·second, in which a missing field is zero."""
    return first | {m: first.get(m, 0) + factor * field for m, field in second.items()}


class Form(NamedTuple):
    """Σ ∫ coefficient · (a field of v) · (a field of u). A constant has dimensions of length 1."""

    coefficients: dict[Pair, Any]

    @property
    def axes(self) -> int:
        return self.reaction.ndim - 1

    @property
    def reaction(self) -> Any:
        return next(c for (test, trial), c in self.coefficients.items() if not any(test + trial))

    def diffusion(self, axis: int, other: int | None = None) -> Any:
        """An entry of its matrix, by default on the diagonal."""
        return self._entry(
            slope(axis, self.axes), slope(axis if other is None else other, self.axes)
        )

    def convection(self, axis: int) -> Any:
        return self._entry(values(self.axes), slope(axis, self.axes))

    def alpha(self, axis: int) -> Any:
        """That of the Robin conditions at the two ends of an axis."""
        return self._entry(*(Measure.ENDS.along(axis, self.axes),) * 2)

    def _entry(self, test: Measures, trial: Measures) -> Any:
        return self.coefficients.get((test, trial), np.zeros((1,) * (self.axes + 1)))

    @property
    def lower_order(self) -> list[Any]:
        """The reaction, and alpha on the sides."""
        return [self.reaction, *map(self.alpha, range(self.axes))]

    @property
    def size(self) -> Any:
        """The sum of the coefficients' typical sizes inside the box."""
        inside = (c for (test, _), c in self.coefficients.items() if Measure.ENDS not in test)
        return sum(abs(c).mean() for c in inside)

    @property
    def has_convection(self) -> bool:
        return any(not any(test) and any(trial) for test, trial in self.coefficients)

    @property
    def is_separable(self) -> bool:
        """Whether the modes diagonalise it: it is constant and diagonal, with no Robin side."""
        return all(test == trial and c.size == 1 for (test, trial), c in self.coefficients.items())

    def correlation(self) -> Any:
        """|a₁₂| / √(a₁₁ a₂₂) of the diffusion's symmetric part, below 1 where it is definite."""
        if self.axes == 1:
            return 0.0
        mixed = abs(self.diffusion(0, 1) + self.diffusion(1, 0)) / 2
        return mixed / abs(self.diffusion(0)) ** 0.5 / abs(self.diffusion(1)) ** 0.5

    def is_elliptic(self) -> Any:
        """At each point, whether the diffusion is positive definite."""
        with np.errstate(divide="ignore", invalid="ignore"):
            is_weak = self.correlation() < 1
        return (self.diffusion(0) > 0) & (self.diffusion(self.axes - 1) > 0) & is_weak

    def mapped(self, function: Callable[[Any], Any]) -> "Form":
        return Form({pair: function(c) for pair, c in self.coefficients.items()})

    def plus(self, measures: Measures, weight: Any) -> "Form":
        """With the weighted square of one field added."""
        pair = measures, measures
        return Form(self.coefficients | {pair: self._entry(*pair) + weight})

    def energy(self, lower_order: Callable[[Any], Any] = lambda c: c * (c > 0)) -> "Form":
        """Without the convection, and by default without what is negative of the lower order."""
        return Form(
            {
                (test, trial): c if Measure.SLOPES in test else lower_order(c)
                for (test, trial), c in self.coefficients.items()
                if (Measure.SLOPES in test) == (Measure.SLOPES in trial)
            }
        )

    def with_sides(self, factor: Any) -> "Form":
        """With the terms of the Robin sides multiplied by a factor."""
        pairs = self.coefficients.items()
        return Form({p: c * factor if Measure.ENDS in p[0] else c for p, c in pairs})

    def mean(self, weights: Sequence[Any]) -> "Form":
        """The diagonal entries, averaged with the Gauss weights: over the box, or along a side."""

        def average(measures: Measures, c: Any) -> Any:
            rows = [
                np.eye(size, dtype=c.dtype) if m is Measure.ENDS or size == 1 else w[None]
                for m, w, size in zip(measures, weights, c.shape)
            ]
            return transform(rows, c)

        return Form({(m, n): average(m, c) for (m, n), c in self.coefficients.items() if m == n})

    def diagonal(self, bases: Sequence[AxisBasis]) -> Any:
        """Its value on each product of the bases, without mixed derivatives."""
        total: Any = 0
        for measures, c in ((m, c) for (m, n), c in self.coefficients.items() if m == n):
            squares = [basis[m].T ** 2 for basis, m in zip(bases, measures)]
            rows = [s if n > 1 else s.sum(axis=1, keepdims=True) for s, n in zip(squares, c.shape)]
            total = total + transform(rows, c)
        return total

    def fluxes(self, u: Fields) -> Fields:
        """What multiplies each field of the test function."""
        total: Fields = {}
        for (test, trial), c in self.coefficients.items():
            total = combined(total, {test: u[trial]}, c)
        return total

    def squares(self, u: Fields) -> Any:
        """The form of each function with itself."""
        axes = tuple(range(self.axes))
        return sum((u[test] * flux).sum(axis=axes) for test, flux in self.fluxes(u).items())

    def norm(self, u: Fields) -> float:
        """The root of the sum of those, on the host."""
        return float(np.sqrt(max(self.squares(u).sum(), 0)))
