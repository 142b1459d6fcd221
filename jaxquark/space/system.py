"""Damped least squares on one axis, for elements that are nearly dependent and mostly local."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxquark.space.dictionary import Dictionary
from jaxquark.space.quadrature import Rule


def triangle_of(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation."""
    block = min(32, *matrix.shape)
    return np.triu(scipy.linalg.lapack.dgeqrt(block, matrix)[0][: min(matrix.shape)])


class Factor(NamedTuple):
    """The R of the matrix [columns, targets], in its three blocks."""

    triangle: Float[np.ndarray, "n n"]
    coordinates: Float[np.ndarray, "n k"]  # of the targets, in the orthonormalised columns
    remainder: Float[np.ndarray, "rest k"]  # of what the columns cannot fit

    @classmethod
    def of(cls, matrix: np.ndarray, columns: int) -> "Factor":
        r = triangle_of(matrix)
        return cls(r[:columns, :columns], r[:columns, columns:], r[columns:, columns:])

    def take(self, columns: np.ndarray) -> "Factor":
        """The factor of some of the columns, in a new order."""
        rest = np.c_[np.zeros((len(self.remainder), len(columns))), self.remainder]
        return Factor.of(
            np.r_[np.c_[self.triangle[:, columns], self.coordinates], rest], len(columns)
        )

    @property
    def residual(self) -> float:
        """The squared error of the best fit."""
        return float(np.sum(self.remainder**2))

    def solve(self) -> Float[np.ndarray, "n k"]:
        return scipy.linalg.solve_triangular(self.triangle, self.coordinates, check_finite=False)


class System:
    """A dictionary's values on a rule, with rows weighted and columns scaled to unit length.

    Targets are values on the same rule, multiplied by `roots`. Everything rests on QR: a Gram
    matrix would square the condition number, and stall near an error of 1e-8.
    """

    def __init__(self, dictionary: Dictionary, rule: Rule | None = None) -> None:
        self.dictionary = dictionary
        self.points, weights = rule or dictionary.rule()
        self.roots = np.sqrt(weights)[:, None]
        self.blocks = list(dictionary.blocks(self.points))
        squares = np.zeros(len(dictionary))
        for points, columns, values in self.blocks:
            values *= self.roots[points]
            squares[columns] += np.einsum("mn,mn->n", values, values)
        self.norms = np.sqrt(np.where(squares > 0, squares, 1))
        for _, columns, values in self.blocks:
            values /= self.norms[columns]

    def factor(
        self, chosen: np.ndarray, targets: np.ndarray, damping: np.ndarray | float
    ) -> Factor:
        """Factor the chosen columns with the rows diag(damping) below them.

        Neighbouring blocks merge in pairs, so a step meets only the columns that live there.
        """
        n, k = len(chosen), targets.shape[1]
        parts = [
            (np.r_[places, n : n + k], np.c_[values, targets[points]])
            for points, places, values in self._restricted(chosen)
        ]
        while len(parts) > 4:
            parts = [_merge(parts[i : i + 2]) for i in range(0, len(parts), 2)]
        below = np.arange(n + k), np.eye(n, n + k) * np.reshape(damping, (-1, 1))
        return Factor.of(_stack([*parts, below])[1], n)

    def combine(self, chosen: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The chosen columns times their coefficients."""
        return np.concatenate([v @ coefficients[at] for _, at, v in self._restricted(chosen)])

    def correlate(self, targets: np.ndarray) -> np.ndarray:
        """The products of all columns with the targets."""
        products = np.zeros((len(self.norms), targets.shape[1]))
        for points, columns, values in self.blocks:
            products[columns] += values.T @ targets[points]
        return products

    def _restricted(self, chosen: np.ndarray) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        place = np.full(len(self.norms), -1)
        place[chosen] = np.arange(len(chosen))
        wanted = [place[block.columns] >= 0 for block in self.blocks]
        return [
            (b.points, place[b.columns[w]], b.values[:, w]) for b, w in zip(self.blocks, wanted)
        ]


def _stack(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    columns = np.unique(np.concatenate([places for places, _ in parts]))
    matrix, row = np.zeros((sum(len(rows) for _, rows in parts), len(columns)), order="F"), 0
    for places, rows in parts:
        matrix[row : row + len(rows), np.searchsorted(columns, places)] = rows
        row += len(rows)
    return columns, matrix


def _merge(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    columns, matrix = _stack(parts)
    return columns, triangle_of(matrix) if len(matrix) > len(columns) else matrix
