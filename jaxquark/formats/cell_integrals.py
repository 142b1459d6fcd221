"""Integrals of Legendre series on cells, with limits that may be traced."""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxquark._util.arrays import along, einsum, is_traced
from jaxquark._util.placement import placed
from jaxquark.axis.map import AxisMap, Domain, Warp
from jaxquark.formats.cell_format import CellsFormat
from jaxquark.formats.cell_moments import Moments, Tail, moments
from jaxquark.formats.cells import BY_OUTPUT, DEGREE, Partition
from jaxquark.formats.divergence import FAINT_TAIL, SLOW, TAIL
from jaxquark.formats.integrals import as_box, as_limits
from jaxquark.formats.points import locate, read_points

# What the error can explain of the value at an infinite end, and by Markov's inequality of the
# slope. Twice that, as the error is an estimate.
EXPLAINED = 2, 4 * DEGREE**2
PEAK = 5  # about how far max|f| may exceed its largest root mean square on a cell
ROUNDINGS = 16  # of the values, which count as error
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


@placed
def integrate_cells(
    plan: CellsFormat,
    partition: Partition,
    coefficients: Inexact[Array, "cells ..."],
    error: Any,
    floor: Any,
    box: Any,
) -> Array:
    """The integral over a user's box. The build's `error` and `floor` help to tell divergence."""
    if is_traced(box):
        limits, factor = _traced_limits(box, plan.domain)
        return _integral(plan, partition, coefficients, error, floor, limits)[0] * factor
    limits = _limits(box, plan.domain).astype(partition.low.dtype)
    integral, faults = _integral(plan, partition, coefficients, error, floor, limits)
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
    for side, given, reading in zip(domain, *read_points(domain, tuple(limits))):
        t, defined, _ = locate(x := jnp.asarray(given), reading.ruler, "nan")
        if side.warp is Warp.WRAP:
            t += jnp.round(jax.lax.stop_gradient(side.to_unit(x) - t))
        rows.append((x - side.units[0]) / side.units[1] if side.warp is Warp.ARCTAN else t)
        are_valid.append(defined.all() & (rows[-1][0] <= rows[-1][1]))
    return jnp.stack(rows), jnp.where(reduce(jnp.logical_and, are_valid), 1, np.nan)


@partial(jax.jit, static_argnums=0)
def _integral(
    plan: CellsFormat, partition: Partition, blocks: Array, error: Any, floor: Any, box: Limits
) -> tuple[Array, list[Array | None]]:
    """The integral, and whether it diverges at a pole and toward infinity, where it can."""
    partition, used = jax.lax.stop_gradient(partition), partition.degrees[:, :1] >= 0
    found, tails = zip(*map(moments, plan.domain, partition.low.T, partition.width.T, box))
    found = tuple(jnp.where(used, own, 0) for own in found)
    is_valid, at_a_pole, at_infinity = partition.is_intact, None, None
    if plan.norm == "local":
        at_a_pole = reduce(jnp.logical_and, map(_counts, found), partition.diverges != 0).any()
        is_valid &= ~at_a_pole
    if any(tails):
        known = jax.lax.stop_gradient((blocks, error, floor, found))
        at_infinity = _diverges(plan, partition, *known, tails)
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
    top = abs(blocks).max(axis=tuple(range(blocks.ndim - (plan.norm in BY_OUTPUT))), keepdims=True)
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
