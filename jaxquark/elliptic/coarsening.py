"""From a function on a tensor mesh to few hats and bubbles, within a distance in energy.

A cell of the mesh is narrow wherever any cell of its strip has to be. So cells are first merged
into the leaves of a tree. These are joined as in the pointwise norms, and the terms of least energy
are dropped. Nothing is solved, and the distance is measured on the mesh.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxquark._util.arrays import cell_of, tensor_grid, unfold
from jaxquark.domain.axes import Domain, Warp
from jaxquark.domain.norm import Measure
from jaxquark.elliptic.form import Fields, Form, combined
from jaxquark.elliptic.leaf_fields import LeafFields, on_cells
from jaxquark.elliptic.modes import POINTS
from jaxquark.formats.interpolation import interpolation_by
from jaxquark.formats.synthesis import Synthesis, split_boxes
from jaxquark.frame.boundary import Ends
from jaxquark.pointwise.joining import basis_on
from jaxquark.poly.series import Tiling

# Shares of the squared distance at which merging aims, in turn. Joining a narrow leaf to a wide one
# can magnify the latter's error. With the last share the leaves are the cells.
MERGING = 1, 1e-3, 1e-6, 0
TRIMMING = 0.5  # the share for the dropped terms, whose energies add up only roughly


class CoarseTerms(NamedTuple):
    """Some of the terms on the leaves of a tree."""

    basis: Synthesis
    maps: LeafFields
    kept: Bool[np.ndarray, " all"]
    coefficients: Float[np.ndarray, " terms"]

    def miss(self, u: Fields) -> Fields:
        """A function on the mesh, less their sum."""
        column = np.zeros((len(self.kept), 1))
        column[self.kept, 0] = self.coefficients
        return combined(u, self.maps.fields(self.basis(column)), -1)


class MeshFunction(NamedTuple):
    """A function, and the form that measures distances from it."""

    u: Fields
    form: Form
    meshes: Sequence[np.ndarray]
    domain: Domain
    pinned: Sequence[Ends]  # the sides on which it is zero

    def coarsened(self, distance: float) -> tuple[CoarseTerms, Fields]:
        """The first terms that keep the distance, or else the last; and what they miss."""
        errors_sq = [self._errors_sq(axis) for axis in range(len(self.meshes))]
        cells = np.prod([len(mesh) - 1 for mesh in self.meshes])
        for share in MERGING:
            leaves = self._leaves(errors_sq, share * distance**2 / cells)
            maps, basis = LeafFields.of(leaves, self.meshes), self._basis(leaves)
            coefficients = interpolation_by(basis, leaves.volume)(maps.shapes(self.u))
            squares = maps.on_leaves(self.form.diagonal(maps.bases)).ravel()
            energies = (squares @ basis.matrix.power(2)) * coefficients[:, 0] ** 2
            kept = _kept(basis, energies, TRIMMING * max(share, 0.1) * distance**2)
            found = CoarseTerms(basis, maps, kept, coefficients[kept, 0])
            if self.form.norm(miss := found.miss(self.u)) <= distance:
                break
        return found, miss

    def _errors_sq(self, axis: int) -> Float[np.ndarray, "edges edges cells"]:
        """What one polynomial between two edges loses, on each cell of the other axis.

        It is known for the intervals that halving the segments gives, and is that of projecting
        each field in L2.
        """
        mesh, other = self.meshes[axis], len(self.meshes) - 1 - axis
        cells, across = len(mesh) - 1, len(self.meshes[other]) - 1 if other != axis else 1
        lines, weights, strips, are_slopes = [], [], [], []
        for (measures, trial), c in self.form.coefficients.items():
            if measures == trial and measures[axis] is not Measure.ENDS and c.any():
                field = self.u[measures]
                lines.append(unfold(field, axis).reshape(cells, POINTS, -1))
                count = lines[-1].shape[2]
                c = unfold(c, axis)
                c = c.reshape(cells, POINTS, -1).max(axis=1) if len(c) > 1 else c
                weights.append(np.broadcast_to(c, (cells, count)))
                is_side = measures[other] is Measure.ENDS
                strips.append([0, across - 1] if is_side else np.arange(count) // POINTS)
                are_slopes.append(np.full(count, measures[axis] is Measure.SLOPES))
        field, weight, is_slope = (np.concatenate(a, -1) for a in (lines, weights, are_slopes))
        by_strip = np.eye(across)[np.concatenate(strips)]

        errors_sq, edges = np.zeros((cells + 1, cells + 1, across)), self._segments(axis)
        while len(edges) <= cells:
            interval = cell_of(edges, cell := np.arange(cells))
            polynomials = on_cells(mesh, cell, edges[interval], edges[interval + 1])
            series = np.add.reduceat(polynomials.swapaxes(1, 2) @ field, edges[:-1])
            series[:, -1, is_slope] = 0
            misses = field - polynomials @ series[interval]
            squares = np.einsum("cpm,cpm->cm", misses, misses) * weight
            errors_sq[edges[:-1], edges[1:]] = np.add.reduceat(squares, edges[:-1]) @ by_strip
            edges = np.union1d(edges, _middles(mesh, edges[:-1], edges[1:]))
        return errors_sq

    def _segments(self, axis: int) -> np.ndarray:
        return np.searchsorted(self.meshes[axis], self.domain[axis].edges)

    def _leaves(self, errors_sq: Sequence[np.ndarray], most_sq: float) -> Tiling:
        """Halve boxes, which are numbers of edges, along each axis on which they lose too much."""
        segments, done = list(map(self._segments, range(len(self.meshes)))), []
        boxes = np.stack([tensor_grid([e[at] for e in segments]) for at in np.s_[:-1, 1:]], -1)
        while len(boxes):
            cuts, places = np.diff(boxes)[..., 0] > 1, boxes[..., 0].copy()
            for axis, (mesh, table) in enumerate(zip(self.meshes, errors_sq)):
                (first, last), strips = boxes[:, axis].T, np.arange(table.shape[2])
                beside = boxes[:, -1 - axis] if len(self.meshes) > 1 else np.array([[0, 1]])
                is_within = (strips >= beside[:, :1]) & (strips < beside[:, 1:])
                cuts[:, axis] &= (table[first, last] * is_within).sum(axis=1) >= most_sq
                places[:, axis] = _middles(mesh, first, last)
            done.append(boxes[~cuts.any(axis=1)])
            boxes = split_boxes(boxes, cuts, places)[1]
        ends = np.stack(list(map(np.take, self.meshes, np.concatenate(done).swapaxes(0, 1))), 1)
        return Tiling(ends[..., 0], np.diff(ends)[..., 0])

    def _basis(self, leaves: Tiling) -> Synthesis:
        """Its hats in the corners span the box, so that an offset costs no other term digits."""
        basis = basis_on(leaves, self.domain, [np.zeros(0)] * leaves.axes, self.pinned)
        supports = basis.entities.supports.copy()
        is_corner = (supports[..., 1] % 1 == 0).all(axis=1)
        supports[is_corner, :, 0] = [-(side.warp is Warp.WRAP) for side in self.domain]
        supports[is_corner, :, 2] = 1
        return replace(basis, entities=basis.entities._replace(supports=supports))


def _middles(mesh: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The inner edge that is nearest to the middle of each interval, or else its first."""
    nearest = np.searchsorted(mesh[:-1] + mesh[1:], mesh[first] + mesh[last])
    return np.minimum(np.maximum(nearest, first + 1), last - 1)


def _kept(basis: Synthesis, energies: np.ndarray, most_sq: float) -> Bool[np.ndarray, " terms"]:
    """All terms but those of the least energies, which add up to so much.

    Products of hats stay, and so do all degrees below one that stays. The terms then suit problems
    that lack this one's symmetry.
    """
    supports, entity, degrees = basis.entities
    ranks, at = np.zeros((len(supports), *basis.block)), (entity, *(-degrees).T)
    ranks[at] = np.where((degrees > 1).any(axis=1), energies, np.inf)
    for axis in range(1, ranks.ndim):
        np.maximum.accumulate(ranks, axis, out=ranks)
    order = np.argsort(ranks := ranks[at])
    count = np.searchsorted(np.cumsum(energies[order]), most_sq, side="right")
    return ranks >= np.append(ranks[order], np.inf)[count]
