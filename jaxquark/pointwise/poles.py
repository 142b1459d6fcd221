"""The finest cells around a pole. No polynomial is right on them, but its mean can be."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxquark._util.arrays import along, overlapping
from jaxquark.domain.axes import Domain
from jaxquark.formats.interpolation import SAMPLES, Interpolation, analysis, cell_nodes
from jaxquark.formats.synthesis import Shapes, as_series
from jaxquark.frame import hats
from jaxquark.pointwise.bisection import NEAR_A_POLE
from jaxquark.poly.quadrature import legendre, unit_gauss
from jaxquark.poly.series import CellSeries, Tiling

CORE = 2**12  # floats: no error counts on so narrow a leaf beside a pole
PROBES = 2.0 ** np.array(
    [4, 9, 14, 19]
)  # distances, in widths of the cell, at which growth is judged
# Two in each quadrant, as a line of roots may run into a pole.
DIRECTIONS = np.array(
    [(x * a, y * b) for x in (1, -1) for y in (1, -1) for a, b in [(1, 0.37), (0.61, 1)]]
)
UNBOUNDED = 0.97  # the least ratio of successive rises toward a pole; a logarithm has 1
# The same for the boxes whose integrals are extrapolated, and the factor from one to the next.
INNERMOST, GROWTH = 2.0**15, 8.0
SUMMABLE = 0.98  # the greatest ratio of successive shells, which is that of x^-0.99
GAINS = -0.5, 1000  # of a leaf's integral; a correction beyond these is the error of the shells


class Poles(NamedTuple):
    """Which outputs have a pole on each leaf, and the axes along which they fall from it."""

    outputs: Bool[np.ndarray, "leaves outputs"]
    axes: Bool[np.ndarray, "leaves axes"]

    @classmethod
    def of(
        cls,
        f: CellSeries,
        domain: Domain,
        is_finest: Bool[np.ndarray, "leaves axes"],
        misses: np.ndarray,
        allowed: np.ndarray,
    ) -> "Poles":
        """Among the leaves that miss: those toward which f changes ever faster, or as fast."""
        axes = is_finest & (PROBES[-1] * f.width < 1)
        ends = np.stack([f.low, 1 - f.high], axis=-1) < 8 * f.width[..., None]
        at = np.flatnonzero(
            misses.any(axis=1) & axes.any(axis=1) & ~(ends & np.isinf(domain)).any(axis=(1, 2))
        )
        outputs = np.zeros_like(misses)
        for direction in DIRECTIONS[:, : f.axes][: len(DIRECTIONS) * len(at)]:
            steps = direction * (f.width * axes)[at]
            points = (f.low + f.width / 2)[at] + np.multiply.outer(PROBES, steps)
            values = f(points.reshape(-1, f.axes).clip(0, 1)).reshape(len(PROBES), len(at), -1)
            changes = abs(np.diff(values, axis=0))
            grows = (changes[:-1] >= UNBOUNDED * changes[1:]).all(axis=0)
            is_inside = ((points[-1] > 0) & (points[-1] < 1)).all(axis=1, keepdims=True)
            outputs[at] |= is_inside & grows & (changes[-1] > allowed[at])
        return cls(outputs & misses, axes)

    def surroundings(
        self, leaves: Tiling, spacing: np.ndarray
    ) -> Bool[np.ndarray, "2 leaves outputs"]:
        """The narrow leaves near a pole, and those that are about as near as its own."""
        found, boxes = (
            np.zeros((2, *self.outputs.shape), bool),
            np.stack([leaves.low, leaves.high], -1),
        )
        at, outputs = np.nonzero(self.outputs)
        core = np.maximum(2 * leaves.width[at], CORE * spacing[at])
        for marks, reach in zip(found, [NEAR_A_POLE, core][: 2 * len(at)]):
            reach = reach * self.axes[at]
            which, near = overlapping(boxes[at] + reach[..., None] * [-4, 4], boxes)
            is_narrow = (leaves.width[near] <= reach[which]).any(axis=1)
            marks[near[is_narrow], outputs[which[is_narrow]]] = True
        return found

    def mended(self, target: Shapes, interpolation: Interpolation, domain: Domain) -> Shapes:
        """The interpolants, and on the leaves with poles what the terms are to give instead."""
        basis = interpolation.synthesis
        blocks = basis(interpolation(self.levelled(target)))
        blocks = basis(interpolation(self.with_means(basis.leaves, blocks, domain)))
        at_poles = np.expand_dims(self.outputs, (1, 2)[: basis.leaves.axes])
        return np.where(at_poles, _with_all_shapes(blocks), target)

    def levelled(self, blocks: Shapes) -> Shapes:
        """With constants along those axes in place of interpolants, which swing wildly there."""
        blocks = blocks.copy()
        for leaf, output in np.argwhere(self.outputs):
            own = blocks[leaf, ..., output]
            for axis in np.flatnonzero(self.axes[leaf]).tolist():
                values = along(hats.shapes(cell_nodes(axis), SAMPLES), own, axis)
                middle = np.take(np.argsort(abs(values), axis=axis), [SAMPLES // 2], axis)
                own[:] = along(
                    np.eye(SAMPLES, 1) + np.eye(SAMPLES, 1, -1),
                    np.take_along_axis(values, middle, axis),
                    axis,
                )
        return blocks

    def with_means(self, leaves: Tiling, blocks: Shapes, domain: Domain) -> Shapes:
        """Add a bubble to each, so that the integral around it is that which shells extrapolate to.

        Integrals over shells that shrink toward a power of the distance form a geometric series,
        once those of a constant are taken out.
        """
        blocks, at = _with_all_shapes(blocks), np.flatnonzero(self.outputs.any(axis=1))
        for leaf in at[np.lexsort((leaves.low * self.axes)[at].T)]:
            radii, share = INNERMOST * GROWTH ** np.arange(4), GROWTH ** -self.axes[leaf].sum()
            own, *boxes = (self._around(leaf, r, leaves, blocks, domain) for r in [0, *radii])
            inner, middle, outer = (a - share * b for a, b in pairwise(boxes))
            ratio = ((middle - inner) / (outer - middle)).real
            lack = ((middle - inner) * ratio / (1 - ratio) - inner) / (1 - share)
            is_summable = self.outputs[leaf] & (ratio > 0) & (ratio < SUMMABLE)
            gain = (lack / own).real
            lack = np.where(is_summable & (gain > GAINS[0]) & (gain < GAINS[1]), lack, 0)
            for axis, is_narrow in enumerate(self.axes[leaf]):  # the first bubble has the mean 1
                matrix = (
                    np.eye(SAMPLES, 1, -2) / leaves.width[leaf, axis]
                    if is_narrow
                    else analysis(axis)
                )
                lack = along(matrix, lack, axis)
            blocks[leaf] += lack
        return blocks

    def _around(
        self, leaf: int, radius: float, leaves: Tiling, blocks: Shapes, domain: Domain
    ) -> np.ndarray:
        """The integral over a leaf or a box around it; along a line of poles, at each node."""
        own, is_narrow = np.c_[leaves.low[leaf], leaves.high[leaf]], self.axes[leaf]
        centres = [
            np.r_[np.intersect1d(ends, s.edges), ends.mean()][0] for ends, s in zip(own, domain)
        ]
        box = np.c_[centres] + np.outer(radius * leaves.width[leaf], [-1, 1])
        box = np.where(is_narrow[:, None] & (radius > 0), box, own)
        near = overlapping(box[None], np.stack([leaves.low, leaves.high], axis=-1))[1]
        f = as_series(Tiling(leaves.low[near], leaves.width[near]), blocks[near])
        found, (u, w) = f.coefficients, unit_gauss(SAMPLES)
        for axis, (low, width) in enumerate(zip(f.low.T[..., None], f.width.T[..., None])):
            start, end = (((t - low) / width).clip(0, 1) for t in box[axis])
            rows = (w @ legendre(start + (end - start) * u, SAMPLES - 1) * (end - start) * width)[
                :, None
            ]
            if not is_narrow[axis]:
                t = (box[axis, 0] + np.ptp(box[axis]) * cell_nodes(axis) - low) / width
                rows = legendre(t.clip(0, 1), SAMPLES - 1) * ((t >= 0) & (t < 1))[..., None]
            found = np.moveaxis(
                np.einsum(
                    "nrp,np...->nr...",
                    rows / np.sqrt(width[..., None]),
                    np.moveaxis(found, axis + 1, 1),
                ),
                1,
                axis + 1,
            )
        return found.sum(axis=0)


def _with_all_shapes(blocks: Shapes) -> Shapes:
    return np.pad(blocks, [(0, 0), *[(0, SAMPLES - n) for n in blocks.shape[1:-1]], (0, 0)])
