"""From a target in train form to few stored numbers: a basis for each axis, then thresholding.

In the canonical form, changes to different entries are nearly orthogonal, so each number has a cost
of its own: the squared error of dropping it. For an entry of a core that is its square. For the
coefficients of a function it comes from backward elimination. A number stays if it gains more than
a common penalty, and bisection on the exact error sets that penalty.
"""

import operator
from bisect import bisect_left
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jaxquark._util.arrays import along, pad, unfold
from jaxquark._util.status import Status
from jaxquark.fitting.bases import Basis
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Source, Target, Terms
from jaxquark.fitting.term_selection import basis_alternatives, limiting_cause
from jaxquark.formats.spaces import Space, TrainBlock, TrainSpace
from jaxquark.linalg.greedy import backward_elimination
from jaxquark.linalg.least_squares import Factor, r_factor
from jaxquark.linalg.stepwise import SLACK
from jaxquark.lowrank.cores import difference, frobenius
from jaxquark.lowrank.decompositions import Train

BASES = 0.2  # share of the squared error that the bases of all axes may cause together
MAX_MERGED = 100  # entries of a matrix; each takes an elimination, and so many seldom pay


class Elimination(NamedTuple):
    """The fit of one function, with the elements in the reverse order of backward elimination."""

    order: np.ndarray
    factor: Factor
    costs: np.ndarray  # of each element, made monotone, so that any threshold keeps the first few

    @classmethod
    def of(cls, factor: Factor, mixture: np.ndarray) -> "Elimination":
        """For a mixture of the factor's targets."""
        own = Factor(factor.r_factor, factor.coordinates @ mixture[:, None], np.zeros((0, 1)))
        gone, _ = backward_elimination(own)
        order = np.r_[np.delete(np.arange(len(own.r_factor)), gone), gone[::-1]]
        ordered, costs = own.take(order), np.empty(len(order))
        costs[order] = scipy.optimize.isotonic_regression(
            ordered.coordinates[:, 0] ** 2, increasing=False
        ).x
        return cls(order, ordered, costs)

    def solve(self, count: int) -> np.ndarray:
        """The best coefficients of the first elements, among zeros for the others."""
        coefficients, (r, coordinates, _) = np.zeros(len(self.order)), self.factor
        if count:
            first = Factor(r[:count, :count], coordinates[:count], coordinates[:0])
            coefficients[self.order[:count]] = first.solve()[:, 0]
        return coefficients


class AxisFit(NamedTuple):
    """One way to store an axis of the target, and the cost of dropping each of its numbers."""

    basis: Basis
    functions: list[Elimination]
    costs: TrainBlock
    core: np.ndarray
    floor_sq: float  # the squared error with all numbers

    @classmethod
    def of(cls, basis: Basis, f: Train, axis: int, is_merged: bool) -> "AxisFit":
        """With a factor and a core, or merged into one function for each entry of the matrix."""
        (factor,), core, weights = basis.factors, f.cores[axis], f.singular_values(axis)
        mixtures = unfold(core, 1).T if is_merged else np.eye(len(weights))
        functions = [Elimination.of(factor, mixture) for mixture in mixtures]
        each = np.array([function.costs for function in functions])
        if is_merged:
            entries = each.reshape(len(core), core.shape[2], -1).swapaxes(1, 2)
            costs = TrainBlock(None, entries * f.split_values(axis) ** 2)
        else:
            costs = TrainBlock(each.T * weights**2, f.centre(axis) ** 2)
        return cls(basis, functions, costs, core, factor.weighted(weights).error_sq)

    def price(self, penalty: float) -> float:
        """The least sum of the squared error and the penalty for each number."""
        prices = (np.minimum(costs, penalty).sum() for costs in jax.tree.leaves(self.costs))
        return self.floor_sq + sum(prices)

    def block(self, mask: TrainBlock) -> TrainBlock:
        """The best values of the marked numbers."""
        counts = mask.core.sum(axis=1).ravel() if mask.factor is None else mask.factor.sum(axis=0)
        rows = np.array(list(map(Elimination.solve, self.functions, counts)))
        if mask.factor is None:
            return TrainBlock(None, rows.reshape(*self.core.shape[::2], -1).swapaxes(1, 2))
        return TrainBlock(rows.T, self.core * mask.core)

    def coordinates(self, block: TrainBlock) -> np.ndarray:
        """Those of the block's functions and then of the target's, in one orthonormal basis."""
        ((r, coordinates, remainder),) = self.basis.factors
        fitted = r if block.factor is None else r @ block.factor
        return np.c_[pad(fitted, len(r) + len(remainder)), np.r_[coordinates, remainder]]


def select_train(
    targets: Sequence[Target],
    goal: float,
    source: Source,
    settings: Settings,
    densities: Sequence[np.ndarray] = (),
) -> Terms:
    """Few numbers that are within the goal of the one target, or else the best `max_terms`."""
    ((_, _, f),), most = targets, settings.budget.limits.terms
    assert isinstance(f, Train)
    share_sq = BASES / settings.axes * goal**2
    bases = basis_alternatives(targets, share_sq, source, settings, densities)
    fits = _cheapest([_ways(own, f, axis) for axis, own in enumerate(bases)], goal)
    penalties = np.union1d(0, _all_costs(fits))

    @cache
    def masks(step: int) -> list[TrainBlock]:
        return _kept([fit.costs for fit in fits], f, penalties[step])

    @cache
    def error_sq(step: int) -> float:
        blocks = list(map(AxisFit.block, fits, masks(step)))
        cores = difference([block.core for block in blocks], f.cores)
        triangles = map(r_factor, map(AxisFit.coordinates, fits, blocks))
        return frobenius([along(r, core, 1) for r, core in zip(triangles, cores)]) ** 2

    def size(step: int) -> int:
        return sum(mask.sum() for mask in jax.tree.leaves(masks(step)))

    steps = range(len(penalties))
    allowed = goal**2 if error_sq(0) <= goal**2 else SLACK * error_sq(0)
    within = bisect_left(steps, True, 1, key=lambda step: error_sq(step) > allowed) - 1
    step = within
    if size(within) > most:
        step = bisect_left(steps, True, within, key=lambda step: size(step) <= most)
    limit = Status.MAX_TERMS if step > within else None
    cause = limiting_cause(limit, [fit.basis for fit in fits], settings)
    space, coefficients = _stored(fits, masks(step), source, settings)
    status = cause if error_sq(step) > goal**2 else None
    return Terms(space, coefficients, np.array([error_sq(step)]), status)


def _ways(bases: Sequence[Basis], f: Train, axis: int) -> list[AxisFit]:
    """With each basis, and merged too unless that takes very many functions."""
    before, functions, after = f.cores[axis].shape
    options = (False, True) if before * after <= max(MAX_MERGED, functions) else (False,)
    return [AxisFit.of(basis, f, axis, is_merged) for basis in bases for is_merged in options]


def _all_costs(fits: Sequence[AxisFit]) -> np.ndarray:
    return np.concatenate([c.ravel() for c in jax.tree.leaves([fit.costs for fit in fits])])


def _cheapest(ways: Sequence[Sequence[AxisFit]], goal: float) -> list[AxisFit]:
    """For each axis the way with the least price, at about the penalty that the goal will allow."""
    nearest = [min(own, key=lambda fit: fit.floor_sq) for own in ways]
    costs = np.sort(_all_costs(nearest))
    share_sq = goal**2 / len(ways)  # a basis that leaves more is the last choice
    penalty = min(costs[np.searchsorted(np.cumsum(costs[:-1]), goal**2)], share_sq)
    return [min(own, key=lambda f: (max(f.floor_sq, share_sq), f.price(penalty))) for own in ways]


def _kept(costs: Sequence[TrainBlock], f: Train, penalty: float) -> list[TrainBlock]:
    """The masks of the numbers that gain more than the penalty.

    An index joins two arrays. Dropping it costs its squared singular value only once, and frees
    its numbers in both, so it goes if their prices together are higher.
    """
    masks = jax.tree.map(lambda cost: cost > penalty, list(costs))
    prices = jax.tree.map(lambda cost: np.minimum(cost, penalty), list(costs))
    values = [f.split_values(axis) for axis in range(len(costs) - 1)]
    values += [f.singular_values(n) for n, cost in enumerate(costs) if cost.factor is not None]
    for value, ends, marks in zip(values, _joints(prices), _joints(masks)):
        is_dear = sum(map(_totals, ends)) > value**2
        for mark in marks:
            mark[is_dear] = False
    for joint in 2 * (_joints(masks) + _joints(masks)[::-1]):  # numbers that lead nowhere go too
        is_idle = (_totals(joint[0]) == 0) | (_totals(joint[1]) == 0)
        for mark in joint:
            mark[is_idle] = False
    return masks


def _joints(blocks: Sequence[TrainBlock]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each index that joins two arrays, views of both with that index first."""
    ranks = [(np.moveaxis(a.core, 2, 0), b.core) for a, b in zip(blocks, blocks[1:])]
    return ranks + [(b.factor.T, b.core.swapaxes(0, 1)) for b in blocks if b.factor is not None]


def _totals(array: np.ndarray) -> np.ndarray:
    return array.sum(axis=tuple(range(1, array.ndim)))


def _stored(
    fits: Sequence[AxisFit], masks: list[TrainBlock], source: Source, settings: Settings
) -> tuple[TrainSpace, np.ndarray]:
    """The space without the elements and indices that are not used, and the coefficients."""

    def used(mask: np.ndarray, dimension: int) -> np.ndarray:
        found = np.flatnonzero(unfold(mask, dimension).any(axis=1))
        return found if len(found) else np.zeros(1, int)

    ranks = [*(used(mask.core, 0) for mask in masks), np.arange(masks[-1].core.shape[2])]
    lines, kept = [], []
    for axis, (fit, mask) in enumerate(zip(fits, masks)):
        functions = used(mask.core, 1)
        elements = functions if mask.factor is None else used(mask.factor, 0)
        factor = None if mask.factor is None else mask.factor[np.ix_(elements, functions)]
        kept.append(TrainBlock(factor, mask.core[np.ix_(ranks[axis], functions, ranks[axis + 1])]))
        rows = fit.basis.elements.rows[elements, None]
        lines.append(Space(settings.frame, (settings.domain[axis],), rows))
    values = jax.tree.map(operator.getitem, list(map(AxisFit.block, fits, masks)), masks)
    shape, is_complex, _ = source.channels
    space = TrainSpace(tuple(lines), (tuple(kept),), shape, is_complex)
    return space, np.concatenate(jax.tree.leaves(values))
