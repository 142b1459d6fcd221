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
from jaxquark.formats.cell_moments import Moments, Tail, moments
from jaxquark.formats.cells import DEGREE, CellsPlan, Partition
from jaxquark.formats.integrals import as_box
from jaxquark.formats.points import locate, read_points

# What the error can explain of the value at an infinite end, and by Markov's inequality of the
# slope. Twice that, as the error is an estimate.
EXPLAINED = 2, 4 * DEGREE**2
PEAK = 5  # about how far max|f| may exceed its largest root mean square on a cell
ROUNDINGS = 16  # of the values, which count as error
TAIL_SHARE = 0.1  # of the integral of |f|, that may depend on the value and the slope at an end

Limits = Float[Any, "axes 2"]


@placed
def integrate_cells(
    plan: CellsPlan,
    partition: Partition,
    coefficients: Inexact[Array, "cells ..."],
    error: Any,
    box: Any,
) -> Array:
    """The integral over a user's box. `error` is the build's, and helps to tell divergence."""
    if is_traced(box):
        limits, factor = _traced_limits(box, plan.domain)
        return _integral(plan, partition, coefficients, error, limits)[0] * factor
    limits = _limits(box, plan.domain).astype(partition.low.dtype)
    integral, diverges = _integral(plan, partition, coefficients, error, limits)
    if diverges is not None and not is_traced(diverges) and jax.device_get(diverges):
        raise ValueError(
            "The integral diverges, or f decays too slowly toward an infinite end to tell at this "
            "accuracy. Pass finite limits, or build with a smaller tol."
        )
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
    limits, rows, are_valid = jnp.atleast_2d(jnp.asarray(box)), [], []
    if limits.shape != (len(domain), 2):
        raise ValueError(f"The limits must be a pair (low, high) for each axis; got {box!r}.")
    for side, given, reading in zip(domain, *read_points(domain, tuple(limits))):
        t, defined, _ = locate(x := jnp.asarray(given), reading.ruler, "nan")
        if side.warp is Warp.WRAP:
            t += jnp.round(jax.lax.stop_gradient(side.to_unit(x) - t))
        rows.append((x - side.units[0]) / side.units[1] if side.warp is Warp.ARCTAN else t)
        are_valid.append(defined.all() & (rows[-1][0] <= rows[-1][1]))
    return jnp.stack(rows), jnp.where(reduce(jnp.logical_and, are_valid), 1, np.nan)


@partial(jax.jit, static_argnums=0)
def _integral(
    plan: CellsPlan, partition: Partition, blocks: Array, error: Any, box: Limits
) -> tuple[Array, Array | None]:
    """The integral, and whether it diverges if an axis is infinite."""
    partition, used = jax.lax.stop_gradient(partition), partition.degrees[:, :1] >= 0
    found, tails = zip(*map(moments, plan.domain, partition.low.T, partition.width.T, box))
    found = tuple(jnp.where(used, own, 0) for own in found)
    is_valid, diverges = partition.is_intact, None
    if any(tails):
        diverges = _diverges(plan, partition, *jax.lax.stop_gradient((blocks, error, found)), tails)
        is_valid &= ~diverges
    for own in found:
        blocks = einsum("cn,cn...->c...", own.astype(blocks.dtype), blocks)
    return blocks.sum(axis=0) * jnp.where(is_valid, 1, np.nan), diverges


def _diverges(
    plan: CellsPlan,
    partition: Partition,
    blocks: Array,
    error: Any,
    found: tuple[Moments, ...],
    tails: tuple[list[Tail], ...],
) -> Bool[Array, ""]:
    """Whether the value or the slope at an infinite limit is too large to leave out.

    That is so if the error cannot explain it, as for 1/x. But 1/√x has a last cell so small that
    the error does. It shows by how much these two would add over a length like that cell's.
    """
    width, used = partition.width, partition.degrees[:, 0] >= 0
    blocks = blocks.reshape(len(blocks), *plan.block, -1)
    top = abs(blocks).max(axis=tuple(range(blocks.ndim - (plan.norm == "relative"))), keepdims=True)
    factors = jax.lax.rsqrt(width).prod(axis=1).reshape(-1, *[1] * (blocks.ndim - 1))
    blocks = blocks / jnp.where(top > 0, top, 1).astype(blocks.dtype) * factors.astype(blocks.dtype)

    def mean_sizes(terms: Array) -> Float[Array, "cells groups"]:
        """Root mean squares: of each output in the relative norm, and else of all together."""
        return jnp.linalg.norm(terms.reshape(len(terms), -1, top.shape[-1]), axis=1)

    sizes = mean_sizes(blocks)
    error = jnp.asarray(np.inf if error is None else error, width.dtype)
    noise = (
        (error + ROUNDINGS * jnp.finfo(width.dtype).eps) * PEAK * sizes.max(axis=0, keepdims=True)
    )
    extents = reduce(jnp.multiply, map(_extents, plan.domain, partition.low.T, width.T))[:, None]
    total, verdicts = jnp.sum(extents * sizes, axis=0, where=used[:, None]), []
    for axis, own in enumerate(tails):
        others = [(m != 0).any(axis=1) for n, m in enumerate(found) if n != axis]
        for tail in own:
            counts = reduce(jnp.logical_and, others, tail.cells & used)[:, None]
            jet = jnp.moveaxis(along(tail.jet, blocks, axis + 1), axis + 1, 0)
            value, slope = (jnp.where(counts, mean_sizes(part), 0) for part in jet)
            verdicts += [part > n * noise for part, n in zip((value, slope), EXPLAINED)]
            verdicts.append((extents * (value + slope)).sum(axis=0) > TAIL_SHARE * total)
    return jnp.stack([verdict.any() for verdict in verdicts]).any()


def _extents(side: AxisMap, low: Array, width: Array) -> Array:
    """About the length of each cell in x, over that of the middle. It is finite at an end too."""
    return width * side.jacobian(low + width / 2) / side.jacobian(np.float64(0.5)).item()
