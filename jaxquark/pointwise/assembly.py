"""From the leaves of a tree to a result: its terms, its error, and the cause of a miss."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxquark._util.arrays import module_of, tensor_grid
from jaxquark._util.status import Status
from jaxquark.domain.axes import Warp
from jaxquark.domain.link import Link
from jaxquark.domain.points import to_domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.settings import Settings
from jaxquark.formats.interpolation import SAMPLES, Interpolation, interpolation_by
from jaxquark.formats.spaces import Space
from jaxquark.formats.synthesis import Shapes, Synthesis, as_series, in_basis
from jaxquark.frame import hats
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.pointwise import evidence, joining
from jaxquark.pointwise.bisection import MEASURED, Bisection, Indices
from jaxquark.pointwise.poles import Poles
from jaxquark.pointwise.tolerance import Tolerance
from jaxquark.sampling.sizes import ByOutput
from jaxquark.tree import Tree

USED = 0.9  # share of the allowed error that a result may have; the rest is for its estimates
CONFLICT = 0.5  # share of it that joining may take, before the neighbours of a leaf are halved
LARGE = 2  # times the median volume
PEAK = 1.2  # the largest error of an interpolant, over that at its worst check point
ROUNDINGS = 16  # times the noise of a cell beside a pole, which does not count as its error
FINEST = 64  # times its narrowest side: a leaf that is longer lies along a line of poles
AT_A_ROOT = 1e-3  # of the values on such a cell, which is the least that its size may be


@dataclass(frozen=True)
class Joined:
    """All terms on some leaves of a tree. Errors have a row for each leaf."""

    tree: Bisection
    settings: Settings
    leaves: Indices
    floor: float  # as a share of the ceiling
    jumps: list[np.ndarray]
    basis: Synthesis
    coefficients: np.ndarray
    target: Shapes  # what the terms are to give on each leaf
    remainders: ByOutput  # the error of that
    allowed: ByOutput
    poles: Poles

    @classmethod
    def of(cls, tree: Bisection, leaves: Indices, floor: float, settings: Settings) -> "Joined":
        nodes, tolerance, cells = tree.nodes, tree.tolerance, tree.tiling(leaves)
        allowed, target = tree.allowed(leaves, floor), tree.shapes[leaves]
        remainders = np.maximum(nodes.error[leaves], PEAK * nodes.miss[leaves]).max(axis=1)
        jumps = evidence.jumps(tree, leaves, cells, allowed + 4 * remainders)
        basis = joining.basis_on(cells, tree.domain, jumps, settings.zero_boundary)
        interpolation = _interpolation(basis, remainders, tolerance)
        strictest = tree.allowed(leaves, 0)
        poles = Poles(np.zeros(allowed.shape, bool), np.zeros(cells.width.shape, bool))
        if tolerance.norm.has_floor and (misses := remainders > CONFLICT * strictest).any():
            misses &= tree.is_singular(leaves).any(axis=1)
            is_finest = finest_axes(cells.width, nodes.can_split[leaves])
            poles = Poles.of(tree.series(leaves), tree.domain, is_finest, misses, strictest)
            if (is_pole := poles.outputs).any():
                tolerance.allow_for_poles()
                interpolation = _interpolation(
                    basis, np.where(is_pole, np.inf, remainders), tolerance
                )
                target = poles.mended(target, interpolation, tree.domain)
        terms = basis, interpolation(target), target
        return cls(tree, settings, leaves, floor, jumps, *terms, remainders, allowed, poles)

    @cached_property
    def excused(self) -> ByOutput:
        nodes, at = self.tree.nodes, self.leaves
        around = self.poles.surroundings(self.basis.leaves, nodes.spacing[at])
        scaled = self.tree.tolerance.tol * nodes.powers[at]
        return excused(around, nodes.can_split[at], nodes.noise[at, 0] + self._rounding, scaled)

    def has_conflicts(self) -> bool:
        """Mark the leaves whose values on a shared edge are too far off for a neighbour.

        One that is longer than that neighbour is to be halved along the edge. Otherwise something
        hides between them, and both are to be halved across it.
        """
        tree, cells, lengths = self.tree, self.basis.leaves, self.tree.tolerance.lengths
        blocks, allowed = self.basis(self.coefficients), self.allowed + self.excused
        bounds = joining.bounds(blocks, self.target, lengths)
        is_suspect = ((bounds > CONFLICT * allowed) & (self.remainders < allowed)).any(axis=1)
        if tree.status:  # growth has hit a limit, and only the large leaves are worth the rest
            is_suspect &= cells.volume > LARGE * np.median(cells.volume)
        at = np.flatnonzero(is_suspect)
        if not len(at):
            return False
        deviations = joining.deviations(blocks[at], self.target[at], lengths)
        shares = (deviations / np.expand_dims(allowed[at], (1, 2)[: cells.axes])).max(axis=-1)
        shares = shares.reshape(len(at), -1)
        local = tensor_grid([joining.grid_places()] * cells.axes)[shares.argmax(axis=1)]
        at, local = (array[shares.max(axis=1) > CONFLICT] for array in (at, local))
        if not len(at):
            return False
        points, f = cells.low[at] + local * cells.width[at], tree.series(self.leaves)
        kept = as_series(cells, tree.shapes[self.leaves][:, *map(slice, self.basis.block)])
        others, steps = at.copy(), np.zeros_like(allowed[at])
        is_across, narrowest = np.zeros(points.shape, bool), cells.width[at]
        for crosses in tensor_grid([np.arange(2) > 0] * cells.axes)[1:]:
            crosses = crosses & (local % 1 == 0)
            beyond = self._beyond(points, local, crosses)
            found = cells.locate(beyond)
            narrowest = np.minimum(narrowest, cells.width[found])
            own = lengths(kept(beyond, found) - f(points, at))
            is_worse = (own / allowed[at]).max(axis=1) > 1.01 * (steps / allowed[at]).max(axis=1)
            others[is_worse], steps[is_worse] = found[is_worse], own[is_worse]
            is_across[is_worse] = crosses[is_worse]
        is_longer = (cells.width[others] > 1.5 * cells.width[at]) & ~is_across
        is_across |= (local % 1 == 0) & bool(tree.status)  # at a corner, to mend it in one round
        is_across &= ~is_longer.any(axis=1, keepdims=True)
        steps *= steps > CONFLICT / 2 * allowed[at]
        urgencies = (steps / (MEASURED * CONFLICT) / tree.tolerance.highest).max(axis=1)[:, None]
        both, cuts = np.r_[others, at], np.r_[is_longer | is_across, is_across]
        levels = np.log2(cells.width[both] / np.r_[narrowest, narrowest])
        ahead = np.where(cuts, levels - 0.5, MAX_LEVEL).min(axis=1).clip(0).astype(int)
        marks, toward = np.r_[urgencies, urgencies] * cuts, np.r_[points, points]
        return tree.force(self.leaves[both], marks, toward, ahead)

    def _beyond(self, points: np.ndarray, local: np.ndarray, crosses: np.ndarray) -> np.ndarray:
        """Points on the ends of their leaves, moved just across if they may be, or else in."""
        beyond = points.copy()
        for axis, (side, jumps) in enumerate(zip(self.tree.domain, self.jumps)):
            t, wraps = points[:, axis], side.warp is Warp.WRAP
            is_closed = np.isin(t % 1, jumps) | (t % 1 == 0) & (not wraps)
            goes = crosses[:, axis] & ~is_closed
            is_below = np.where(goes, local[:, axis] == 0, local[:, axis] == 1)
            beyond[:, axis] = np.where(is_below, np.nextafter(t + (t == 0), 0), t % 1)
        return beyond

    def trimmed(self, shape: tuple[int, ...], link: Link | None, limit: Status | None) -> Fit:
        """The terms that matter, and their diagnostics. `limit` is the cause of any miss."""
        tolerance, rounding, excused = self.tree.tolerance, self._rounding, self.excused
        remainders, allowed = (
            (self.remainders + rounding) * ~self.poles.outputs,
            self.allowed + excused,
        )
        budgets = np.maximum(USED * allowed - remainders, allowed / 20)
        budgets = np.where(
            remainders > allowed, remainders / 2, np.minimum(budgets, self.allowed + rounding)
        )
        kept, distances = joining.trimmed(
            self.basis, self.coefficients, self.target, budgets, tolerance.lengths
        )
        errors = np.maximum(distances + remainders - excused, 0) * ~self.poles.outputs
        nodes, norm = self.tree.nodes, self.settings.norm
        sizes = tolerance.sizes(nodes.boxes[self.leaves], nodes.least[self.leaves], is_aim=False)
        sizes, slack = np.minimum(sizes, tolerance.top), nodes.slack[self.leaves]
        shares = errors / tolerance.allowed(sizes, slack, 1)
        worst, output = np.unravel_index(shares.argmax(), shares.shape)
        converged, floor, asked = bool(shares.max() <= 1), None, tolerance.tol
        if tolerance.norm.has_floor:
            needed = (errors * (errors > tolerance.allowed(sizes, slack))).max(axis=0) / USED
            floor = tolerance.floor(self.floor, needed)
            shares = errors / tolerance.allowed(np.maximum(sizes, floor), slack)
        size, error = float(tolerance.size), float(shares.max()) * asked
        if tolerance.norm.is_uniform:
            error = norm.relative(float(errors.max()), size)
            asked = norm.relative(float(tolerance.highest[0]), size or float(errors.max()))
        cause = limit or self._cause(worst, errors[worst, output], output, rounding[worst, output])
        outcome = Outcome(
            error,
            self._largest(errors, link),
            converged,
            norm=norm,
            tolerance=asked,
            status=None if converged else cause,
            tree=self._tree(kept, errors),
            place=self._place(worst),
            floor=None if floor is None else floor.reshape(shape)[()],
        )
        space = Space(self.settings.frame, self.tree.domain, self.basis.entities.rows(kept), link)
        return Fit(space, self.coefficients[kept].reshape(kept.sum(), *shape), outcome, size)

    @cached_property
    def _rounding(self) -> ByOutput:
        """That of Horner's rule in the caller's precision, or of hats that cancel."""
        tolerance, axes = self.tree.tolerance, self.basis.leaves.axes
        terms = abs(self.basis.matrix) @ tolerance.lengths(self.coefficients)
        corners = terms.reshape(len(self.leaves), *self.basis.block, -1)[:, *[slice(2)] * axes]
        largest = np.maximum(
            corners.max(axis=(1, 2)[:axes]),
            self.tree.nodes.powers[self.leaves] * ~self.poles.outputs,
        )
        return np.finfo(tolerance.dtype).eps * largest

    def _largest(self, errors: ByOutput, link: Link | None) -> float:
        """The absolute error of the values."""
        if link:
            sums = in_basis(hats.shapes(np.linspace(0, 1, 9), SAMPLES), self.target)
            sums = sums.reshape(len(errors), -1, sums.shape[-1]).max(axis=1)
            errors = np.expm1(errors) * abs(np.array(link.scale)) * np.exp(sums)
        return float(np.hypot.reduce(errors, axis=1).max())

    def _cause(self, worst: np.intp, error: float, output: np.intp, rounding: float) -> Status:
        """Why that leaf has so large an error."""
        tree, node, cells = self.tree, self.leaves[worst], self.basis.leaves
        own = np.maximum(tree.nodes.error[node], tree.nodes.miss[node])[:, output]
        ends = np.c_[cells.low[worst] == 0, cells.high[worst] == 1]
        if tree.nodes.is_noisy.any():
            return Status.NOISE
        if tree.status:
            return tree.status
        if 4 * rounding > error:
            return Status.FLOAT32 if tree.tolerance.dtype == np.float32 else Status.ROUNDING
        if (ends & self.settings.zero_boundary).any() and 4 * own.max() < error:
            return Status.NONZERO_BOUNDARY
        if not tree.nodes.can_split[node].all():
            return Status.MAX_LEVEL
        is_spacing = (
            tree.nodes.noise[node, 0, output]
            > 40 * np.finfo(float).eps * tree.nodes.powers[node, output]
        )
        return Status.FLOAT_SPACING if is_spacing else Status.ROUNDING

    def _place(self, worst: np.intp) -> tuple[float, ...]:
        """The middle of a leaf, or the end of the domain that it touches."""
        low, high = self.tree.nodes.boxes[self.leaves[worst]].T
        t = np.where((low == 0) == (high == 1), (low + high) / 2, high == 1)
        return tuple(map(float, map(to_domain, self.tree.domain, t)))

    def _tree(self, kept: np.ndarray, errors: ByOutput) -> Tree:
        degrees = self.basis.highest_degrees(kept)
        return self.tree.as_tree(self.leaves, degrees, int(kept.sum()), float(errors.max()))


def finest_axes(width: np.ndarray, can_split: np.ndarray) -> np.ndarray:
    """Those along which each leaf is narrow enough to hold a pole."""
    return width < FINEST * np.where(can_split, 0, width).max(axis=1, keepdims=True)


def excused(surroundings: Any, can_split: Any, rounding: ByOutput, scaled: ByOutput) -> ByOutput:
    """The error that does not count beside a pole. `scaled` is tol times each leaf's values.

    Moving a point by a few floats changes f by more than any tolerance there. And where a line
    of roots runs into the pole, the size is that of the values beside it.
    """
    xp, (is_near, is_core) = module_of(scaled), surroundings
    shares = xp.where(can_split.all(axis=1, keepdims=True), AT_A_ROOT, 1)
    return xp.where(is_core, np.inf, (ROUNDINGS * rounding + shares * scaled) * is_near)


def _interpolation(basis: Synthesis, errors: ByOutput, tolerance: Tolerance) -> Interpolation:
    return interpolation_by(basis, (errors / tolerance.highest).max(axis=1))
