"""A smaller approximant or train from a larger one, which is one more source of the pipeline."""

import math
from dataclasses import replace

import numpy as np

from jaxquark._util.arrays import scatter
from jaxquark._util.host import on_host
from jaxquark._util.numbers import count, real
from jaxquark._util.precision import TIGHTEST_TOL, working_dtype
from jaxquark._util.status import CANDIDATES_PER_ELEMENT, Status
from jaxquark.axis.map import without_breaks
from jaxquark.axis.quadrature import lattice
from jaxquark.fitting import pipeline
from jaxquark.fitting.allowance import Allowance
from jaxquark.fitting.norm import Measures, Norm, measured
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import MAX_FIRST_LOOK, Settings
from jaxquark.fitting.source import Reference, Truth
from jaxquark.fitting.terms import cut_by_tree
from jaxquark.formats.host import HostExpansion
from jaxquark.formats.host_train import HostForm, HostTrain, host_form
from jaxquark.formats.pieces import as_piecewise
from jaxquark.formats.space import Space
from jaxquark.formats.train_space import Static, TrainSpace
from jaxquark.frame.boundary import pinned_ends
from jaxquark.linalg.stepwise import Goal
from jaxquark.lowrank.train import Train
from jaxquark.lowrank.tucker import LowRank
from jaxquark.sampling.checks import CheckPoints
from jaxquark.sampling.tails import tails_of

TAIL, TAIL_POINTS = 2.0**-20, 32  # how near to an infinite end its decay is judged, and on how many


def truncate(
    space: Static,
    coefficients: np.ndarray,
    before: Outcome,
    norm: Norm,
    tol: float | None,
    max_terms: int | None,
    refit: bool = True,
) -> tuple[np.ndarray, Static, Outcome]:
    """The coefficients, space and diagnostics of the result of `truncate`."""
    if tol is None and max_terms is None:
        raise ValueError("truncate needs tol, max_terms or both, as in a.truncate(tol=1e-3).")
    if tol is not None and real("tol", tol) <= 0:
        raise ValueError(f"tol must be positive; got {tol}. It is a relative error, such as 1e-3.")
    most, known = min(count("max_terms", max_terms, len(space)), len(space)), before.error or 0.0
    if not refit and norm.is_pointwise:
        raise ValueError(f"refit=False does not work in the norm {norm.name!r}. Leave it out.")
    settings = Settings.checked(without_breaks(space.domain), frame=space.frame, norm="max")
    settings = replace(settings, domain=space.domain, norm=norm)
    settings = settings.with_limits(terms=most, candidates=2 * CANDIDATES_PER_ELEMENT * most)

    outcome = replace(before, error=known, norm=norm)
    if not known < math.inf:
        raise ValueError(f"This approximant has no finite error. {Status.ROOT.value}")
    if most < len(space) or (most and (tol or 0) > known):
        with on_host():
            expansion = host_form(space, coefficients)
            reference = _reference(space, expansion, norm, tol or 0, known)
            if refit:  # among each axis's elements again, and then among their products
                fewer, smaller, after, _ = pipeline.fit(
                    lambda _: reference, settings, lambda _: None
                )
            else:
                assert isinstance(space, Space) and isinstance(expansion, HostExpansion)
                smaller, fewer, after = _cut(space, expansion, reference, most)
        if most < len(space) or (after.converged and len(fewer) < len(space)):
            assert isinstance(fewer, type(space))
            coefficients, space, outcome = smaller, fewer, replace(after, samples=before.samples)
            if norm.is_pointwise:
                outcome = replace(outcome, max_error=None, place=None)

    converged = None if tol is None else bool((outcome.error or 0) <= tol)
    status = Status.INHERITED_ERROR if 2 * known > (outcome.error or 0) else outcome.status
    outcome = replace(
        outcome, converged=converged, tolerance=tol, status=status if converged is False else None
    )
    outcome.warn(settings.budget.limits, stacklevel=3)
    return coefficients, space, outcome


def _reference(
    space: Space | TrainSpace, expansion: HostForm, norm: Norm, tol: float, known: float
) -> Reference:
    """The expansion itself, whose own relative error is `known`.

    That error is nearly orthogonal to the truncation's, so the two add in squares. The tolerance
    leaves the truncation only tol - known, so that `tol` holds even where they are not.
    """
    size = norm.of(expansion)

    def low_rank(measures: Measures, accuracy: float) -> LowRank | Train:
        if isinstance(expansion, HostTrain):
            return Train.of(*expansion.train, accuracy)
        factors = list(map(measured, measures, map(as_piecewise, expansion.axes)))
        return LowRank.of(factors, expansion.dense, accuracy)

    reference = Reference(
        low_rank,
        norm,
        size,
        math.hypot(tol - known, known) * size if tol > known else 0,
        expansion.channels,
        tuple(pinned_ends(axis.frame, axis.rows) for axis in expansion.axes),
        unchecked_error=known * size,
        candidates=[axis.rows for axis in expansion.axes],
    )
    return _pointwise(reference, space, expansion, tol, known) if norm.is_pointwise else reference


def _pointwise(
    reference: Reference, space: Space | TrainSpace, expansion: HostForm, tol: float, known: float
) -> Reference:
    """The same in the maximum norm, where errors add up, and a search checks the distance."""
    size, scale, axes = reference.size, expansion.scale, len(space.domain)
    tolerance, own = (reference.norm.absolute(e, size * scale) / scale for e in (tol, known))
    exact: LowRank | Train
    if isinstance(expansion, HostTrain):
        exact = expansion.train
    else:
        exact = LowRank(tuple(map(as_piecewise, expansion.axes)), expansion.dense)
    far = np.random.default_rng(0).choice([TAIL, 1 - TAIL], (TAIL_POINTS, axes))
    points = np.where(np.resize(np.eye(axes), far.shape), far, lattice(TAIL_POINTS, axes))
    sizes = np.linalg.norm(expansion(points), axis=1) / (size or 1)
    floor = TIGHTEST_TOL[np.finfo(working_dtype()).bits]
    tails = tails_of(space.domain, points, sizes, 2 * TAIL, tolerance / (size or 1), floor)
    allowances = [
        Allowance.of(u.meshes[0], np.zeros(len(u)), t, np.ones(len(u)))
        for u, t in zip(exact.factors, tails)
    ]
    known_points = CheckPoints(points, np.full_like(points, 1 / TAIL_POINTS), expansion(points))
    return replace(
        reference,
        form=lambda measures, accuracy: exact,
        tolerance=tolerance * (tol > known),
        link=space.link,
        truth=Truth(expansion.__call__, known_points, 0, lambda: MAX_FIRST_LOOK),
        allowances=allowances,
        unchecked_error=own,
    )


def _cut(
    space: Space, expansion: HostExpansion, reference: Reference, most: int
) -> tuple[np.ndarray, Space, Outcome]:
    """Keep the terms in a near-best tree, with their coefficients unchanged."""
    columns = expansion.dense[space.positions]

    def error_sq(kept: np.ndarray) -> float:
        lost = scatter(columns * ~kept[:, None], space.positions, expansion.dense.shape[:-1])
        return reference.norm.of(expansion._replace(dense=lost)) ** 2

    goal = Goal(max(reference.tolerance**2 - reference.unchecked_error**2, 0), most)
    kept, tree = cut_by_tree(space, columns, reference.norm, error_sq, goal)
    error = math.hypot(reference.unchecked_error, np.sqrt(error_sq(kept)))
    outcome = Outcome(
        error / (reference.size or 1),
        converged=error <= reference.tolerance,
        norm=reference.norm,
        status=Status.MAX_TERMS,
        tree=tree,
    )
    return reference.channels.restore(columns[kept]), replace(space, rows=space.rows[kept]), outcome
