"""From values on each leaf to the coefficients of hats and bubbles, with nothing to solve.

Each leaf interpolates its own samples. A term then takes its coefficient from one leaf that has its
vertex, edge or face, less what the larger terms already give there.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy.sparse import csr_array, eye_array

from jaxquark._util.arrays import along
from jaxquark._util.placement import suits_host
from jaxquark.formats.partition import DEGREE, nodes
from jaxquark.formats.synthesis import Entries, Shapes, Synthesis
from jaxquark.frame import hats
from jaxquark.frame.parameters import MAX_LEVEL

SAMPLES = DEGREE + 3  # along each axis of a cell: its Gauss nodes, and one beside each end
# Of those two from the ends, as a share of the cell. They see what hides beyond the Gauss nodes,
# and make neighbours agree. Nearer, formulas that read 0/0 at an end would lose too many digits.
INSET = 2.0**-16
DEEPEST = 4 * MAX_LEVEL  # a chain of ever smaller terms on one tree is shorter


@cache
def cell_nodes(axis: int) -> Float[np.ndarray, " samples"]:
    return np.r_[INSET * (1 + axis), nodes(axis), 1 - INSET * (1 + axis / 2)]


@cache
def analysis(axis: int) -> Float[np.ndarray, "shapes samples"]:
    """From the values at those nodes to the coefficients of the shapes."""
    return np.linalg.inv(hats.shapes(cell_nodes(axis), SAMPLES))


def sample_lines(low: np.ndarray, width: np.ndarray) -> list[Float[np.ndarray, "cells samples"]]:
    """For each axis, the coordinates of each cell's tensor grid of samples."""
    return [low[:, n, None] + width[:, n, None] * cell_nodes(n) for n in range(low.shape[1])]


def interpolants(values: Inexact[Any, "leaves *samples outputs"]) -> Shapes:
    """In NumPy or in JAX."""
    for axis in range(values.ndim - 2):
        values = along(analysis(axis), values, axis + 1)
    return values


def setting_rows(
    synthesis: Synthesis, errors: np.ndarray, choices: int
) -> Int[np.ndarray, "terms choices"] | None:
    """The rows of the synthesis that can set each term, the best leaf first. The last repeats."""
    (entity, leaf, supports), leaves = synthesis.cover, synthesis.leaves
    (start, peak, end), low, high = np.moveaxis(supports, -1, 0), leaves.low, leaves.high
    sides = peak == high[leaf]
    has = sides | (peak == low[leaf]) | np.isnan(peak) & (start == low[leaf]) & (end == high[leaf])
    pairs = np.flatnonzero(has.all(axis=1))
    pairs = pairs[np.lexsort((errors[leaf[pairs]], entity[pairs]))]
    owned, first, counts = np.unique(entity[pairs], return_index=True, return_counts=True)
    if len(owned) < len(synthesis.entities.supports):
        return None
    _, terms, degrees = synthesis.entities
    pairs = pairs[first + np.minimum(np.c_[:choices], counts - 1)][:, terms]
    shapes = np.where(degrees > 1, degrees, sides[pairs])
    return np.ravel_multi_index([leaf[pairs].T, *shapes.T], (len(low), *synthesis.block))


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The linear map from a polynomial on each leaf to the terms. It reproduces their sums."""

    synthesis: Synthesis
    rows: Int[np.ndarray, " terms"]  # of the synthesis matrix, at which each term is set

    @classmethod
    def of(cls, synthesis: Synthesis, errors: np.ndarray) -> "Interpolation | None":
        """Of the leaves that can set a term, the one with the least error does.

        None unless the terms belong to one tree, which those of a sum may not.
        """
        rows = setting_rows(synthesis, errors, 1)
        return None if rows is None else cls(synthesis, rows[:, 0])

    @cached_property
    def larger(self) -> csr_array:
        """What the other terms give where each is set. It is triangular in some order."""
        matrix = csr_array(self.synthesis.matrix[self.rows] - eye_array(len(self.rows)))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def depth(self) -> int:
        """The longest chain of terms in which each depends on the one before; at most `DEEPEST`."""
        depends, links = np.ones(len(self.rows), bool), self.larger.astype(bool)
        return next((n for n in range(DEEPEST) if not (depends := links @ depends).any()), DEEPEST)

    def substitution(self, terms: np.ndarray) -> csr_array:
        """The map to some terms from what the leaves have at the rows, in one step."""
        total = step = eye_array(len(self.rows), format="csr")[terms]
        for _ in range(self.depth):
            step = -step @ self.larger
            total = total + step
        return csr_array(total)

    def __call__(self, blocks: Shapes) -> Inexact[Any, "terms outputs"]:
        """By substitution. Shapes beyond those of the synthesis are left out."""
        at = np.unravel_index(self.rows, (len(blocks), *self.synthesis.block))
        if not suits_host(blocks):
            own, larger = blocks[at], Entries.of(self.larger, blocks.real.dtype)
            return jax.lax.fori_loop(0, self.depth, lambda _, c: own - larger.times(c, len(c)), own)
        own = found = np.asarray(blocks)[at]
        for _ in range(DEEPEST):
            found, before = own - self.larger @ found, found
            if np.array_equal(found, before):
                break
        return found.astype(own.dtype, copy=False)


def interpolation_by(basis: Synthesis, errors: np.ndarray) -> Interpolation:
    """That of the terms of one tree."""
    found = Interpolation.of(basis, errors)
    assert found
    return found
