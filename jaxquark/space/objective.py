"""Least squares on a subset of the products of two dictionaries, in a sum of tensor norms.

A Sobolev norm is such a sum: it has one part for the values and one for each slope. No single QR
for each axis makes the products orthonormal in it, as `pruning` needs. So the chosen terms are
coupled by a Gram matrix, but only to precondition: residuals come from the axes' triangles, and
correcting by them wins back the digits that the Gram matrix loses.

The arrays may be NumPy's or JAX's, so that choosing terms and a traced fit share this code.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

Positions = tuple[np.ndarray, ...]  # for each axis, where each term finds its element


def transform(matrices: Sequence[Any], array: Any) -> Any:
    """Apply one matrix to each dimension but the last."""
    channels = array.shape[-1]
    for matrix in matrices:  # each product moves its dimension to the back
        array = array.reshape(matrix.shape[1], -1).T @ matrix.T
    return array.reshape(channels, -1).T.reshape(*map(len, matrices), channels)


class Part(NamedTuple):
    """The squared error weight · (‖coordinates - Rx C Ryᵀ‖² + floor) of the coefficients C."""

    weight: Any
    triangles: list[Any]
    coordinates: Any
    floor: float = 0


class Objective(NamedTuple):
    """A sum of parts. Coefficients are dense: one dimension for each axis, then the channels."""

    parts: list[Part]

    def residuals(self, coefficients: Any) -> list[Any]:
        return [part.coordinates - transform(part.triangles, coefficients) for part in self.parts]

    def errors(self, coefficients: np.ndarray) -> np.ndarray:
        """The squared error of each part."""
        pairs = zip(self.parts, self.residuals(coefficients))
        return np.array([part.weight * (np.sum(r**2) + part.floor) for part, r in pairs])

    def descent(self, coefficients: Any) -> Any:
        """The inner products of the residual with all products of elements."""
        return sum(
            part.weight * transform([triangle.T for triangle in part.triangles], residual)
            for part, residual in zip(self.parts, self.residuals(coefficients))
        )

    def norms(self) -> Any:
        """The norms of all products of elements, with 1 in place of 0."""
        squares: Any = sum(
            part.weight * reduce(outer, [(t**2).sum(axis=0) for t in part.triangles])
            for part in self.parts
        )
        return (squares + (squares == 0))[..., None] ** 0.5

    def columns(self, positions: Positions) -> np.ndarray:
        """The coordinates of some terms in all parts, one below the other."""
        factors = ([t[:, at] for t, at in zip(part.triangles, positions)] for part in self.parts)
        products = (reduce(scipy.linalg.khatri_rao, matrices) for matrices in factors)
        return np.vstack([part.weight**0.5 * p for part, p in zip(self.parts, products)])

    def gram(self, left: Positions, right: Positions) -> Any:
        """The inner products of some terms with some others."""
        total: Any = 0
        for part in self.parts:
            product = part.weight
            for triangle, rows, columns in zip(part.triangles, left, right):
                product *= (triangle.T @ triangle).take(rows, axis=0).take(columns, axis=1)
            total += product
        return total


def outer(first: Any, second: Any) -> Any:
    return first[:, None] * second[None]
