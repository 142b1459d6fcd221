"""Integrals of terms and trains, by quadrature that is exact for their elements.

Along each axis a rule gives the moments of the elements, and the format contracts those. Limits may
be traced. The integral is then NaN if they are outside or reversed, or if it diverges.
"""

import math
import operator
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import is_traced, lengths_over, matmul, pad
from jaxquark._util.placement import fetched, namespace, placed
from jaxquark._util.precision import working_dtype
from jaxquark._util.status import callers_level
from jaxquark.calculus.divergence import convergence
from jaxquark.domain.axes import AxisMap, Domain, Warp, unit_domain
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.link import linked
from jaxquark.domain.points import ROUNDINGS, PointFormat, UnitMap, locate
from jaxquark.formats.format import Expansion, Separable
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.spaces import Space, derived
from jaxquark.formats.term_algebra import against_terms, applied
from jaxquark.formats.terms import TermsFormat, on_grid
from jaxquark.formats.trains import format_of
from jaxquark.frame.indices import INTEGRATED, is_hat_or_bubble
from jaxquark.poly.dictionary import CACHED_AXES, Dictionary
from jaxquark.poly.integral_rules import Degrees, IntegralRule, RunningRule, integral_rule
from jaxquark.poly.pieces import exact_mesh

# For the exponential of a sum. It spans at most 1,400 e-folds, and so a few tens on each panel.
LINK_PANELS, LINK_DEGREE = 64, 15
# A tail is worth a warning if it is uncertain by so many times the relative error of the fit. It is
# divergent if that share of the integral's scale also exceeds the first bound, or the second alone.
DIVERGENT, UNCERTAIN = (0.01, 0.2), 10
DEFAULT_ERROR = 1e-6  # where none is known
DRAWS = 4096  # random points for the integral of |f|, which a warning needs only roughly
UNIT = AxisMap(0.0, 1.0)

Limits = Mapping[int, Any]  # for each of some axes, an `AxisMap` or a traced pair


@placed
def integral(
    whole: Expansion, limits: Limits | Sequence[int], error: float | None, orders: Orders = ()
) -> Any:
    """The integral along some axes: the `Expansion` of the others, or without any the outputs.

    Args:
        whole: The function. If it stores a logarithm, it is terms, and all its axes count.
        limits: Those of each axis. Axes alone ask for the mean over their unit intervals.
        error: The relative error of the fit, if that is even over the domain.
        orders: Of a derivative along those axes.
    """
    coefficients, space = whole
    sides: Mapping[int, AxisMap] = dict(enumerate(space.domain))
    if isinstance(limits, Mapping):
        reach = limits
        _check_length(whole, limits, error)
    else:
        reach, limits = {n: sides[n] for n in limits}, dict.fromkeys(limits, UNIT)
        sides = limits
    if space.link:
        rules = [_rule(sides[n], space.axes[n], limits[n], True) for n in sorted(limits)]
        values = on_unit_grid(whole, [rule.points for rule in rules], orders)
        (totals,) = fetched(applied([rule.weights for rule in rules], values))
        rest, factors = totals[(0,) * len(rules) + (...,)], [rule.length for rule in rules]
        if any(len(rule.weights) > 1 for rule in rules):
            factors.append(check_tails(totals, len(rules), _size(whole, orders), error))
    else:
        own = format_of(derived(space, orders))
        found = {n: _moments(sides[n], own.space.axes[n], pair) for n, pair in limits.items()}
        rows = {axis: moments for axis, (moments, _) in found.items()}
        rest = own.contracted(coefficients, {axis: row[:1] for axis, row in rows.items()})
        factors = [_convergence(own, coefficients, reach, rows, error)]
        factors += [length for _, length in found.values()]
    for factor in factors:  # their product alone may overflow
        rest = _times(rest, factor)
    return rest


@placed
def norms(whole: Expansion, orders: Orders = ()) -> Float[Array, "*outputs"]:
    """The root mean square on the unit box of each output, or of its derivative."""
    coefficients, space = whole
    if not space.link:
        return format_of(derived(space, orders)).norms(coefficients)
    rules = [_rule(UNIT, elements, UNIT, True) for elements in space.axes]
    (values,) = fetched(on_unit_grid(whole, [r.points for r in rules], orders))
    for axis, rule in enumerate(rules):
        roots = np.sqrt(rule.weights[0]).astype(working_dtype())
        values = values * np.expand_dims(roots, [n for n in range(values.ndim) if n != axis])
    return lengths_over(values, len(rules))


def _size(part: Any, orders: Orders = ()) -> Any:
    """The norm of an expansion, or the length of some outputs."""
    values = norms(part, orders) if isinstance(part, Expansion) else part
    return lengths_over(values, values.ndim)


def _times(part: Any, factor: Any) -> Any:
    if not is_traced(factor) and factor == 1:
        return part
    factor = namespace(factor).asarray(factor, working_dtype())
    factor = jax.lax.optimization_barrier(factor) if is_traced(part) else factor
    if isinstance(part, Expansion):
        return format_of(part.space).scaled(part.coefficients, operator.mul, factor)
    return namespace(part, factor).asarray(operator.mul(*fetched(part, factor)))


def as_axis(axis: Any, domain: Domain) -> int:
    """Check a user's axis. A negative one counts from the last, as in NumPy."""
    return np.lib.array_utils.normalize_axis_index(axis, len(domain))


def as_axes(axes: Any, domain: Domain) -> tuple[int, ...]:
    """The same for one axis or several."""
    return np.lib.array_utils.normalize_axis_tuple(axes, len(domain), "axis")


def as_limits(box: Any, domain: Domain) -> Float[Any, "axes 2"]:
    """A user's box as an array, which may be traced. None means all of the domain."""
    xp, dtype = (jnp, working_dtype()) if is_traced(box) else (np, np.dtype(float))
    try:
        limits = xp.atleast_2d(xp.asarray(domain if box is None else box, dtype))
    except (TypeError, ValueError):
        limits = np.zeros(0)
    if limits.shape != (len(domain), 2):
        raise ValueError(
            f"The limits must be a pair (low, high) of numbers for each of the sides "
            f"{list(domain)}; got {box!r}."
        )
    return limits


def as_box(box: Any, domain: Domain) -> Any:
    """Check a user's limits of integration. Concrete ones become an `AxisMap` for each side."""
    if is_traced(limits := as_limits(box, domain)):
        return limits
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


def _convergence(
    own: Separable,
    coefficients: Array,
    limits: Limits,
    rows: Mapping[int, Any],
    error: float | None,
) -> Any:
    """Refuse a divergent integral, or under a trace return NaN in place of 1."""
    space, first, factor = own.space, {axis: row[:1] for axis, row in rows.items()}, 1.0
    if space.has_leaves:
        means = [
            first[n] if n in first else moments(UNIT, a, UNIT) for n, a in enumerate(space.axes)
        ]
        contract = partial(against_terms, space=space, coefficients=coefficients)
        factor = convergence(space, dict(limits), means, moments, contract)
    for axis in (axis for axis in rows if len(rows[axis]) > 1):
        parts = (own.contracted(coefficients, first | {axis: row[None]}) for row in rows[axis])
        sizes = list(map(_size, parts))
        factor *= check_tails(
            namespace(*sizes).stack(sizes), 1, _size(own.expanded(coefficients)), error
        )
    return factor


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


def _check_length(whole: Expansion, limits: Limits, error: float | None) -> None:
    """Warn if an even error, over the long stretches that a warp hides, costs half the digits.

    The integral of |f| comes from importance sampling among the points of each axis's rule.
    """
    coefficients, space = whole
    is_warped = not all(side.is_affine for side in space.domain)
    if not (error and is_warped) or space.link or is_traced((coefficients, limits)):
        return
    random, lines, ratios = np.random.default_rng(0), [], np.ones(DRAWS)
    for n, (side, elements) in enumerate(zip(space.domain, space.axes)):
        rule = _rule(side if n in limits else UNIT, elements, limits.get(n, UNIT), False)
        weights = abs(rule.weights[0])
        if len(rule.weights) > 1:  # toward infinity a fit is tighter, so only its centre counts
            weights = rule.weights[0].clip(0, 1 / len(weights))
        if not weights.any():
            return
        weights = weights / weights.sum()
        chances = weights if side.is_affine else (weights + 1 / len(weights)) / 2
        drawn = random.choice(len(weights), DRAWS, p=chances)
        lines.append(rule.points[drawn])
        ratios *= weights[drawn] / chances[drawn]
    values = HostFunction(space, coefficients)(np.stack(lines, axis=1))
    mean = np.mean(ratios * lengths_over(values.T, 1))
    share = error * float(_size(whole)) / (mean or math.inf)
    if share > math.sqrt(error) and share > np.finfo(float).eps ** 0.5:
        warnings.warn(
            f"Over so long an interval the fit's error may add {share:.0e} of the integral of |f|, "
            f"or more. Build with norm='local' or a smaller tol, or pass nearer limits.",
            stacklevel=callers_level(),
        )


def rule_along(space: Space, axis: int, limits: AxisMap) -> IntegralRule:
    return _rule(space.domain[axis], space.axes[axis], limits, bool(space.link))


def _rule(side: AxisMap, elements: Dictionary, limits: Any, is_linked: bool) -> IntegralRule:
    if not is_traced(limits):
        return _fixed_rule(side, elements, limits, is_linked)
    fixed, moving, weights = _traced_rule(side, elements, limits, is_linked)
    return IntegralRule(jnp.concatenate([fixed, moving]), weights, 1.0)  # type: ignore[arg-type]


def _moments(side: AxisMap, elements: Dictionary, limits: Any) -> tuple[Any, float]:
    """The rows of the rule, applied to each element, and the length that they leave out."""
    if is_traced(limits):
        return _traced_moments(side, elements, limits), 1.0
    return moments(side, elements, limits), _fixed_rule(side, elements, limits, False).length


@lru_cache(CACHED_AXES)
def _fixed_rule(
    side: AxisMap, elements: Dictionary, limits: AxisMap, is_linked: bool
) -> IntegralRule:
    return integral_rule(side, limits, *panels_for(elements, is_linked))


def panels_for(elements: Dictionary, is_linked: bool) -> tuple[np.ndarray, Degrees]:
    """The knots between which a sum of the elements, or its exponential, has a known degree."""
    if not is_linked:
        return elements.knots, elements.degrees
    knots = np.union1d(exact_mesh(elements).breaks, np.arange(LINK_PANELS) / LINK_PANELS)
    return knots, lambda mesh: np.full(len(mesh) - 1, LINK_DEGREE)


@lru_cache(CACHED_AXES)
def moments(side: AxisMap, elements: Dictionary, limits: AxisMap) -> Float[np.ndarray, "rows n"]:
    """The same between concrete limits."""
    if primitives := integrated(side, elements):
        return np.diff(primitives.sample(side.to_unit(np.array(limits)).clip(0, 1)), axis=0)
    points, weights, _ = _fixed_rule(side, elements, limits, False)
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


@partial(jax.jit, static_argnums=(0, 1))
def _traced_moments(side: AxisMap, elements: Dictionary, limits: Array) -> Float[Array, "rows n"]:
    if primitives := integrated(side, elements):
        t, _, is_valid = _located(side, limits)
        return jnp.diff(primitives.evaluate(t), axis=0) * jnp.where(is_valid, side.width, np.nan)
    fixed, moving, weights = _traced_rule(side, elements, limits, False)
    values = jax.lax.optimization_barrier(elements.sample(fixed).astype(limits.dtype))
    moved = matmul(weights[:, len(fixed) :], elements.evaluate(moving))
    return matmul(weights[:, : len(fixed)], values) + moved


@lru_cache(CACHED_AXES)
def running_rule(side: AxisMap, elements: Dictionary, is_linked: bool) -> RunningRule:
    return RunningRule.of(side, *panels_for(elements, is_linked))


def _located(side: AxisMap, limits: Float[Array, "2"]) -> tuple[Array, UnitMap, Array]:
    """The limits on the unit interval, and whether they are inside and in order."""
    unit_map = PointFormat(side, limits.dtype, float(np.finfo(limits.dtype).eps), False).unit_map
    unit_map = jax.lax.optimization_barrier(unit_map)
    t, is_defined, _ = locate(limits, unit_map, "nan")
    return t, unit_map, is_defined.all() & (limits[0] <= limits[1])


def _traced_rule(
    side: AxisMap, elements: Dictionary, limits: Float[Array, "2"], is_linked: bool
) -> tuple[np.ndarray, Array, Array]:
    """Points of the unit interval that are fixed and that move, and rows of weights for both."""
    rule, dtype = running_rule(side, elements, is_linked), limits.dtype
    t, unit_map, is_valid = _located(side, limits)
    z = t if side.is_affine else jnp.where(is_valid, limits, rule.edges[0].item())
    for end, (outermost, _) in rule.tails.items():
        z = jnp.where(limits == side[end], outermost, z)
    whole, nodes, parts = rule.up_to(z)
    counted = ((rule.panels < whole[1]) * 1 - (rule.panels < whole[0]) * 1).astype(dtype)
    if side.warp is Warp.WRAP:
        counted += jnp.diff(jnp.round(jax.lax.stop_gradient((limits - side.low) / side.width - t)))
    fixed, rows = [rule.points], 1 + 2 * len(rule.tails)
    weights = [np.eye(rows, 1, dtype=dtype) * (rule.weights.astype(dtype) * counted)[None]]
    for n, (end, (_, tail)) in enumerate(rule.tails.items()):
        own = pad(np.insert(tail.weights, [1] * 2 * n, 0, axis=0), rows) * tail.length
        is_reached = (limits[end] == side[end]) & (limits[1 - end] != side[end])
        fixed.append(tail.points)
        weights.append(jnp.where(is_reached, own.astype(dtype), 0))
    weights.append(np.eye(rows, 1, dtype=dtype) * jnp.concatenate([-parts[0], parts[1]])[None])
    moving = nodes.ravel() if side.is_affine else locate(nodes.ravel(), unit_map, "clamp")[0]
    factor = jnp.where(is_valid, rule.length, np.nan)
    return np.concatenate(fixed), moving, jnp.concatenate(weights, axis=1) * factor


def on_unit_grid(whole: Expansion, lines: Sequence, orders: Orders) -> Array:
    """The values of terms, or a derivative, on a tensor grid of the unit box."""
    coefficients, space = whole

    def sums(own: Orders) -> Array:
        if not any(own):
            plan = TermsFormat(Space(space.frame, unit_domain(space.domain), space.rows), "clamp")
            return on_grid(plan, coefficients, tuple(lines), own)
        pairs = zip(derived(space, own).axes, lines)
        matrices = [axis.evaluate(t) if is_traced(t) else axis.sample(t) for axis, t in pairs]
        return against_terms(matrices, space, coefficients)

    return linked(space.link, sums, coefficients.shape[1:], orders or (0,) * len(lines))
