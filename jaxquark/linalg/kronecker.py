"""Least squares whose matrix is a stack of Kronecker products.

With the elements of each axis factored as QR, coefficients C of their products have the
coordinates Rx C Ryᵀ in an orthonormal basis, so the error of any C is known exactly. The L2 norm is
one such part. A Sobolev norm has one for the values and one for each slope.

The arrays may be NumPy's or JAX's, so that choosing terms and a traced fit share this code.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxquark._util.arrays import along, norms_sq, outer, transform, unfold
from jaxquark.linalg.least_squares import Factor

Positions = tuple[np.ndarray, ...]  # for each axis, where each term finds its element


class Part(NamedTuple):
    """The squared error weight · (‖coordinates - Rx C Ryᵀ‖² + floor_sq) of the coefficients C."""

    weight: Any
    r_factors: list[Any]
    coordinates: Any
    floor_sq: float = 0

    @classmethod
    def of(cls, weight: float, factors: Sequence[Factor], core: np.ndarray) -> "Part":
        """For the target Σ core[a, b] u_a v_b, given each axis's factor for its orthonormal u."""
        floor_sq = 0.0
        for axis, factor in enumerate(factors):
            floor_sq += np.sum(along(factor.remainder, core, axis) ** 2)
            core = along(factor.coordinates, core, axis)
        return cls(weight, [factor.r_factor for factor in factors], core, floor_sq)

    @classmethod
    def stacked(cls, parts: Sequence["Part"], axis: int) -> "Part":
        """The sum of parts whose factors differ on one axis only, by a QR of their stack."""
        columns = np.vstack([p.weight**0.5 * p.r_factors[axis] for p in parts])
        targets = np.vstack([p.weight**0.5 * unfold(p.coordinates, axis) for p in parts])
        factor, r_factors = Factor.of(columns, targets), list(parts[0].r_factors)
        r_factors[axis], shape = factor.r_factor, np.moveaxis(parts[0].coordinates, axis, 0).shape
        coordinates = np.moveaxis(factor.coordinates.reshape(shape), 0, axis)
        floor_sq = factor.error_sq + KroneckerProblem(list(parts)).floor_sq
        return cls(1.0, r_factors, coordinates, floor_sq)

    def damped(self, dampings: Sequence[np.ndarray]) -> "Part":
        """With a damping for each element of each axis, at norm 1. The floor is left out."""
        r_factors, coordinates = [], self.coordinates
        for axis, (r, damping) in enumerate(zip(self.r_factors, dampings)):
            q, r_factor = np.linalg.qr(np.r_[r, np.diag(damping * np.linalg.norm(r, axis=0))])
            r_factors.append(r_factor)
            coordinates = along(q[: len(r)].T, coordinates, axis)
        return Part(self.weight, r_factors, coordinates)

    def solve(self) -> Float[np.ndarray, "*elements channels"]:
        """The best coefficients of all products."""
        array = self.coordinates
        for axis, r in enumerate(self.r_factors):
            lines = np.moveaxis(array, axis, 0)
            solved = scipy.linalg.solve_triangular(r, lines.reshape(len(lines), -1))
            array = np.moveaxis(solved.reshape(lines.shape), 0, axis)
        return array


class Subset(NamedTuple):
    """Some of the products, and their coefficients."""

    positions: Positions
    coefficients: Float[np.ndarray, "terms channels"]
    limited: bool = False  # whether the limit on their number kept them from their goal


class KroneckerProblem(NamedTuple):
    """A sum of parts. Coefficients are dense: one dimension for each axis, then the channels."""

    parts: list[Part]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(r.shape[1] for r in self.parts[0].r_factors)

    @property
    def floor_sq(self) -> float:
        """The squared error that no coefficients can remove."""
        return sum(part.weight * part.floor_sq for part in self.parts)

    def paired(self) -> "KroneckerProblem":
        """A problem of two axes in two parts, Ax ⊗ My and Mx ⊗ Ay.

        Each part must have the factor My of the first, or else share Mx with the other such parts.
        """
        first: list[Part] = []
        second: list[Part] = []
        for part in self.parts:
            has_my = np.array_equal(part.r_factors[1], self.parts[0].r_factors[1])
            (first if has_my else second).append(part)
        assert all(np.array_equal(p.r_factors[0], second[0].r_factors[0]) for p in second)
        return KroneckerProblem([Part.stacked(first, 0), Part.stacked(second, 1)])

    def estimated_terms(self, error_sq: float) -> int:
        """How many products a squared error would take if the elements were orthonormal."""
        squares = sum(part.weight * np.sum(part.coordinates**2, axis=-1) for part in self.parts)
        return int(np.sum(self.floor_sq + np.cumsum(np.sort(squares, axis=None)) > error_sq))

    def residuals(self, coefficients: Any) -> list[Any]:
        return [part.coordinates - transform(part.r_factors, coefficients) for part in self.parts]

    def errors_sq(self, coefficients: np.ndarray) -> np.ndarray:
        """The squared error of each part."""
        pairs = zip(self.parts, self.residuals(coefficients))
        return np.array([part.weight * (np.sum(r**2) + part.floor_sq) for part, r in pairs])

    def descent(self, coefficients: Any) -> Any:
        """The inner products of the residual with all products of elements."""
        return sum(
            part.weight * transform([r.T for r in part.r_factors], residual)
            for part, residual in zip(self.parts, self.residuals(coefficients))
        )

    def norms(self) -> Any:
        """The norms of all products of elements, with 1 in place of 0."""
        squares: Any = sum(
            part.weight * reduce(outer, [(r**2).sum(axis=0) for r in part.r_factors])
            for part in self.parts
        )
        return (squares + (squares == 0).astype(squares.dtype))[..., None] ** 0.5

    def contributions(self, coefficients: np.ndarray, axis: int) -> np.ndarray:
        """For each element of an axis, the norm of the sum of all terms that hold it."""
        squares = np.zeros(self.shape[axis])
        for weight, r_factors, _, _ in self.parts:
            factors = list(r_factors)
            factors[axis] = np.diag(np.linalg.norm(factors[axis], axis=0))
            squares += weight * norms_sq(unfold(transform(factors, coefficients), axis))
        return np.sqrt(squares)

    def gram(self, left: Positions, right: Positions) -> Any:
        """The inner products of some terms with some others."""
        total: Any = 0
        for part in self.parts:
            product = part.weight
            for r, rows, columns in zip(part.r_factors, left, right):
                product *= (r.T @ r).take(rows, axis=0).take(columns, axis=1)
            total += product
        return total

    def factor(self) -> Factor:
        """A problem of one axis as one dense matrix, whose columns are at unit norm."""
        norms = self.norms().ravel()
        columns = [p.weight**0.5 * p.r_factors[0] / norms for p in self.parts]
        targets = [p.weight**0.5 * p.coordinates for p in self.parts]
        factor = Factor.of(np.vstack(columns), np.vstack(targets))
        floor = np.full_like(targets[0][:1], self.floor_sq)
        return factor._replace(remainder=np.r_[factor.remainder, np.sqrt(floor / floor.size)])
