"""A smaller approximant or train from a larger one, which is one more source of the pipeline."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxquark._util.arrays import scatter
from jaxquark._util.host import on_host
from jaxquark._util.options import count, real
from jaxquark._util.precision import TIGHTEST_TOL, working_dtype
from jaxquark._util.status import CANDIDATES_PER_ELEMENT, Status, callers_level
from jaxquark.calculus.refit import STEPS
from jaxquark.calculus.uncertainty import Probes
from jaxquark.calling.function import KnownFunction
from jaxquark.curves.curved_build import curves_of, fit_with_curves
from jaxquark.domain.axes import Domain, without_breaks
from jaxquark.domain.norm import L2, Norm
from jaxquark.fitting import pipeline
from jaxquark.fitting.cell_source import look_at
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import Settings, tolerances
from jaxquark.fitting.source import Constraints, OwnError, Source
from jaxquark.fitting.term_selection import cut_by_tree
from jaxquark.fitting.verification import from_targets
from jaxquark.formats.host_forms import HostExpansion, HostForm, host_form
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.spaces import Space, Static, TrainSpace
from jaxquark.frame.boundary import pinned_ends
from jaxquark.linalg.stepwise import Goal
from jaxquark.sampling.check_points import CheckPoints

MEAN_SHARE = 1 / 6  # about the root mean square of an error in the local norm, over its largest
FEW_BREAKS = (
    3  # with more, the kinks of a solution need elements that are not zero at the upper end
)


def error_before(
    space: Static, coefficients: np.ndarray, known: Outcome, norm: Norm, fitted: Outcome
) -> Outcome:
    """What is known in a norm, with an error only as far as a fit has measured it."""
    if fitted.error is None:
        return replace(known, error=None, max_error=None)
    if fitted.floor is not None and norm == L2:
        size = host_form(space, coefficients)
        floors = np.hypot.reduce(np.ravel(fitted.floor)) / (size.norm() * size.scale or math.inf)
        return replace(known, error=MEAN_SHARE * fitted.error * max(floors, 1))
    return known


def truncate(
    space: Static,
    coefficients: np.ndarray,
    before: Outcome,
    norm: Norm,
    own_tol: float | None,
    tol: float | None,
    max_terms: int | None,
    refit: bool = True,
) -> tuple[np.ndarray, Static, Outcome]:
    """The coefficients, space and diagnostics of the result of `truncate`.

    `before` holds in this norm, and `own_tol` is the tolerance of the fit in its own.
    """
    is_converted = space.is_local and not norm.is_pointwise and refit
    if is_converted and tol is None and max_terms is None:
        tol = own_tol or tolerances(None, 0)[0]
    if tol is None and max_terms is None:
        raise ValueError("truncate needs tol, max_terms or both, as in a.truncate(tol=1e-3).")
    if tol is not None and real("tol", tol) <= 0:
        raise ValueError(f"tol must be positive; got {tol}. It is a relative error, such as 1e-3.")
    most, known = min(count("max_terms", max_terms, len(space)), len(space)), before.error or 0.0
    if not refit and isinstance(space, TrainSpace):
        raise ValueError(
            "refit=False cuts terms by their tree, and a train has none. Leave it out."
        )
    if not refit and norm.is_pointwise:
        raise ValueError(f"refit=False does not work in the norm {norm.name!r}. Leave it out.")
    settings = Settings.checked(
        without_breaks(space.domain),
        frame=space.frame,
        norm="max",
        low_rank=isinstance(space, TrainSpace),
    )
    settings = replace(settings, domain=space.domain, norm=norm, frame=space.frame)
    settings = settings.with_limits(terms=most)
    if not (norm.is_pointwise or is_converted):
        settings = settings.with_limits(candidates=2 * CANDIDATES_PER_ELEMENT * most)

    outcome = replace(before, error=known, norm=norm, uncertainty=None)
    if not known < math.inf:
        raise ValueError(f"This approximant has no finite error. {Status.ROOT.value}")
    if most < len(space) or (most and (tol or 0) > known):
        with on_host():
            if norm.is_pointwise:
                fewer, smaller, after, _ = _pointwise(space, coefficients, outcome, tol, settings)
            elif refit:  # among each axis's elements again, and then among their products
                source = _source(space, host_form(space, coefficients), norm, tol or 0, known)
                fewer, smaller, after, _ = pipeline.fit(source, settings, lambda _: None)
            else:
                assert isinstance(space, Space)
                expansion = HostExpansion.of(space, coefficients)
                source = _source(space, expansion, norm, tol or 0, known)
                smaller, fewer, after = _cut(space, expansion, source, most)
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
    outcome.warn(settings.budget.limits, callers_level())
    return coefficients, space, outcome


def _pointwise(
    space: Any, coefficients: np.ndarray, before: Outcome, tol: float | None, settings: Settings
) -> pipeline.Fit:
    """A new fit of the sum in a pointwise norm, where the errors add up."""
    known, norm, domain = before.error or 0, settings.norm, space.domain
    own = max((tol or 0) - known, known / 10, 3 * TIGHTEST_TOL[np.finfo(working_dtype()).bits])
    own = own if tol else max(own, tolerances(None, 0)[0] / 10)
    own = max(own, STEPS * known * space.has_steps)
    budget = replace(
        settings.budget, tol=own * (not norm.is_logarithmic), atol=norm.absolute(own, 0)
    )
    curves, pinned = curves_of([space]), settings.zero_boundary
    if not any(curves):
        pinned = tuple(pinned_ends(space.frame, axis.rows) for axis in space.axes)
    frame = replace(space.frame, enriched=True)
    settings = replace(settings, budget=budget, frame=frame, zero_boundary=pinned)
    sums, floor = HostFunction(replace(space, link=None), coefficients), before.floor
    function, probes = KnownFunction(sums, domain, sums.shape), Probes.on(domain, sums.meshes)
    look = look_at(function, settings).join(
        CheckPoints(probes.points, probes.extents, sums(probes.points))
    )
    has_floor = floor is not None and not space.link
    slack = (lambda t: np.tile(own * np.ravel(floor), (len(t), 1))) if has_floor else None
    fit = fit_with_curves(function, settings, look=look, slack=slack, known=curves)
    error, found = known + (fit.outcome.error or 0), fit.outcome.floor
    floor = np.maximum(floor, found) if has_floor else floor if space.link else found
    outcome = replace(fit.outcome, error=error, floor=floor)
    return fit._replace(space=replace(fit.space, link=space.link), outcome=outcome)


def _source(
    space: Space | TrainSpace, expansion: HostForm, norm: Norm, tol: float, known: float
) -> Source:
    pinned = tuple(pinned_ends(axis.frame, axis.rows) for axis in space.axes)
    candidates = None if space.is_local else [axis.rows for axis in space.axes]
    return source_of(
        expansion, space.domain, norm, tol, known, Constraints(pinned, None, candidates)
    )


def source_of(
    expansion: HostForm, domain: Domain, norm: Norm, tol: float, known: float, kept: Constraints
) -> Source:
    """The expansion itself, whose own relative error is `known`.

    That error is nearly orthogonal to the truncation's, so the two add in squares. The tolerance
    leaves the truncation only tol - known, so that `tol` holds even where they are not.
    """
    size = norm.of(expansion)
    if norm.name == "energy" and kept.candidates is None:
        pairs = zip(kept.pinned, domain)
        pinned = tuple(
            (low, high and len(side.breaks) <= FEW_BREAKS) for (low, high), side in pairs
        )
        kept = kept._replace(pinned=pinned)
    return Source(
        expansion.low_rank,
        norm,
        size,
        math.hypot(tol - known, known) * size if tol > known else 0,
        expansion.channels,
        kept,
        from_targets,
        OwnError(known * size),
    )


def _cut(
    space: Space, expansion: HostExpansion, source: Source, most: int
) -> tuple[np.ndarray, Space, Outcome]:
    """Keep the terms in a near-best tree, with their coefficients unchanged."""
    columns = expansion.dense[space.positions]

    def error_sq(kept: np.ndarray) -> float:
        lost = scatter(columns * ~kept[:, None], space.positions, expansion.dense.shape[:-1])
        return source.norm.of(expansion._replace(dense=lost)) ** 2

    goal = Goal(max(source.tolerance**2 - source.own.unchecked**2, 0), most)
    kept, tree = cut_by_tree(space, columns, source.norm, error_sq, goal)
    error = math.hypot(source.own.unchecked, np.sqrt(error_sq(kept)))
    outcome = Outcome(
        error / (source.size or 1),
        converged=error <= source.tolerance,
        norm=source.norm,
        status=Status.MAX_TERMS,
        tree=tree,
    )
    return source.channels.restore(columns[kept]), replace(space, rows=space.rows[kept]), outcome
