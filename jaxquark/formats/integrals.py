"""Integrals and norms, from quadrature that is exact for the terms."""

import math
import warnings
from collections.abc import Sequence
from functools import lru_cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxquark._util.arrays import along, is_traced
from jaxquark._util.placement import fetched, namespace, placed
from jaxquark._util.status import callers_level
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.integration import Degrees, IntegralRule, integral_rule
from jaxquark.axis.map import AxisMap, Domain, Warp, unit_domain
from jaxquark.axis.system import r_factor_of
from jaxquark.formats.chain import Orders
from jaxquark.formats.dense import dense, on_terms
from jaxquark.formats.derived import derived
from jaxquark.formats.direct import CACHED_AXES
from jaxquark.formats.divergence import convergence
from jaxquark.formats.host import HostExpansion, on_lines
from jaxquark.formats.host_cells import leaf_series
from jaxquark.formats.link import linked
from jaxquark.formats.pieces import exact_mesh
from jaxquark.formats.points import ROUNDINGS
from jaxquark.formats.space import Space
from jaxquark.formats.terms import TermsPlan, on_grid
from jaxquark.frame.indices import INTEGRATED, is_hat_or_bubble

# For the exponential of a sum. It spans at most 1,400 e-folds, and so a few tens on each panel.
LINK_PANELS, LINK_DEGREE = 64, 15
# A tail is worth a warning if it is uncertain by so many times the relative error of the fit. It is
# divergent if that share of the integral's scale also exceeds the first bound, or the second alone.
DIVERGENT, UNCERTAIN = (0.01, 0.2), 10
DEFAULT_ERROR = 1e-6  # where none is known
UNIT = AxisMap(0.0, 1.0)


def as_axis(axis: Any, domain: Domain) -> int:
    """Check a user's axis. A negative one counts from the last, as in NumPy."""
    return np.lib.array_utils.normalize_axis_index(axis, len(domain))


def as_axes(axes: Any, domain: Domain) -> tuple[int, ...]:
    """The same for one axis or several."""
    return np.lib.array_utils.normalize_axis_tuple(axes, len(domain), "axis")


def check_pairs(limits: Any, box: Any, domain: Domain) -> None:
    """Refuse a user's box unless its array of limits has a pair for each side."""
    if limits.shape != (len(domain), 2):
        raise ValueError(
            f"The limits must be a pair (low, high) of numbers for each of the sides "
            f"{list(domain)}; got {box!r}."
        )


def as_box(box: Any, domain: Domain) -> Domain:
    """Check a user's limits of integration. None means all of the domain."""
    try:
        limits = np.atleast_2d(np.asarray(domain if box is None else box, float))
    except (TypeError, ValueError):
        limits = np.zeros(0)
    check_pairs(limits, box, domain)
    sides = tuple(AxisMap(*pair) for pair in limits.tolist())
    for side, whole in zip(sides, domain):
        ulps = [math.ulp(end) for end in whole]
        below, above = ROUNDINGS * np.array([max(ulps)] * 2 if whole.is_affine else ulps)
        with np.errstate(invalid="ignore"):
            is_inside = whole.low - below <= side.low <= side.high <= whole.high + above
        if not (0 <= side.width < math.inf if whole.warp is Warp.WRAP else is_inside):
            raise ValueError(
                f"The limits {side} must lie within the domain's side {whole}, the lower one first."
            )
    return sides


def integral(
    space: Space,
    coefficients: Inexact[Array, "terms *outputs"],
    box: Any,
    error: float | None,
    orders: Orders = (),
) -> Array:
    """The integral of the values or a derivative over a box, given the fit's relative error."""
    space = space if space.link else derived(space, orders)
    limits, axes, factor = as_box(box, space.domain), len(space.domain), 1.0
    rules = [rule_along(space, axis, side) for axis, side in enumerate(limits)]
    if space.link:
        values = linked_values(space, coefficients, [rule.points for rule in rules], orders)
        totals = contracted([rule.weights for rule in rules], values)
    else:
        rows = list(map(moments, space.domain, space.axes, limits))
        totals = against_terms(rows, space, coefficients)
        factor = on_leaves(space, coefficients, dict(enumerate(limits)), dict(enumerate(rows)))
    if any(len(rule.weights) > 1 for rule in rules):
        factor *= check_tails(totals, axes, norm(space, coefficients), error)
    _check_length(space, coefficients, rules, error)
    return _first(totals, factor, np.array([rule.length for rule in rules]))


def integral_along(
    space: Space, coefficients: Array, axis: int, limits: Any, error: float | None
) -> Inexact[Array, "elements *outputs"]:
    """The integral along one of two axes, as coefficients of the other axis's elements."""
    (side,) = as_box(limits, (space.domain[axis],))
    rows = moments(space.domain[axis], space.axes[axis], side)
    factor = on_leaves(space, coefficients, {axis: side}, {axis: rows})
    totals = against_terms([rows], space, coefficients, axis)
    if len(rows) > 1:  # coefficients may cancel, so the tails are judged as functions
        sizes = as_functions_of(space.axes[1 - axis], totals)
        factor *= check_tails(sizes, 1, norm(space, coefficients), error)
    rules = list(map(mean_rule, space.axes))
    rules[axis] = rule_along(space, axis, side)
    _check_length(space, coefficients, rules, error)
    return _first(totals, factor, np.array([rules[axis].length]))


def on_leaves(
    space: Space, coefficients: Array, limits: dict[int, Any], rows: dict[int, Any]
) -> Any:
    """Refuse what hats and bubbles show to diverge, or under a trace return NaN in place of 1."""
    if not space.has_leaves:
        return 1.0
    first = [rows[n][:1] if n in rows else moments(UNIT, a, UNIT) for n, a in enumerate(space.axes)]
    contract = partial(against_terms, space=space, coefficients=coefficients)
    return convergence(space, limits, first, moments, contract)


def as_functions_of(elements: Dictionary, rows: Array) -> Array:
    """Rows of coefficients in an orthonormal basis for their elements."""
    return contracted([np.eye(len(rows)), r_factor_of(elements)], rows)


def _check_length(
    space: Space, coefficients: Array, rules: Sequence[IntegralRule], error: float | None
) -> None:
    """Warn if an even error, over the long stretches that a warp hides, costs half the digits."""
    if not error or space.link or is_traced(coefficients) or all(s.is_affine for s in space.domain):
        return
    fit = HostExpansion.of(space, np.asarray(coefficients))
    weights = list(map(near_weights, rules))
    matrices = [axis.sample(rule.points) for axis, rule in zip(fit.axes, rules)]
    lines = [np.linalg.norm(part, axis=-1) for part in on_lines(matrices, fit.dense)]
    total = reduce(lambda sizes, own: own @ sizes, weights, np.concatenate(lines))
    share = error * fit.norm() * math.prod(own.sum() for own in weights) / (total or math.inf)
    check_share(share, error, stacklevel=4)


def near_weights(rule: IntegralRule) -> np.ndarray:
    """Toward infinity a fit is tighter, so only its length near the centre counts."""
    first = rule.weights[0]
    return first if len(rule.weights) == 1 else first.clip(0, 1 / len(rule.points))


def check_share(share: float, error: float, stacklevel: int) -> None:
    """Warn if the fit's error may be a large share of the integral of |f|."""
    if share > math.sqrt(error) and share > np.finfo(float).eps ** 0.5:
        warnings.warn(
            f"Over so long an interval the fit's error may add {share:.0e} of the integral of |f|, "
            f"or more. Build with norm='local' or a smaller tol, or pass nearer limits.",
            stacklevel=stacklevel + 1,
        )


def check_tails(totals: Any, axes: int, size: Any, error: float | None) -> Any:
    """Refuse a divergent integral, or under a trace return NaN in place of 1.

    The first `axes` dimensions of `totals` belong to the rows of the rules.
    """
    xp = namespace(totals, size)
    totals, size = jax.lax.stop_gradient((totals, size)) if xp is jnp else fetched(totals, size)
    sizes = abs(totals).reshape(math.prod(totals.shape[:axes]), -1).max(axis=1)
    share = sizes[1:].max() / xp.maximum(sizes[0] + size, np.finfo(sizes.dtype).tiny)
    divergent = np.clip(UNCERTAIN * (error or 0), *DIVERGENT)
    if is_traced(share):
        return jnp.where(share > divergent, jnp.nan, 1)
    if share > divergent:
        raise ValueError(
            "The integral diverges toward infinity, or converges too slowly to tell: the function "
            "must fall faster than 1/x. Pass finite limits, or build it with a smaller tol."
        )
    if share > max(UNCERTAIN * (error or DEFAULT_ERROR), np.finfo(sizes.dtype).eps ** 0.5):
        warnings.warn(
            f"The tail toward infinity leaves a relative uncertainty of about {10 * share:.0e} in "
            f"the integral, and may diverge. If it is like a fractional power of x, integrate "
            f"f(exp(u)) exp(u) instead.",
            stacklevel=callers_level(),
        )
    return 1.0


def mean_rule(elements: Dictionary) -> IntegralRule:
    return _rule(UNIT, elements, UNIT, False)


def rule_along(space: Space, axis: int, limits: AxisMap) -> IntegralRule:
    return _rule(space.domain[axis], space.axes[axis], limits, bool(space.link))


@lru_cache(CACHED_AXES)
def _rule(side: AxisMap, elements: Dictionary, limits: AxisMap, is_linked: bool) -> IntegralRule:
    return integral_rule(side, limits, *panels_for(elements, is_linked))


def panels_for(elements: Dictionary, is_linked: bool) -> tuple[np.ndarray, Degrees]:
    """The knots between which a sum of the elements, or its exponential, has a known degree."""
    if not is_linked:
        return elements.knots, elements.degrees
    knots = np.union1d(exact_mesh(elements).breaks, np.arange(LINK_PANELS) / LINK_PANELS)
    return knots, lambda mesh: np.full(len(mesh) - 1, LINK_DEGREE)


@lru_cache(CACHED_AXES)
def moments(side: AxisMap, elements: Dictionary, limits: AxisMap) -> Float[np.ndarray, "rows n"]:
    """The rows of the rule, applied to each element."""
    if primitives := integrated(side, elements):
        return np.diff(primitives.sample(side.to_unit(np.array(limits)).clip(0, 1)), axis=0)
    points, weights, _ = _rule(side, elements, limits, False)
    found = np.zeros((len(weights), len(elements)))
    for block in elements.blocks(points):
        found[:, block.columns] += weights[:, block.rows] @ block.values
    return found


@lru_cache(CACHED_AXES)
def integrated(side: AxisMap, elements: Dictionary) -> Dictionary | None:
    """Exact integrals of hats and bubbles, as Gauss points would be rounded at a pole."""
    is_local = len(elements) and is_hat_or_bubble(elements.rows).all()
    if is_local and side.warp is Warp.NONE and type(elements) is Dictionary:
        return Dictionary(elements.frame, elements.rows + [0, 0, 0, INTEGRATED])
    return None


def linked_values(space: Space, coefficients: Array, lines: Sequence, orders: Orders) -> Array:
    """The values or a derivative on a tensor grid of the unit box."""

    def sums(own: Orders) -> Array:
        if not any(own):
            plan = TermsPlan(Space(space.frame, unit_domain(space.domain), space.rows), "clamp")
            return on_grid(plan, coefficients, tuple(lines), own)
        pairs = zip(derived(space, own).axes, lines)
        matrices = [axis.evaluate(t) if is_traced(t) else axis.sample(t) for axis, t in pairs]
        return against_terms(matrices, space, coefficients)

    return linked(space.link, sums, coefficients.shape[1:], orders or (0,) * len(lines))


@placed
def against_terms(matrices: list, space: Space, coefficients: Array, first: int = 0) -> Array:
    if not space.has_leaves:
        return contracted(matrices, dense(space, coefficients, first))
    lines = on_terms(matrices[0], space, coefficients, first)
    if not matrices[1:]:
        return lines
    matrix, lines = fetched(matrices[1], lines)
    lines = namespace(matrix, lines).asarray(lines)
    return along(matrix, lines, 1).astype(lines.dtype)


@placed
@jax.jit
def contracted(matrices: list[Array], values: Array) -> Array:
    """Apply one matrix to each of the first dimensions."""
    for axis, matrix in enumerate(jax.lax.optimization_barrier(matrices)):
        values = jnp.moveaxis(
            jnp.tensordot(matrix, values, (1, axis), precision="highest"), 0, axis
        )
    return values


@placed
@jax.jit
def _first(totals: Array, factor: Array, lengths: Array) -> Array:
    total = totals[(0,) * len(lengths)] * factor
    for length in jax.lax.optimization_barrier(lengths):  # their product alone may overflow
        total = total * length
    return total


def norm(
    space: Space, coefficients: Inexact[Array, "terms *outputs"], orders: Orders = ()
) -> Float[Array, ""]:
    """The root of the mean over the unit box of the squares, summed over the outputs."""
    if not space.link:
        return sum_norm(derived(space, orders), coefficients)
    rules = [_rule(UNIT, elements, UNIT, True) for elements in space.axes]
    roots = [np.sqrt(rule.weights[0]) for rule in rules]
    values = linked_values(space, coefficients, [rule.points for rule in rules], orders)
    return _norm([], _weighted(roots, values))


@placed
def sum_norm(space: Space, coefficients: Inexact[Array, "terms *outputs"]) -> Float[Array, ""]:
    """That of the sum of the terms, before any link."""
    if space.has_leaves:
        return _norm([], leaf_series(space, coefficients)[1])
    return _norm([r_factor_of(axis) for axis in space.axes], dense(space, coefficients))


@placed
@jax.jit
def _weighted(weights: list[Array], values: Array) -> Array:
    for axis, own in enumerate(weights):
        values = values * jnp.expand_dims(own, [n for n in range(values.ndim) if n != axis])
    return values


@jax.jit
def _norm(r_factors: list[Array], values: Array) -> Array:
    values = contracted(r_factors, values)
    scale = jax.lax.stop_gradient(jnp.abs(values).max(initial=0))
    vanishes = scale == 0  # the root has no slope there; take that of the squared norm, zero
    values = values / jnp.where(vanishes, 1, scale)
    return scale * jnp.sqrt(jnp.where(vanishes, 1, (values * values.conj()).real.sum()))
