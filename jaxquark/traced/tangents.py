"""The work of a build that only a derivative needs: resolving the tangents of f.

The tree grows on until it resolves them too, and the values keep their polynomials. If a tangent
stays unresolved, or if a jump moves, the derivative is to be NaN.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquark._util.placement import placed
from jaxquark._util.precision import ROUNDINGS
from jaxquark._util.transforms import directional, moved, varying_like
from jaxquark.calling.tracing import CACHED_PROGRAMS, Program
from jaxquark.domain.axes import AT_A_POLE
from jaxquark.domain.norm import L2
from jaxquark.formats.cell_algebra import padded, restricted
from jaxquark.formats.cells import CellData
from jaxquark.formats.partition import DEGREE, Partition
from jaxquark.formats.segments import reference_edges
from jaxquark.sampling import interpolants
from jaxquark.sampling.interpolants import TAIL, ByAxis
from jaxquark.sampling.sizes import median_points
from jaxquark.traced.build import Built, resolve
from jaxquark.traced.moving_jumps import finite, has_moving_jump
from jaxquark.traced.problem import Capacity, TracedAim, TracedProblem
from jaxquark.traced.trimming import untrimmed

# Tangents are resolved in L2, after an arsinh that sets in at so many times their mean modulus. It
# turns a pole into a logarithm. Below a share of f's own mean, a tangent is not scaled up further.
LINEAR, FAINT = 100, 1e-3
# A tangent is unresolved if its mean error is above the root of the tolerance, within these bounds.
UNRESOLVED = 1e-4, 0.1

FAULTS = (
    "f has a jump that moves with a parameter. Name its place in breaks.",
    "The derivative of f in a parameter is not resolved, or not finite. Raise max_cells, or name "
    "the place of a pole or a cusp that moves in breaks.",
)


class Resolution(NamedTuple):
    """What resolving the tangents has made of a build. Flags are 0 or 1, as floats."""

    data: CellData
    is_defined: Float[Array, "cells nodes"]  # whether the tangents are finite there
    faults: Float[Array, " faults"]
    aim: TracedAim
    share: Float[Array, ""]  # the mean relative error that a tangent may have

    @classmethod
    def of(cls, built: Built, aim: TracedAim) -> "Resolution":
        """Before any tangent. A build that has run out of cells asks no more of them than of f."""
        low, reached = built.partition.low, jnp.maximum(aim.tol, built.is_full * built.error)
        return cls(
            CellData(built.coefficients, built.partition),
            jnp.ones_like(low, shape=(len(low), (DEGREE + 1) ** low.shape[1])),
            jnp.zeros_like(low, shape=len(FAULTS)),
            aim,
            jnp.sqrt(reached).clip(*UNRESOLVED),
        )


def with_tangents(
    program: Program, capacity: Capacity, state: Resolution, arguments: list, directions: list
) -> Resolution:
    """For those of f's real channels, in some directions of its arguments."""

    def channels(point: tuple, arguments: list) -> Array:
        value = jnp.ravel(program(arguments, *point))
        value = jnp.concatenate([value.real, value.imag]) if program.is_complex else value
        return value.astype(point[0].dtype)

    def tangents(*point: Array) -> Array:
        return directional(partial(channels, point), arguments, directions)

    own, constants = Program.of(lambda _: tangents, [], len(capacity.domain), (arguments, state))
    return _kernel(program, own, capacity)(state, arguments, constants, directions)


@lru_cache(CACHED_PROGRAMS)
def _kernel(program: Program, tangents: Program, capacity: Capacity) -> Callable[..., Resolution]:
    def run(state: Resolution, arguments: list, constants: list, directions: list) -> Resolution:
        state = varying_like(state, (arguments, state))
        f = TracedProblem(
            program, arguments, capacity._replace(norm=L2, warm_resolution=0), state.aim
        )
        return _resolved(state, f, f._replace(program=tangents, arguments=constants), directions)

    return placed(jax.jit(run))


def _resolved(
    state: Resolution, f: TracedProblem, tangents: TracedProblem, directions: list
) -> Resolution:
    axes, eps = len(f.capacity.domain), np.finfo(state.share.dtype).eps
    look = varying_like(jnp.asarray(median_points(axes), eps.dtype), state)
    usual, own = (finite(abs(problem.at_points(look))).mean(axis=0) for problem in (f, tangents))
    of_f = jnp.resize(usual, own.shape)
    noise = ROUNDINGS * eps * of_f
    data, is_resolved = _grown(state, tangents, LINEAR * jnp.maximum(own, FAINT * of_f), noise)

    # At a break that moves, the parts of a tangent may each be singular, and yet cancel.
    is_named = partial(_is_at_a_break, f.capacity, directions[len(directions) - axes :])
    others = [f._replace(arguments=moved(f.arguments, directions, steps)) for steps in (1, 2)]
    low, width = in_use(data.partition)
    spacing = interpolants.spacings(f.capacity.domain, low, low + width)
    is_pinned = is_named(low + width / 2, AT_A_POLE * spacing)
    volumes = jnp.where((data.partition.degrees[:, 0] >= 0) & ~is_pinned, width.prod(axis=1), 0)

    values = tangents.at_points(points := nodes_of(low, width))
    is_defined = jnp.isfinite(values).all(axis=2)
    quotients = finite(abs(others[0].at_points(points) - f.at_points(points))) / eps**0.5
    left_out = jnp.where(is_defined[..., None], 0, quotients).mean(axis=1)
    sizes, tails = _sizes_and_tails(finite(values), axes)
    errors = tails + jnp.tile(left_out, len(noise) // len(usual))
    errors, sizes = ((volumes[:, None] * each).sum(axis=0) for each in (errors, sizes))
    is_resolved &= jnp.all(errors <= state.share * sizes + noise)

    least = jnp.maximum(state.aim.tol * usual, state.aim.atol)
    faults = jnp.stack([has_moving_jump(f, others, low, width, least, is_named), ~is_resolved])
    return state._replace(
        data=data, is_defined=is_defined.astype(eps.dtype), faults=jnp.maximum(state.faults, faults)
    )


def _grown(
    state: Resolution, tangents: TracedProblem, scale: Array, noise: Array
) -> tuple[CellData, Bool[Array, ""]]:
    """The same function on cells that resolve the tangents, and whether they do so in the mean."""
    scale, axes = jnp.where(scale > 0, scale, 1), len(tangents.capacity.domain)

    def compressed(*point: Array) -> Array:
        return jnp.arcsinh(finite(tangents.program(tangents.arguments, *point).ravel()) / scale)

    tol = jnp.where(state.aim.tol > 0, state.aim.tol, state.share**2)
    aim = state.aim._replace(tol=tol, atol=(noise / scale).max())
    program, arguments = Program.of(lambda _: compressed, [], axes, state)
    tree, _ = resolve(
        TracedProblem(program, arguments, tangents.capacity, aim), state.data.partition
    )

    cells, used = untrimmed(tree)
    rows = state.data.partition.locate(tuple((cells.low + cells.width / 2).T))
    blocks, degrees, diverges = restricted(state.data, rows, cells.low, cells.width)
    data = padded(CellData(blocks, cells._replace(degrees=degrees, diverges=diverges)), used)
    nodes = tree.nodes()
    excess = jnp.sqrt(nodes.width).prod(axis=1) * (
        nodes.error + nodes.stuck - state.share * nodes.size
    )
    return data, excess.sum() <= aim.atol


def _sizes_and_tails(values: Float[Array, "cells nodes channels"], axes: int) -> list[Array]:
    """The largest coefficient of each cell's interpolant, and that of its top degrees."""
    blocks = values.reshape(len(values), *[DEGREE + 1] * axes, -1)
    terms = interpolants.interpolate(blocks, jnp.ones_like(values, shape=(len(values), axes)))
    is_top = np.indices([DEGREE + 1] * axes).max(axis=0).reshape(1, -1, 1) > DEGREE - TAIL
    return [
        jnp.where(counts, abs(terms).reshape(values.shape), 0).max(axis=1)
        for counts in (True, is_top)
    ]


def _is_at_a_break(capacity: Capacity, directions: list, points: Array, reach: Array) -> Array:
    """Whether points are so near to a break that has a direction to move in."""
    found = jnp.zeros_like(points[..., 0], bool)
    for axis, (count, direction) in enumerate(zip(capacity.breaks, directions)):
        for edge in reference_edges(count)[1:-1].tolist() if direction is not None else ():
            found |= abs(points[..., axis] - edge) <= reach[..., axis]
    return found


def in_use(partition: Partition) -> tuple[ByAxis, ByAxis]:
    """The lower ends and the widths, with the first cell's in the rows that are not in use."""
    used = partition.degrees[:, :1] >= 0
    low, width = (jnp.where(used, array, array[:1]) for array in partition[:2])
    return low, width


def nodes_of(low: ByAxis, width: ByAxis) -> Float[Array, "cells nodes axes"]:
    corner = np.zeros((1, low.shape[1]))
    unit = interpolants.node_points(corner, corner + 1).astype(low.dtype)
    return low[:, None] + width[:, None] * unit
