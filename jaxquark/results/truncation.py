"""A smaller approximant from a larger one, which is one more source of the pipeline."""

import math
from dataclasses import replace

import numpy as np

from jaxquark._util.arrays import scatter
from jaxquark._util.host import on_host
from jaxquark._util.numbers import count, real
from jaxquark._util.status import CANDIDATES_PER_ELEMENT, Status
from jaxquark.fitting import pipeline
from jaxquark.fitting.norm import Measures, Norm, measured
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Reference
from jaxquark.fitting.terms import cut_by_tree
from jaxquark.formats.host import HostExpansion
from jaxquark.formats.pieces import as_piecewise
from jaxquark.formats.space import Space
from jaxquark.frame.boundary import pinned_ends
from jaxquark.linalg.stepwise import Goal
from jaxquark.lowrank.tucker import LowRank

Result = tuple[np.ndarray, Space, Outcome]


def truncate(
    space: Space,
    coefficients: np.ndarray,
    before: Outcome,
    norm: Norm,
    tol: float | None,
    max_terms: int | None,
    refit: bool,
) -> Result:
    """The coefficients, terms and diagnostics of `Approximant.truncate`."""
    if tol is None and max_terms is None:
        raise ValueError("truncate needs tol, max_terms or both, as in a.truncate(tol=1e-3).")
    if tol is not None and real("tol", tol) <= 0:
        raise ValueError(f"tol must be positive; got {tol}. It is a relative error, such as 1e-3.")
    most, known = min(count("max_terms", max_terms, len(space)), len(space)), before.error or 0.0
    settings = Settings.checked(space.domain, frame=space.frame)
    settings = settings.with_limits(terms=most, candidates=2 * CANDIDATES_PER_ELEMENT * most)

    outcome = replace(before, error=known, norm=norm)
    if most < len(space) or (most and (tol or 0) > known):
        with on_host():
            expansion = HostExpansion.of(space, coefficients)
            reference = _reference(expansion, norm, tol or 0, known)
            if refit:  # among each axis's elements again, and then among their products
                fewer, smaller, after, _ = pipeline.fit(
                    lambda _: reference, settings, lambda _: None
                )
            else:
                smaller, fewer, after = _cut(space, expansion, reference, most)
        if most < len(space) or (after.converged and len(fewer) < len(space)):
            coefficients, space, outcome = smaller, fewer, replace(after, samples=before.samples)

    converged = None if tol is None else bool((outcome.error or 0) <= tol)
    status = Status.INHERITED_ERROR if 2 * known > (outcome.error or 0) else outcome.status
    outcome = replace(
        outcome, converged=converged, tolerance=tol, status=status if converged is False else None
    )
    outcome.warn(settings.budget.limits, stacklevel=3)
    return coefficients, space, outcome


def _reference(expansion: HostExpansion, norm: Norm, tol: float, known: float) -> Reference:
    """The expansion itself, whose own relative error is `known`.

    That error is nearly orthogonal to the truncation's, so the two add in squares. The tolerance
    leaves the truncation only tol - known, so that `tol` holds even where they are not.
    """
    size = norm.of(expansion)

    def low_rank(measures: Measures, accuracy: float) -> LowRank:
        factors = list(map(measured, measures, map(as_piecewise, expansion.axes)))
        return LowRank.of(factors, expansion.dense, accuracy)

    return Reference(
        low_rank,
        norm,
        size,
        math.hypot(tol - known, known) * size if tol > known else 0,
        expansion.channels,
        tuple(pinned_ends(axis.frame, axis.rows) for axis in expansion.axes),
        unchecked_error=known * size,
        candidates=[axis.rows for axis in expansion.axes],
    )


def _cut(space: Space, expansion: HostExpansion, reference: Reference, most: int) -> Result:
    """Keep the terms in a near-best tree, with their coefficients unchanged."""
    columns = expansion.dense[space.positions]

    def error_sq(kept: np.ndarray) -> float:
        lost = scatter(columns * ~kept[:, None], space.positions, expansion.dense.shape[:-1])
        return reference.norm.of(expansion._replace(dense=lost)) ** 2

    goal = Goal(max(reference.tolerance**2 - reference.unchecked_error**2, 0), most)
    kept, tree = cut_by_tree(space.rows, columns, space.frame, error_sq, goal)
    error = math.hypot(reference.unchecked_error, np.sqrt(error_sq(kept)))
    outcome = Outcome(
        error / (reference.size or 1),
        converged=error <= reference.tolerance,
        norm=reference.norm,
        status=Status.MAX_TERMS,
        tree=tree,
    )
    return reference.channels.restore(columns[kept]), replace(space, rows=space.rows[kept]), outcome
