"""From low-rank targets to sparse terms: a basis for each axis, and then few of their products."""

import itertools
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxquark._util.arrays import norms_sq, scatter
from jaxquark._util.status import GAVE_UP, Status
from jaxquark.domain.norm import Norm
from jaxquark.fitting.bases import AxisTarget, Basis, BasisOptions, select_basis
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Source, Target, Terms
from jaxquark.formats.spaces import Space
from jaxquark.linalg.kronecker import KroneckerProblem, Part, Positions, Subset
from jaxquark.linalg.modal import least_error_sq
from jaxquark.linalg.reweighting import decaying_solution
from jaxquark.linalg.stepwise import SLACK, Goal
from jaxquark.linalg.subset import select_subset
from jaxquark.lowrank.decompositions import LowRank
from jaxquark.poly.design_matrix import r_factor_of
from jaxquark.tree import Tree, near_best_tree

TREE_END = 0.01  # share of the error that the coefficients outside the largest tree tried may have
# Bases that leave more than this share of the squared goal are chosen again, for a tighter error.
JOINT_FLOOR, TIGHTER = 0.8, 0.1
CANCELLATION = 3  # about how many roundings of the quarks' slopes remain in that of their sum


def select_bases(
    targets: Sequence[Target],
    goal: float,
    source: Source,
    settings: Settings,
    densities: Sequence[np.ndarray] = (),
) -> Sequence[Basis]:
    """The elements of each axis, whose products together fit the targets well within the goal."""
    error_sq = settings.budget.axis_error_sq(goal, settings.axes, len(targets), settings.refit)

    def rank(bases: Sequence[Basis]) -> tuple[float, int]:
        """By how far they miss the goal, and then by the terms that they promise."""
        problem = _problem(bases, targets)
        return max(problem.floor_sq, goal**2), problem.estimated_terms(goal**2)

    def best(error_sq: float) -> Sequence[Basis]:
        alternatives = basis_alternatives(targets, error_sq, source, settings, densities)
        return min(itertools.product(*alternatives), key=rank)

    bases = best(error_sq)
    if len(targets) > 1 and settings.axes > 1:
        # Elements that fit the values and the slopes apart may not fit both with one set of
        # coefficients. That shows at singularities of many levels.
        problem = _problem(bases, targets)
        if problem.floor_sq < JOINT_FLOOR * goal**2 < least_error_sq(problem):
            return best(TIGHTER * error_sq)
    return bases


def basis_alternatives(
    targets: Sequence[Target],
    error_sq: float,
    source: Source,
    settings: Settings,
    densities: Sequence[np.ndarray],
) -> list[list[Basis]]:
    """For each axis, a few bases that each cause about this squared error."""
    budget = settings.budget
    size = _size(targets)

    is_out_of_reach = source.own.status in GAVE_UP and source.own.attainable > source.tolerance
    limits = budget.limits.reduced() if is_out_of_reach else budget.limits

    def alternatives(axis: int) -> list[Basis]:
        options = BasisOptions(
            error_sq,
            budget.damping(np.sqrt(error_sq), max(size, _steepness(targets, axis, settings))),
            settings.frame,
            limits,
            source.constraints.pinned[axis],
            given=source.constraints.candidates[axis] if source.constraints.candidates else None,
            decaying=not settings.refit,
            side=settings.domain[axis],
            density=densities[axis] if densities else None,
            is_continuous=source.norm.name == "energy",
            is_only_axis=settings.axes == 1,
        )
        own = [
            AxisTarget(measures[axis], f.factors[axis], f.singular_values(axis) * np.sqrt(weight))
            for weight, measures, f in targets
        ]
        return select_basis(own, options)

    return list(map(alternatives, range(settings.axes)))


def _size(targets: Sequence[Target]) -> float:
    return np.sqrt(sum(target.weight * target.function.norm**2 for target in targets))


def _steepness(targets: Sequence[Target], axis: int, settings: Settings) -> float:
    """Without a refit, about the norm of the slopes of the quarks that sum to f's constant part.

    On a short side it far exceeds the norm of f, and so do the effects of damping and rounding.
    """
    if settings.refit or not settings.norm.slopes:
        return 0
    return float(np.sqrt(settings.norm.slopes[axis]) * targets[0].function.norm)


def limiting_cause(
    limit: Status | None, bases: Sequence[Basis], settings: Settings
) -> Status | None:
    """What may have kept a choice from its goal, given the limit on its size if it met that."""
    causes = [
        limit,
        Status.MAX_CANDIDATES if any(basis.limited for basis in bases) else None,
        Status.NONZERO_BOUNDARY if np.any(settings.zero_boundary) else None,
    ]
    return next(filter(None, causes), None)


def _problem(bases: Sequence[Basis], targets: Sequence[Target]) -> KroneckerProblem:
    parts = []
    for (weight, _, f), factors in zip(targets, zip(*(basis.factors for basis in bases))):
        assert isinstance(f, LowRank)
        parts.append(Part.of(weight, factors, f.core))
    return KroneckerProblem(parts)


def select_terms(
    bases: Sequence[Basis], targets: Sequence[Target], goal: float, settings: Settings
) -> Terms:
    """Few products of the bases: by subset selection, or without a refit by the paper's tree."""
    problem, most = _problem(bases, targets), settings.budget.limits.terms

    def space(positions: Positions) -> Space:
        rows = [basis.elements.rows[at] for basis, at in zip(bases, positions)]
        return Space(settings.frame, settings.domain, np.stack(rows, axis=1))

    if settings.refit:
        subset, tree = select_subset(problem, Goal(goal**2, most)), None
    else:
        subset, tree = _cut(problem, space, settings.norm, Goal(goal**2, most))
    errors_sq = problem.errors_sq(scatter(subset.coefficients, subset.positions, problem.shape))
    cause = limiting_cause(Status.MAX_TERMS if subset.limited else None, bases, settings)
    if not (cause or settings.frame.enriched):
        steepest = max(_steepness(targets, axis, settings) for axis in range(settings.axes))
        rounding = CANCELLATION * float(settings.budget.precision.eps) * (steepest - _size(targets))
        cause = Status.SHORT_SIDE if rounding > goal else None
    status = cause if errors_sq.sum() > goal**2 else None
    return Terms(space(subset.positions), subset.coefficients, errors_sq, status, tree)


def _cut(
    problem: KroneckerProblem, space: Callable[[Positions], Space], norm: Norm, goal: Goal
) -> tuple[Subset, Tree]:
    """Decaying coefficients of all products, truncated by the tree and otherwise unchanged."""
    dense = decaying_solution(problem, goal.error_sq)
    positions = np.nonzero(np.ones(problem.shape, bool))
    if (least_sq := problem.errors_sq(dense).sum()) >= goal.error_sq:
        goal = goal._replace(error_sq=SLACK * least_sq)

    def error_sq(kept: np.ndarray) -> float:
        return problem.errors_sq(dense * kept.reshape(*problem.shape, 1)).sum()

    kept, tree = cut_by_tree(space(positions), dense[positions], norm, error_sq, goal)
    limited = len(kept) > goal.max_columns and error_sq(kept) > goal.error_sq
    return Subset(tuple(at[kept] for at in positions), dense[positions][kept], limited), tree


def cut_by_tree(
    space: Space,
    coefficients: np.ndarray,
    norm: Norm,
    error_sq: Callable[[np.ndarray], float],
    goal: Goal,
) -> tuple[np.ndarray, Tree]:
    """The paper's truncation: the mask of the terms in the first near-best tree within the goal.

    `error_sq` takes such a mask. In the tree that is returned, `kept` is one over those terms.
    The paper's weights serve L2. With slopes, and for hats and bubbles, which have no weights, the
    tree sees each coefficient times its term's norm.
    """
    rows, frame = space.rows, space.frame
    if norm.slopes or space.has_leaves:
        coefficients = coefficients * _norms_of_terms(space, norm)

    def after(steps: int) -> Tree:
        return near_best_tree(rows, coefficients, frame, steps=steps)

    def is_enough(steps: int) -> bool:
        kept = after(steps).kept
        return kept.sum() > goal.max_columns or error_sq(kept) <= goal.error_sq

    spare = TREE_END * np.sqrt(goal.error_sq)
    tol = spare / max(np.linalg.norm(coefficients), 2 * spare) if spare else None
    last = near_best_tree(rows, coefficients, frame, tol=tol).steps
    tree = after(steps := bisect_left(range(last), True, key=is_enough))
    if steps and tree.kept.sum() > goal.max_columns:
        tree = after(steps - 1)
    kept, held = tree.kept.copy(), np.flatnonzero(tree.kept)
    largest_first = held[np.argsort(-norms_sq(coefficients[held]), kind="stable")]
    kept[largest_first[goal.max_columns :]] = False  # the root can hold too many
    return kept, replace(tree, kept=tree.kept[kept])


def _norms_of_terms(space: Space, norm: Norm) -> np.ndarray:
    parts = [
        Part(weight, list(map(r_factor_of, space.axes, measures)), None)
        for weight, measures in norm.parts(len(space.axes))
    ]
    return KroneckerProblem(parts).norms()[space.positions]
