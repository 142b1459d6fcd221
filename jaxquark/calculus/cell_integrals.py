"""Integrals of Legendre series on cells, with limits that may be traced.

Limits are points t of the unit interval, which on a periodic axis may lie in any period. On an
infinite axis they are z = (x - centre) / length, as t holds few digits of a large x.
"""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import Legendre

from jaxquark._util.arrays import along, einsum, is_traced, matmul
from jaxquark._util.placement import placed
from jaxquark._util.precision import ROUNDINGS
from jaxquark.calculus.divergence import FAINT_TAIL, SLOW, TAIL
from jaxquark.calculus.integrals import as_box, as_limits
from jaxquark.domain.axes import AxisMap, Domain, Warp
from jaxquark.domain.points import locate, read_points
from jaxquark.formats.cells import CellData, CellLayout, CellsFormat
from jaxquark.formats.partition import DEGREE, Partition, legendre_terms
from jaxquark.formats.segments import Segments, on_unit_box, stretches
from jaxquark.poly.quadrature import unit_gauss
from jaxquark.sampling.interpolants import by_cell

# Gauss points that are exact to rounding for a polynomial times dx/dt: over so many e-folds on a
# logarithmic axis, and on a cell that is its own width away from an infinite end.
CURVED_POINTS, E_FOLDS = 18, 6
GRADED_PANELS = [0, *(4.0**n for n in range(-15, 1))]  # their edges, toward an infinite end

Column = Float[Array, " cells"]
Moments = Float[Array, "cells degrees"]

# What the error can explain of the value at an infinite end, and by Markov's inequality of the
# slope. Twice that, as the error is an estimate.
EXPLAINED = 2, 4 * DEGREE**2
PEAK = 5  # about how far max|f| may exceed its largest root mean square on a cell
TAIL_SHARE = 0.1  # of the integral of |f|, that may depend on the value and the slope at an end
AT_A_POLE = (
    "The integral diverges at a pole, or converges too slowly to tell: f must grow more slowly "
    "than 1/x there. Pass limits that leave it out."
)
AT_INFINITY = (
    "The integral diverges, or f decays too slowly toward an infinite end to tell at this "
    "accuracy. Pass finite limits, or build with a smaller tol."
)

Limits = Float[Any, "axes 2"]


class Tail(NamedTuple):
    """What an integral leaves out at an infinite end."""

    end: int  # of the unit interval
    cells: Bool[Array, " cells"]  # that reach the end, if a limit does
    jet: Float[np.ndarray, "2 degrees"]  # the polynomials' values and slopes there, on (0, 1)


def moments(
    side: AxisMap, low: Column, width: Column, limits: Array, is_dyadic: bool = True
) -> tuple[Moments, list[Tail]]:
    """The integrals of the polynomials that are orthonormal on each cell of the unit interval."""
    if side.warp is Warp.ARCTAN:
        (lower, first), (upper, last) = (
            _on_half(side, n, low, width, limits, is_dyadic) for n in (0, 1)
        )
        return lower + upper, first + last

    def between(*limits: Any) -> Moments:
        start, end = (_share((t - low) / width, low + width == 1) for t in limits)
        if side.is_affine:
            return _gauss(start, end, width, DEGREE // 2 + 1, 1, jnp.ones_like) * side.width
        panels = math.ceil(side.line.width / E_FOLDS)
        return _gauss(
            start,
            end,
            width,
            CURVED_POINTS,
            panels,
            lambda u: side.jacobian(low[:, None] + width[:, None] * u),
        )

    if side.warp is not Warp.WRAP:
        return between(*limits), []
    (first, last), (start, end) = jnp.floor(limits), limits - jnp.floor(limits)
    wraps = last > first
    parts = between(start, jnp.where(wraps, 1, end)) + between(0, jnp.where(wraps, end, 0))
    return parts + jnp.maximum(last - first - 1, 0) * between(0, 1), []


def _on_half(
    side: AxisMap, upper: int, low: Column, width: Column, z: Array, is_dyadic: bool
) -> tuple[Moments, list[Tail]]:
    """The part on one half of an infinite axis, in the distance s from that half's end.

    At an infinite end dx/ds grows like 1/s². So in the last cell a polynomial is split into its
    value and slope at the end, which have closed forms, and s² times a remainder. Up to an infinite
    limit only the remainder counts: that is Hadamard's finite part.
    """
    sign, angle, length = 2 * upper - 1, side.line.width, side.units[1]
    is_infinite, near = math.isinf(side[upper]), 1 - (low + width) if upper else low
    s = (jnp.arctan2(jnp.ones_like(z), sign * z) if is_infinite else jnp.arctan(-sign * z)) / angle
    s -= jax.lax.stop_gradient(jnp.maximum(s - 0.5, 0))
    middle = math.isinf(side.high) - math.isinf(side.low)
    s = jnp.where((z >= middle) == bool(upper), s, 0.5)[::-sign]
    start, end = (
        jnp.where(near < 0.5, _share((t - near) / width, near + width >= 0.5), 0) for t in s
    )
    is_last = (near == 0)[:, None] & is_infinite

    def jacobian(u: Array) -> Array:
        """Times u² in the last cell."""
        s = near[:, None] + width[:, None] * u
        if not is_infinite:
            return length * angle / jnp.cos(angle * s) ** 2
        divisor = jnp.where(is_last, width[:, None], s) * jnp.sinc(angle / math.pi * s)
        return length / angle / divisor**2

    edges = [start, end]
    if is_infinite and not is_dyadic:  # a cell may be far wider than its distance from the end
        edges = [start + (end - start) * share for share in GRADED_PANELS]
    rule = jax.vmap(lambda first, last: _gauss(first, last, width, CURVED_POINTS, 1, jacobian))
    found = rule(jnp.stack(edges[:-1]), jnp.stack(edges[1:])).sum(axis=0)
    mirror = ((-sign) ** np.arange(DEGREE + 1)).astype(low.dtype)[None]
    if not is_infinite:
        return found * mirror, []
    jet, remainders = (array.astype(low.dtype) for array in _split_at_zero())
    is_bounded = is_last[:, 0] & (start > 0)
    y = angle * width[None] * jnp.where(is_bounded[None], jnp.stack([start, end]), 0.5)
    primitives = [-1 / jnp.tan(y), (jnp.log(jnp.sin(y)) - y / jnp.tan(y)) / (angle * width[None])]
    ends = (
        jnp.stack([p[1] - p[0] for p in primitives], axis=1) * (length / jnp.sqrt(width))[:, None]
    )
    last = matmul(found, remainders) + matmul(jnp.where(is_bounded[:, None], ends, 0), jet)
    tail = Tail(upper, is_last[:, 0] & (start == 0) & (end > 0), jet * mirror)
    return jnp.where(is_last, last, found) * mirror, [tail]


@cache
def _split_at_zero() -> tuple[Float[np.ndarray, "2 degrees"], Float[np.ndarray, "degrees degrees"]]:
    """With p(u) = a + bu + u²q(u) for each polynomial: rows a and b, and columns of q's terms."""
    scales, u = np.sqrt(2 * np.arange(DEGREE + 1) + 1), Legendre.identity(domain=(0, 1))
    jet, remainders = np.zeros((2, DEGREE + 1)), np.zeros((DEGREE + 1, DEGREE + 1))
    for n, scale in enumerate(scales):
        jet[:, n] = (-1) ** n * scale * np.array([1, -n * (n + 1)])
        terms = (Legendre.basis(n, domain=(0, 1)) // u**2).coef
        remainders[: len(terms), n] = scale * terms / scales[: len(terms)]
    return jet, remainders


def _gauss(
    start: Column,
    end: Column,
    width: Column,
    count: int,
    panels: int,
    weight: Callable[[Array], Array],
) -> Moments:
    """A composite rule between two points of each cell, which are in the cell's own coordinate."""
    points, weights = unit_gauss(count)
    points = ((np.arange(panels)[:, None] + points) / panels).reshape(1, -1).astype(width.dtype)
    weights = np.tile(weights / panels, (1, panels)).astype(width.dtype)
    u = start[:, None] + (end - start)[:, None] * points
    factors = ((end - start) * jnp.sqrt(width))[:, None] * weights * weight(u)
    return einsum("ncq,cq->cn", jnp.stack(legendre_terms(u, DEGREE + 1)), factors)


def _share(u: Array, is_last: Array) -> Array:
    """u clipped to [0, 1], with a slope in exactly one of two cells that share an edge."""
    return jnp.where((u >= 0) & ((u < 1) | (is_last & (u == 1))), u, (u > 0).astype(u.dtype))


@placed
def integrate_cells(plan: CellsFormat, data: CellData, layout: CellLayout, box: Any) -> Array:
    """The integral over a user's box. The build's `error` and `floor` help to tell divergence."""
    integrate = partial(_integral, plan, data, layout.error, layout.floor)
    if is_traced(box):
        limits, factor = _traced_limits(box, plan.domain)
        return integrate(limits)[0] * factor
    integral, faults = integrate(_limits(box, plan.domain).astype(data.partition.low.dtype))
    if not is_traced(faults):
        for fault, message in zip(jax.device_get(faults), (AT_A_POLE, AT_INFINITY)):
            if fault:
                raise ValueError(message)
    return integral


def _limits(box: Any, domain: Domain) -> Limits:
    """Checked limits, in the form that `moments` takes."""
    rows = []
    for side, x in zip(domain, np.array(as_box(box, domain))):
        t = side.to_unit(x)
        forms = {Warp.WRAP: t - np.floor(t[0]), Warp.ARCTAN: (x - side.units[0]) / side.units[1]}
        rows.append(forms.get(side.warp, t.clip(0, 1)))
    return np.array(rows)


def _traced_limits(box: Any, domain: Domain) -> tuple[Limits, Array]:
    """The same, and a factor that is NaN if they are outside the domain or reversed."""
    limits, rows, are_valid = as_limits(box, domain), [], []
    for side, given, point_format in zip(domain, *read_points(domain, tuple(limits))):
        t, defined, _ = locate(x := jnp.asarray(given), point_format.unit_map, "nan")
        if side.warp is Warp.WRAP:
            t += jnp.round(jax.lax.stop_gradient(side.to_unit(x) - t))
        rows.append((x - side.units[0]) / side.units[1] if side.warp is Warp.ARCTAN else t)
        are_valid.append(defined.all() & (rows[-1][0] <= rows[-1][1]))
    return jnp.stack(rows), jnp.where(reduce(jnp.logical_and, are_valid), 1, np.nan)


@partial(jax.jit, static_argnums=0)
def _integral(
    plan: CellsFormat, data: CellData, error: Any, floor: Any, box: Limits
) -> tuple[Array, list[Array | None]]:
    """The integral, and whether it diverges at a pole and toward infinity, where it can."""
    blocks, partition = data.coefficients, jax.lax.stop_gradient(data.partition)
    used, is_valid = partition.degrees[:, :1] >= 0, partition.is_intact
    if data.breaks is not None:
        moved = on_unit_box(segments := Segments.all(plan.domain, data.breaks), partition)
        factors = stretches(segments, partition.low) * jnp.sqrt(partition.width / moved.width).prod(
            1
        )
        blocks, partition = blocks * by_cell(factors, blocks), moved
    rule = partial(moments, is_dyadic=data.breaks is None)
    found, tails = zip(*map(rule, plan.domain, partition.low.T, partition.width.T, box))
    found, at_a_pole, at_infinity = tuple(jnp.where(used, own, 0) for own in found), None, None
    if plan.norm.has_floor:
        at_a_pole = reduce(jnp.logical_and, map(_counts, found), partition.diverges != 0).any()
        is_valid &= ~at_a_pole
    if any(tails):
        known = jax.lax.stop_gradient((partition, blocks, error, floor, found))
        at_infinity = _diverges(plan, *known, tails)
        is_valid &= ~at_infinity
    for own in found:
        blocks = einsum("cn,cn...->c...", own.astype(blocks.dtype), blocks)
    return blocks.sum(axis=0) * jnp.where(is_valid, 1, np.nan), [at_a_pole, at_infinity]


def _counts(found: Moments) -> Bool[Array, " cells"]:
    """Which cells reach between the limits."""
    return (found != 0).any(axis=1)


def _diverges(
    plan: CellsFormat,
    partition: Partition,
    blocks: Array,
    error: Any,
    floor: Any,
    found: tuple[Moments, ...],
    tails: tuple[list[Tail], ...],
) -> Bool[Array, ""]:
    """Whether the value or the slope at an infinite limit is too large to leave out.

    That is so if the error cannot explain it, as for 1/x. But 1/√x has a last cell so small that
    the error does. It shows by how much these two would add over a length like that cell's. In the
    local norm even a faint tail has correct digits, so there that is compared with the tail itself,
    by the rule of `divergence.py`.
    """
    low, width, used = partition.low, partition.width, partition.degrees[:, 0] >= 0
    blocks = blocks.reshape(len(blocks), *plan.block, -1)
    top = abs(blocks).max(axis=tuple(range(blocks.ndim - plan.norm.is_by_output)), keepdims=True)
    top = jnp.where(top > 0, top, 1)
    factors = jax.lax.rsqrt(width).prod(axis=1).reshape(-1, *[1] * (blocks.ndim - 1))
    blocks = blocks / top.astype(blocks.dtype) * factors.astype(blocks.dtype)

    def mean_sizes(terms: Array) -> Float[Array, "cells groups"]:
        """Root mean squares: of each output if the norm judges each, and else of all together."""
        return jnp.linalg.norm(terms.reshape(len(terms), -1, top.shape[-1]), axis=1)

    sizes = mean_sizes(blocks)
    error = jnp.asarray(np.inf if error is None else error, width.dtype)
    error += ROUNDINGS * jnp.finfo(width.dtype).eps
    lengths = list(map(_extents, plan.domain, low.T, width.T))
    extents = reduce(jnp.multiply, lengths)[:, None]
    total, verdicts = jnp.sum(extents * sizes, axis=0, where=used[:, None]), []

    def local_bounds(axis: int, tail: Tail, counts: Array) -> tuple[Array, Array]:
        """The error in that tail, and the most that its last cells may add."""
        least, own = jnp.asarray(floor, width.dtype).ravel() / top.ravel(), width[:, axis]
        is_far = used & (abs(low[:, axis] + own / 2 - tail.end) - own / 2 < TAIL[1])
        noise = error * jnp.maximum(least, PEAK * sizes.max(0, where=is_far[:, None], initial=0))
        rows = _on_shell(plan.domain[axis], tail.end, low[:, axis], own).astype(blocks.dtype)
        shell = mean_sizes(einsum("cn,cn...->c...", rows, jnp.moveaxis(blocks, axis + 1, 1)))
        shell = jnp.sum(shell * extents / lengths[axis][:, None], axis=0, where=counts[:, None])
        # Below the floor, a last cell as wide as the shell may have any slope that it explains.
        extent = jnp.sum(extents[:, 0] * own / TAIL[1], where=tail.cells & counts)
        faint = jnp.maximum(FAINT_TAIL * total, EXPLAINED[1] * error * least * extent)
        return noise, jnp.minimum(jnp.maximum(SLOW * shell, faint), TAIL_SHARE * total)

    for axis, own in enumerate(tails):
        others = [_counts(m) for n, m in enumerate(found) if n != axis]
        counts = reduce(jnp.logical_and, others, used)
        for tail in own:
            jet = jnp.moveaxis(along(tail.jet, blocks, axis + 1), axis + 1, 0)
            is_last = (counts & tail.cells)[:, None]
            value, slope = (jnp.where(is_last, mean_sizes(part), 0) for part in jet)
            noise, most = error * PEAK * sizes.max(axis=0), TAIL_SHARE * total
            if floor is not None:
                noise, most = local_bounds(axis, tail, counts)
            verdicts += [part > n * noise[None] for part, n in zip((value, slope), EXPLAINED)]
            verdicts.append((extents * (value + slope)).sum(axis=0) > most)
    return jnp.stack([verdict.any() for verdict in verdicts]).any()


def _on_shell(side: AxisMap, end: int, low: Array, width: Array) -> Moments:
    """Over the shell before an infinite end, for the polynomials of (0, 1), in `_extents`' unit."""
    z = (side.point(np.sort(abs(end - TAIL))) - side.units[0]) / side.units[1]
    found = moments(side, low, width, jnp.asarray(z, low.dtype))[0]
    return found * jnp.sqrt(width)[:, None] / side.jacobian(np.float64(0.5)).item()


def _extents(side: AxisMap, low: Array, width: Array) -> Array:
    """About the length of each cell in x, over that of the middle. It is finite at an end too."""
    return width * side.jacobian(low + width / 2) / side.jacobian(np.float64(0.5)).item()
