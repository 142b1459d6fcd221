"""The error of chosen terms: against values that they have not seen, and in 32-bit mode."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Inexact

from jaxquark._util.arrays import norms_sq
from jaxquark._util.channels import real_columns
from jaxquark._util.host import on_host
from jaxquark._util.status import Status
from jaxquark.axis.map import unit_domain
from jaxquark.axis.quadrature import lattice
from jaxquark.axis.system import Measure
from jaxquark.fitting.budget import SMALLEST, Budget
from jaxquark.fitting.norm import Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.source import Reference, Target
from jaxquark.fitting.terms import Terms
from jaxquark.fitting.worst import worst_point
from jaxquark.formats.evaluation import evaluate
from jaxquark.formats.host import HostExpansion
from jaxquark.formats.space import Space
from jaxquark.formats.terms import TermsPlan
from jaxquark.lowrank.tucker import LowRank
from jaxquark.sampling.checks import CheckPoints

ROUNDING_POINTS = 1024  # at which 32-bit evaluation is compared with 64-bit evaluation
BEYOND_ROUNDING = 1e-4  # a relative error in H1 that rounding cannot explain


def verify(
    terms: Terms, targets: Sequence[Target], reference: Reference, budget: Budget
) -> Outcome:
    """The error of the terms in the caller's mode, and its main cause if it is too large."""
    norm, scale, truth = reference.norm, reference.channels.scale, reference.truth
    with on_host():
        fit, loss = HostExpansion.of(terms.space, terms.coefficients), 0.0
        values = fit(truth.known.points) * fit.scale if truth else np.zeros((0, 0))
        if budget.precision.bits == 32:
            loss = math.hypot(*float32_loss(terms.space, terms.coefficients, norm)[0])
    worst = worst_point(fit, values, terms, reference) if truth else None
    if worst and norm.is_pointwise:
        error = worst.distance + reference.unchecked_error + loss
    else:
        error = _mean_error(values, terms, targets, reference, loss)
    allowed = max(reference.tolerance, SMALLEST)
    converged = bool(error <= allowed)

    own_error = max(reference.attainable, reference.unchecked_error)
    causes = [
        Status.FLOAT32 if loss > error / 2 else None,
        terms.status if terms.status is Status.MAX_TERMS else None,
        reference.status if own_error > reference.tolerance / 2 else None,
        terms.status,
        Status.NOT_IN_H1
        if reference.norm.name == "H1" and error > BEYOND_ROUNDING * reference.size
        else None,
        Status.FLOAT32 if budget.precision.bits == 32 else Status.ROUNDING,
    ]
    return Outcome(
        norm.relative(error * scale, reference.size * scale),
        worst.max_error if worst else None,
        converged,
        reference.samples(),
        norm,
        norm.relative(reference.tolerance * scale, (reference.size or error) * scale),
        None if converged else next(filter(None, causes)),
        terms.tree,
        worst.place if worst and norm.is_pointwise else None,
    )


def _mean_error(
    values: np.ndarray, terms: Terms, targets: Sequence[Target], reference: Reference, loss: float
) -> float:
    errors_sq = terms.errors_sq.copy()
    if reference.truth and reference.truth.fresh:
        fresh = np.arange(reference.truth.fresh)
        checks = reference.truth.known.take(fresh)
        errors_sq[0] = _checked(values[fresh], errors_sq[0], targets[0].function, checks)
    in_norm = [Measure.ENDS not in target.measures for target in targets]
    error = math.hypot(np.sqrt(errors_sq[in_norm].sum()), reference.unchecked_error, loss)
    with_penalties = np.sqrt(errors_sq.sum())  # a miss there must show too
    is_missed = with_penalties > max(reference.tolerance, SMALLEST)
    return max(error, with_penalties) if is_missed else error


def _checked(values: np.ndarray, known_sq: float, target: LowRank, checks: CheckPoints) -> float:
    """The squared L2 error of a fit a of f, from its values, with a control variate.

    A few points for each cell estimate ‖a - f‖² only roughly. They estimate ‖a - g‖², where g is
    the target, with nearly the same fault, which is known and so can be taken out. The rough
    estimate still bounds the result: from below against chance, and from above as the known
    distance includes the damping, which is all of it where the fit is exact.
    """
    weights = checks.extents.prod(axis=1)
    rough = weights @ norms_sq(values - checks.values)
    corrected = known_sq + rough - weights @ norms_sq(values - target(checks.points))
    return np.clip(corrected, rough / 2, 100 * rough)


def float32_loss(
    space: Space, coefficients: Inexact[np.ndarray, "terms *outputs"], norm: Norm
) -> tuple[Float[np.ndarray, " channels"], Float[np.ndarray, " channels"]]:
    """The error that calls in 32-bit mode add to each channel, and the channel's own norm.

    It is measured, so it includes cancellation among the terms and the rounding of points of
    the unit box. What JAX rounds off the arguments of a jitted function is not in it.
    """
    columns = real_columns(coefficients.reshape(len(space), math.prod(coefficients.shape[1:])))
    scales = np.abs(columns).max(axis=0, initial=np.finfo(float).tiny)
    expansion, (points, weights) = HostExpansion.of(space, columns / scales), _rule_on_knots(space)
    domain, given = list(unit_domain(space.domain)), list(points.T.copy())
    for axis, side in enumerate(space.domain):
        if not side.is_affine:  # a warp is rounded too, as it is when its argument is traced
            largest = np.finfo(np.float32).max
            x = side.from_unit(points[:, axis]).clip(-largest, largest).astype(np.float32)
            domain[axis], given[axis] = side, x
            points[:, axis] = side.to_unit(x.astype(float)).clip(0, 1)
    plan = TermsPlan(Space(space.frame, tuple(domain), space.rows), "clamp")
    squares = np.zeros((2, len(scales)))
    for weight, measures in norm.parts(len(space.axes)):
        orders = tuple(measure.derivative for measure in measures)
        exact = expansion(points, orders) * expansion.scale
        with jax.core.eval_context(), jax.enable_x64(False), np.errstate(all="ignore"):
            single = evaluate(plan, columns.astype(np.float32), tuple(given), orders)
            both = np.stack([np.asarray(single) / scales - exact, exact]) ** 2
            squares += both.max(axis=1) if norm.is_pointwise else weight * weights @ both
    loss, size = np.sqrt(np.where(np.isnan(squares), np.inf, squares)) * scales
    return loss, size if norm.unit is None else np.full_like(size, norm.unit)


def _rule_on_knots(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """A lattice rule with half of its density at the knots, jittered off the grid of floats."""
    points, weights = lattice(ROUNDING_POINTS, len(space.axes)), 1 / ROUNDING_POINTS
    points += np.random.default_rng(0).random(points.shape) / ROUNDING_POINTS
    points %= 1
    for t, axis in zip(points.T, space.axes):
        shares = (axis.knots + np.linspace(0, 1, len(axis.knots))) / 2
        weights = weights * (np.diff(axis.knots) / np.diff(shares))[np.searchsorted(shares, t) - 1]
        t[:] = np.interp(t, shares, axis.knots)
    return points, np.asarray(weights)
