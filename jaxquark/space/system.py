"""Damped least squares on one axis, for elements that are nearly dependent and mostly local."""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack, solve_triangular

from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.quadrature import Rule

PANEL = 32  # columns that LAPACK reflects at a time


def triangle_of(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation."""
    block = min(PANEL, *matrix.shape)
    return np.triu(lapack.dgeqrt(block, matrix)[0][: min(matrix.shape)])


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
        n, (size, k) = len(columns), self.coordinates.shape
        same = int(np.argmax(np.r_[columns != np.arange(n), True]))  # these rows stay as they are
        r = np.zeros((size + len(self.remainder), n + k))
        r[:size, :n], r[:size, n:], r[size:, n:] = (
            self.triangle[:, columns],
            self.coordinates,
            self.remainder,
        )
        if same < size:
            lower = triangle_of(r[same:, same:])
            r = np.r_[r[:same], np.c_[np.zeros((len(lower), same)), lower]]
        return Factor(r[:n, :n], r[:n, n:], r[n:, n:])

    @property
    def residual(self) -> float:
        """The squared error of the best fit."""
        return float(np.sum(self.remainder**2))

    def solve(self) -> Float[np.ndarray, "n k"]:
        return solve_triangular(self.triangle, self.coordinates, check_finite=False)


class System:
    """A dictionary's values on a rule, with rows weighted and columns scaled to unit length.

    Targets are values on the same rule, multiplied by `roots`. Everything rests on QR: a Gram
    matrix would square the condition number, and stall near an error of 1e-8.
    """

    def __init__(
        self, dictionary: Dictionary, rule: Rule | None = None, derivative: int = 0
    ) -> None:
        self.dictionary = dictionary
        self.points, weights = rule or dictionary.rule()
        self.roots = np.sqrt(weights)[:, None]
        self.blocks = list(dictionary.blocks(self.points, derivative))
        squares = np.zeros(len(dictionary))
        self.last_block = np.zeros(len(dictionary), int)
        for number, (points, columns, values) in enumerate(self.blocks):
            self.last_block[columns] = number
            values *= self.roots[points]
            squares[columns] += np.einsum("mn,mn->n", values, values)
        self.norms = np.sqrt(np.where(squares > 0, squares, 1))
        for _, columns, values in self.blocks:
            values /= self.norms[columns]

    def factor(
        self, chosen: np.ndarray, targets: np.ndarray, damping: np.ndarray | float
    ) -> Factor:
        """Factor the chosen columns with the rows diag(damping) below them.

        The blocks are taken in from left to right. With the columns in the order in which they
        end, a block changes only the rows of those that have begun and not yet ended.
        """
        n, k = len(chosen), targets.shape[1]
        order = np.argsort(self.last_block[chosen], kind="stable")
        r = np.diag(np.r_[np.broadcast_to(damping, n)[order], np.zeros(k)])
        active, ends = np.arange(n + k) >= n, self.last_block[chosen[order]]
        for number, (points, places, values) in enumerate(self._restricted(chosen[order])):
            active[places] = True
            front = np.flatnonzero(active)
            rows = np.zeros((len(values), len(front)), order="F")
            rows[:, np.searchsorted(front, places)], rows[:, len(front) - k :] = (
                values,
                targets[points],
            )
            part = np.ix_(front, front)
            r[part] = lapack.dtpqrt(0, min(PANEL, len(front)), r[part], rows, overwrite_b=True)[0]
            active[:n] &= ends > number
        return Factor(r[:n, :n], r[:n, n:], r[n:, n:]).take(np.argsort(order))

    def windows(self, size: int) -> Iterator[tuple[slice, "System"]]:
        """Runs of about `size` blocks, each with its points, cut where few columns live."""
        crowds, first = [len(block.columns) for block in self.blocks], 0
        while first < len(crowds):
            end = first + size // 2
            end = (
                end + int(np.argmin(crowds[end : end + size]))
                if len(crowds) > end + size
                else len(crowds)
            )
            offset, window = self.blocks[first].points.start, copy.copy(self)
            window.blocks = [
                block._replace(
                    points=slice(block.points.start - offset, block.points.stop - offset)
                )
                for block in self.blocks[first:end]
            ]
            window.last_block = self.last_block - first
            yield slice(offset, self.blocks[end - 1].points.stop), window
            first = end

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
