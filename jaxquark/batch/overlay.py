"""The trees of some members, their least common refinement, and the terms on it that they need."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxquark._util.arrays import overlapping
from jaxquark._util.status import Status
from jaxquark.calling.function import Function
from jaxquark.domain.axes import Domain
from jaxquark.domain.norm import Norm
from jaxquark.fitting.cell_source import look_at
from jaxquark.fitting.settings import Settings
from jaxquark.formats.interpolation import SAMPLES, interpolation_by
from jaxquark.formats.synthesis import Synthesis, subdivision
from jaxquark.frame import hats
from jaxquark.pointwise import joining
from jaxquark.pointwise.assembly import USED, finest_axes
from jaxquark.pointwise.bisection import first_meshes, spacing_on
from jaxquark.pointwise.cell_samples import cell_points
from jaxquark.pointwise.estimates import estimates
from jaxquark.pointwise.tolerance import Tolerance
from jaxquark.pointwise.tree_build import TreeBuild
from jaxquark.poly.series import Tiling
from jaxquark.sampling.sizes import ByOutput

SPENT = 0.5  # share of its spare error that a member's own terms use; the rest is for its like
LEAST = 0.05  # share of the allowed error that trimming may use in any case
TERMS_PER_LEAF = 4  # a mesh with fewer is too fine for max_terms: it would lose even its hats
DROPPED = 0.1  # share of the nodes that go at a time, the smallest first, until the rest fits


class OwnTree(NamedTuple):
    """What `approximate` makes of one member."""

    function: Function
    tolerance: Tolerance
    boxes: Float[np.ndarray, "nodes axes 2"]
    finest: list[np.ndarray]  # for each axis, the boxes of the leaves that it cannot halve along it
    jumps: list[np.ndarray]
    aim: float  # the floor that it grew for, as a share of the ceiling
    floor: ByOutput  # the one that it has reached, likewise; 0 where it does not matter
    share: float  # its error over its tolerance
    status: Status | None

    @classmethod
    def of(cls, function: Function, settings: Settings) -> "OwnTree":
        """New breaks join the function's domain. A root is followed only as the local norm does."""
        look = look_at(function, settings)
        if settings.norm.fails_at_roots and not settings.budget.atol:
            signs = np.sign(look.values)
            if np.isrealobj(signs) and (abs(signs.sum(axis=0)) < len(signs)).any():
                local = cls.of(function, replace(settings, norm=Norm("local")))
                if not any(map(len, local.jumps)):
                    return local._replace(share=np.inf, status=Status.ROOT)
        joined = TreeBuild(function, settings, look).resolved()
        outcome, tree = joined.trimmed(function.shape, None, None).outcome, joined.tree
        floor: ByOutput = np.zeros(1)
        tolerance, at = tree.tolerance, joined.leaves
        if outcome.floor is not None:
            floor = np.ravel(outcome.floor)
            floor = np.where(floor > tolerance.floor(0, 0 * floor), floor / tolerance.ceiling, 0)
        return cls(
            function,
            tolerance,
            outcome.tree.boxes,
            [tree.nodes.boxes[at[~can]] for can in tree.nodes.can_split[at].T],
            joined.jumps,
            joined.floor,
            floor,
            (outcome.error or 0) / (outcome.tolerance or 1),
            outcome.status,
        )


class Overlay(NamedTuple):
    """Leaves, and the choice among all terms on them. Processes agree on these arrays."""

    breaks: list[np.ndarray]
    jumps: list[np.ndarray]
    boxes: Float[np.ndarray, "leaves axes 2"]
    can_split: Bool[np.ndarray, "leaves axes"]
    aims: Float[np.ndarray, "leaves 1"]
    poles: Int[np.ndarray, " n"]  # the leaves that may hold one
    kept: Bool[np.ndarray, " terms"]

    def domain(self, settings: Settings) -> Domain:
        return tuple(side.with_breaks(own) for side, own in zip(settings.domain, self.breaks))

    def basis(self, settings: Settings) -> Synthesis:
        return _basis(self.boxes, self.domain(settings), self.jumps, settings)


def overlay_of(
    trees: Sequence[OwnTree], settings: Settings, may_cut: bool
) -> tuple[Overlay | None, Status | None]:
    """The overlay, and the limit that it exceeds. Then it is cut to fit, or else None."""
    domain, limits = settings.domain, settings.budget.limits
    boxes = np.unique(np.concatenate([tree.boxes for tree in trees]), axis=0)
    leaves, status = _within_limits(boxes, settings)
    if status and not may_cut:
        return None, status
    boxes = np.stack([leaves.low, leaves.high], axis=-1)
    jumps = [np.unique(np.concatenate(own)) for own in zip(*(tree.jumps for tree in trees))]
    basis = _basis(boxes, domain, jumps, settings)
    can_split = spacing_on(boxes, domain, limits.level)[1]
    for marks, finest in zip(can_split.T, zip(*(tree.finest for tree in trees))):
        marks[overlapping(boxes, np.concatenate(finest))[0]] = False
    is_finest = finest_axes(leaves.width, can_split).any(axis=1)
    poles = np.flatnonzero(is_finest & any(tree.tolerance.has_poles for tree in trees))
    weights = np.zeros(len(basis.entities.entity))
    for tree in trees:
        with suppress(ValueError):  # it is not finite at some new point
            weights = np.fmax(weights, _weights(tree, basis, boxes))
        if np.count_nonzero(weights) > limits.terms and not may_cut:
            return None, Status.MAX_TERMS
    at_poles = basis.cover.entity[np.isin(basis.cover.leaf, poles)]
    weights[np.isin(basis.entities.entity, at_poles)] = np.inf
    kept, count = np.zeros(len(weights), bool), max(int(np.count_nonzero(weights)), 1)
    kept[np.argsort(-weights, kind="stable")[: min(count, limits.terms)]] = True
    middles = boxes.mean(axis=2, keepdims=True).repeat(2, axis=2)
    aims = trees[0].tolerance.aims(middles) + np.zeros((len(leaves), 1))
    breaks = [np.array(side.breaks, float) for side in domain]
    status = status or (Status.MAX_TERMS if count > limits.terms else None)
    return Overlay(breaks, jumps, boxes, can_split, aims, poles, kept), status


def _within_limits(boxes: np.ndarray, settings: Settings) -> tuple[Tiling, Status | None]:
    """The leaves under these nodes, or under as many levels of them as the limits allow."""
    limits, status = settings.budget.limits, None
    meshes, volumes = first_meshes(settings.domain), np.diff(boxes).prod(axis=(1, 2))
    while True:
        leaves = subdivision(boxes, meshes)
        is_long = max(map(len, leaves.meshes)) - 1 > limits.elements
        if not is_long and TERMS_PER_LEAF * len(leaves) <= limits.terms or volumes.min() == 1:
            return leaves, status
        status = status or (Status.MAX_CANDIDATES if is_long else Status.MAX_TERMS)
        stays = volumes > np.quantile(volumes, DROPPED, method="lower")
        boxes, volumes = boxes[stays], volumes[stays]


def _weights(tree: OwnTree, basis: Synthesis, boxes: np.ndarray) -> Float[np.ndarray, " terms"]:
    """The peaks of the terms that a member keeps, over the error that its highest floor allows."""
    leaves, tolerance = basis.leaves, tree.tolerance
    values = tree.function(cell_points(boxes))
    target, found = estimates(values.reshape(len(leaves), *[SAMPLES] * leaves.axes, -1))
    error, least, powers = map(tolerance.lengths, (found.error, found.least, found.powers))
    allowed = tolerance.allowed(tolerance.sizes(boxes, least), 0, tree.aim)
    remainders = error.max(axis=1) + np.finfo(tolerance.dtype).eps * powers
    budgets = np.maximum(SPENT * (USED * allowed - remainders), LEAST * allowed)
    budgets = np.where(remainders > allowed, SPENT * remainders, budgets)
    coefficients = interpolation_by(basis, (error / tolerance.highest).max(axis=(1, 2)))(target)
    kept, _ = joining.trimmed(basis, coefficients, target, budgets, tolerance.lengths)
    peaks = (tolerance.lengths(coefficients) / tolerance.highest).max(axis=1)
    peaks *= hats.peaks(basis.count)[basis.entities.degrees].prod(axis=1)
    return kept * np.maximum(peaks, np.finfo(float).tiny)


def _basis(boxes: np.ndarray, domain: Domain, jumps: list, settings: Settings) -> Synthesis:
    leaves = Tiling(boxes[..., 0], boxes[..., 1] - boxes[..., 0])
    return joining.basis_on(leaves, domain, jumps, settings.zero_boundary)
