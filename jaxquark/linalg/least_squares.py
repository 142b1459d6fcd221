"""Damped least squares by QR, for columns that are nearly dependent and mostly local.

A Gram matrix would square the condition number, and stall near an error of 1e-8.
"""

import copy
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

BLOCK_SIZE = 32  # columns that LAPACK reflects at a time


def r_factor(matrix: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation."""
    if not matrix.size:
        return matrix[:0]
    if not matrix[1:, 0].any() and not np.tril(matrix, -1).any():
        return matrix[: min(matrix.shape)].copy()
    block = min(BLOCK_SIZE, *matrix.shape)
    return np.triu(scipy.linalg.lapack.dgeqrt(block, matrix)[0][: min(matrix.shape)])


class Factor(NamedTuple):
    """A least-squares problem as the R factor of [columns, targets], in its three blocks."""

    r_factor: Float[np.ndarray, "n n"]
    coordinates: Float[np.ndarray, "n k"]  # of the targets, in the orthonormalised columns
    remainder: Float[np.ndarray, "rest k"]  # of what the columns cannot fit

    @classmethod
    def of(cls, columns: np.ndarray, targets: np.ndarray) -> "Factor":
        return cls._split(r_factor(np.hstack([columns, targets])), columns.shape[1])

    @classmethod
    def _split(cls, r: np.ndarray, n: int) -> "Factor":
        return cls(r[:n, :n], r[:n, n:], r[n:, n:])

    def take(self, columns: np.ndarray) -> "Factor":
        """The problem on some of the columns, in a new order."""
        n, (size, k) = len(columns), self.coordinates.shape
        same = int(np.argmax(np.append(columns != np.arange(n), True)))  # these rows are final
        r = np.zeros((size + len(self.remainder), n + k))
        r[:size, :n], r[:size, n:] = self.r_factor[:, columns], self.coordinates
        r[size:, n:] = self.remainder
        if same < size:
            lower = r_factor(r[same:, same:])
            r = r[: same + len(lower)]
            r[same:, same:] = lower
        return self._split(r, n)

    def weighted(self, weights: np.ndarray) -> "Factor":
        """The problem with each target multiplied by its weight."""
        return Factor(self.r_factor, self.coordinates * weights, self.remainder * weights)

    @property
    def error_sq(self) -> float:
        """The squared error of the best fit."""
        return float(np.sum(self.remainder**2))

    def solve(self) -> Float[np.ndarray, "n k"]:
        return scipy.linalg.solve_triangular(self.r_factor, self.coordinates, check_finite=False)


class Block(NamedTuple):
    """The part of a matrix that is not zero on a run of rows."""

    rows: slice
    columns: np.ndarray
    values: Float[np.ndarray, "rows columns"]


class BlockMatrix:
    """A sparse matrix of dense blocks, with its rows weighted and its columns of unit length."""

    def __init__(self, blocks: Iterable[Block], columns: int, row_weights: np.ndarray) -> None:
        self.blocks = list(blocks)
        squares, self.last_block = np.zeros(columns), np.zeros(columns, int)
        for number, (rows, used, values) in enumerate(self.blocks):
            self.last_block[used] = number
            values *= row_weights[rows, None]
            squares[used] += np.einsum("mn,mn->n", values, values)
        self.is_zero = squares == 0
        self.norms = np.sqrt(squares + self.is_zero)  # of the columns before scaling, or else 1
        for _, used, values in self.blocks:
            values /= self.norms[used]

    def factor(
        self, chosen: np.ndarray, targets: np.ndarray, damping: np.ndarray | float
    ) -> Factor:
        """Factor the chosen columns with the rows diag(damping) below them, by frontal QR.

        The blocks are taken in from top to bottom. With the columns in the order in which they
        end, a block changes only the rows of those that have begun and not yet ended.
        """
        n, k = len(chosen), targets.shape[1]
        order = np.argsort(self.last_block[chosen], kind="stable")
        r = np.diag(np.r_[np.broadcast_to(damping, n)[order], np.zeros(k)])
        active, ends = np.arange(n + k) >= n, self.last_block[chosen[order]]
        for number, (rows, places, values) in enumerate(self._restricted(chosen[order])):
            active[places] = True
            if len(front := np.flatnonzero(active)):
                new = np.zeros((len(values), len(front)), order="F")
                new[:, np.searchsorted(front, places)] = values
                new[:, len(front) - k :] = targets[rows]
                part, size = np.ix_(front, front), min(BLOCK_SIZE, len(front))
                r[part] = scipy.linalg.lapack.dtpqrt(0, size, r[part], new, overwrite_b=True)[0]
            active[:n] &= ends > number
        return Factor._split(r, n).take(np.argsort(order))

    def combine(self, chosen: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The chosen columns times their coefficients."""
        return np.concatenate([v @ coefficients[at] for _, at, v in self._restricted(chosen)])

    def correlate(self, targets: np.ndarray) -> np.ndarray:
        """The inner products of all columns with the targets."""
        products = np.zeros((len(self.norms), targets.shape[1]))
        for rows, columns, values in self.blocks:
            products[columns] += values.T @ targets[rows]
        return products

    def windows(self, size: int) -> Iterator[tuple[slice, "BlockMatrix"]]:
        """Runs of about `size` blocks, each with its rows, cut where few columns are not zero."""
        widths, first = [len(block.columns) for block in self.blocks], 0
        while first < len(widths):
            end = first + size // 2
            is_last = len(widths) <= end + size
            end = len(widths) if is_last else end + int(np.argmin(widths[end : end + size]))
            offset, window = self.blocks[first].rows.start, copy.copy(self)
            window.blocks = [
                block._replace(rows=slice(block.rows.start - offset, block.rows.stop - offset))
                for block in self.blocks[first:end]
            ]
            window.last_block = self.last_block - first
            yield slice(offset, self.blocks[end - 1].rows.stop), window
            first = end

    def _restricted(self, chosen: np.ndarray) -> list[Block]:
        """The blocks of the chosen columns, which are numbered by their place in `chosen`."""
        place = np.full(len(self.norms), -1)
        place[chosen] = np.arange(len(chosen))
        wanted = [place[block.columns] >= 0 for block in self.blocks]
        return [
            Block(b.rows, place[b.columns[w]], b.values[:, w]) for b, w in zip(self.blocks, wanted)
        ]
