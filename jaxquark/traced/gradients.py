"""Derivatives of a build in what f closes over: the interpolants of f's tangents on its cells.

Only if a derivative is taken, the tree grows on until it resolves the tangents too. The values
keep their polynomials. If a tangent stays unresolved, or if a jump moves, the derivative is NaN.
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
from jaxquark._util.transforms import (
    directional,
    moved,
    repeat_while,
    tangent_of,
    undefined_if,
    varying_like,
    when_differentiated,
)
from jaxquark.calling.tracing import CACHED_PROGRAMS, Program
from jaxquark.formats.cell_algebra import padded, restricted
from jaxquark.formats.cells import CellData
from jaxquark.formats.partition import DEGREE, Partition
from jaxquark.formats.segments import Segments, reference_edges
from jaxquark.sampling import interpolants
from jaxquark.sampling.interpolants import ByAxis, by_cell
from jaxquark.sampling.sizes import median_points
from jaxquark.traced.build import Built, resolve
from jaxquark.traced.cell_bounds import series
from jaxquark.traced.problem import Capacity, TracedAim, TracedProblem
from jaxquark.traced.trimming import untrimmed

# Tangents are resolved in L2, after an arsinh that sets in at so many times their mean modulus. It
# turns a pole into a logarithm. Below a share of f's own mean, a tangent is not scaled up further.
LINEAR, FAINT = 100, 1e-3
# A tangent is unresolved if its mean error is above the root of the tolerance, within these bounds.
UNRESOLVED = 1e-4, 0.1
WIDE = 2.0**-8  # a narrower cell may lie at a pole, where what trimming changes is large
INTERVALS = 16  # of a cell, among which a jump is looked for
BESIDE = 64  # floats, over which f changes less than it does at a jump

FAULTS = (
    "f has a jump that moves with a parameter. Name its place in breaks.",
    "The derivative of f in a parameter is not resolved, or not finite. Raise max_cells, or name "
    "the place of a pole or a cusp that moves in breaks.",
)

Points = Float[Array, "*m axes"]


class Resolution(NamedTuple):
    """What resolving the tangents has made of a build. Flags are 0 or 1, as floats."""

    data: CellData
    is_defined: Float[Array, "cells nodes"]  # whether the tangents are finite there
    faults: Float[Array, " faults"]
    aim: TracedAim
    reached: Float[Array, ""]  # the tolerance, or the error of a build that has run out of cells


def differentiable(problem: TracedProblem, built: Built, segments: list[Segments]) -> Resolution:
    """The cells with the derivatives of their coefficients. Any breaks are the last arguments."""
    aim, low = jax.lax.stop_gradient(problem.aim), built.partition.low
    plain = Resolution(
        CellData(built.coefficients, built.partition),
        jnp.ones_like(low, shape=(len(low), (DEGREE + 1) ** low.shape[1])),
        jnp.zeros_like(low, shape=len(FAULTS)),
        aim,
        jnp.where(built.is_full, jnp.maximum(built.error, aim.tol), aim.tol),
    )
    update = partial(_resolved, problem.program, problem.capacity)
    found = when_differentiated(update, plain, problem.arguments)
    low, width = _in_use(found.data.partition)
    points = _nodes(low, width)
    safe = points.reshape(-1, low.shape[1])[found.is_defined.argmax()]
    is_defined = found.is_defined[..., None] > 0
    values = _at(problem, jnp.where(is_defined, points, safe[None, None]))
    values = jnp.where(is_defined, values, 0).reshape(len(low), *[DEGREE + 1] * low.shape[1], -1)
    if segments:
        values += _trimmed_slopes(problem, found, values, segments)
    values += undefined_if(jnp.isnan(built.error) | found.faults.any(), problem.arguments)
    tangents = tangent_of(problem.as_outputs(interpolants.interpolate(values, width)))
    return found._replace(data=found.data._replace(coefficients=found.data.coefficients + tangents))


def _trimmed_slopes(
    problem: TracedProblem, found: Resolution, values: Array, segments: list[Segments]
) -> Array:
    """What trimming has changed, at nodes that move with the breaks.

    At a fixed point the cells slide by, which brings in the slope of the trimmed polynomial. With
    this term the slope of the whole interpolant takes its place.
    """
    low, width = _in_use(found.data.partition)
    whole = interpolants.interpolate(jax.lax.stop_gradient(values), width)
    own = found.data.coefficients.reshape(*whole.shape[:-1], -1)
    change = (
        jnp.concatenate([own.real, own.imag], -1) if problem.program.is_complex else own
    ) - whole
    lines = [
        u + tangent_of(own.to_unit(u)) / jax.lax.stop_gradient(own.slopes)[own.number(u)]
        for own, u in zip(segments, interpolants.node_lines(low, width))
    ]
    change = jnp.where(by_cell(width.min(axis=1) >= WIDE, change), change, 0)
    return jnp.moveaxis(series(change, low, width, jnp.stack(lines, axis=1)), 1, -1)


def _resolved(
    program: Program, capacity: Capacity, state: Resolution, arguments: list, directions: list
) -> Resolution:
    def channels(point: tuple, arguments: list) -> Array:
        value = jnp.ravel(program(arguments, *point))
        value = jnp.concatenate([value.real, value.imag]) if program.is_complex else value
        return value.astype(point[0].dtype)

    def tangents(*point: Array) -> Array:
        return directional(partial(channels, point), arguments, directions)

    with jax.numpy_dtype_promotion("standard"):
        own, constants = Program.of(
            lambda _: tangents, [], len(capacity.domain), (arguments, state)
        )
    return _resolver(program, own, capacity)(state, arguments, constants, directions)


@lru_cache(CACHED_PROGRAMS)
def _resolver(program: Program, tangents: Program, capacity: Capacity) -> Callable[..., Resolution]:
    def run(state: Resolution, arguments: list, constants: list, directions: list) -> Resolution:
        state, own = varying_like(state, (arguments, state)), capacity._replace(norm="L2")
        f = TracedProblem(program, arguments, own, state.aim)
        return _with_tangents(
            state, f, TracedProblem(tangents, constants, own, state.aim), directions
        )

    return placed(jax.jit(run))


def _with_tangents(
    state: Resolution, f: TracedProblem, tangents: TracedProblem, directions: list
) -> Resolution:
    """Grow the tree for the tangents, and judge them in L1."""
    aim, axes, eps = state.aim, len(f.capacity.domain), np.finfo(state.reached.dtype).eps
    look = varying_like(jnp.asarray(median_points(axes), eps.dtype), state)
    usual, own = (_finite(abs(_at(problem, look))).mean(axis=0) for problem in (f, tangents))
    usual = jnp.resize(usual, own.shape)
    scale = LINEAR * jnp.maximum(own, FAINT * usual)
    scale, noise = jnp.where(scale > 0, scale, 1), ROUNDINGS * eps * usual

    def compressed(*point: Array) -> Array:
        return jnp.arcsinh(_finite(tangents.program(tangents.arguments, *point).ravel()) / scale)

    own_aim = aim._replace(
        tol=jnp.maximum(aim.tol, UNRESOLVED[0] * (aim.tol == 0)), atol=(noise / scale).max()
    )
    problem = TracedProblem(*Program.of(lambda _: compressed, [], axes, state), f.capacity, own_aim)
    tree = resolve(problem, state.data.partition)
    cells, used = untrimmed(tree)
    rows = state.data.partition.locate(tuple((cells.low + cells.width / 2).T))
    blocks, degrees, diverges = restricted(state.data, rows, cells.low, cells.width)
    data = padded(CellData(blocks, cells._replace(degrees=degrees, diverges=diverges)), used)
    data = data._replace(partition=data.partition._replace(splits=cells.splits))

    share, nodes = jnp.sqrt(state.reached).clip(*UNRESOLVED), tree.nodes()
    roots = jnp.sqrt(nodes.width).prod(axis=1)
    is_resolved = roots @ (nodes.error + nodes.stuck) <= share * roots @ nodes.size + own_aim.atol

    others = [f._replace(arguments=moved(f.arguments, directions, steps)) for steps in (1, 2)]
    step, (low, width) = float(eps) ** 0.5, _in_use(data.partition)
    values = _at(tangents, points := _nodes(low, width))
    is_defined = jnp.isfinite(values).all(axis=2)
    changes = _finite(abs(_at(others[0], points) - _at(f, points))) / step
    lost = jnp.where(is_defined[..., None], 0, changes).mean(axis=1)
    values = _finite(values).reshape(len(low), *[DEGREE + 1] * axes, -1)
    terms = abs(interpolants.interpolate(values, jnp.ones_like(width))).reshape(
        points.shape[:2] + (-1,)
    )
    is_top = (
        np.indices([DEGREE + 1] * axes).max(axis=0).reshape(1, -1, 1) > DEGREE - interpolants.TAIL
    )
    has_moving = [d is not None for d in directions[len(directions) - axes :]]
    is_named = partial(_is_at_a_break, f, has_moving)
    is_pinned = is_named(low, width) | is_named(low + width, width)
    is_pinned &= ~interpolants.can_split(width / BESIDE, _spacings(f, low, width), 1000).all(axis=1)
    volumes = jnp.where(used & ~is_pinned, width.prod(axis=1), 0)[:, None]
    errors = jnp.where(is_top, terms, 0).max(axis=1) + jnp.tile(
        lost, terms.shape[2] // lost.shape[1]
    )
    sizes = (volumes * terms.max(axis=1)).sum(axis=0)
    is_resolved &= jnp.all((volumes * errors).sum(axis=0) <= share * sizes + noise)

    least = jnp.maximum(aim.tol * usual[: lost.shape[1]], aim.atol)
    has_jump = _has_moving_jump(f, others, low, width, least, is_named)
    faults = jnp.maximum(state.faults, jnp.stack([has_jump, ~is_resolved]))
    return state._replace(data=data, is_defined=is_defined.astype(eps.dtype), faults=faults)


def _has_moving_jump(
    f: TracedProblem,
    others: list[TracedProblem],
    low: ByAxis,
    width: ByAxis,
    least: Float[Array, " channels"],
    is_named: Callable[[Points, Points], Array],
) -> Bool[Array, ""]:
    """Find jumps by bisection, and see whether they are gone when the parameters have moved.

    They are looked for across each cell's lower edges, and on its middle lines where f bends most.
    """
    axes, limits = low.shape[1], np.finfo(low.dtype)
    along = np.eye(axes, dtype=low.dtype)[:, None]
    starts = low[None] + width[None] * (1 - along) / np.e
    gaps = BESIDE * _spacings(f, low, width)[None] * along
    scale = jnp.where(least > 0, least, 1)

    def steps(first: Array, second: Array) -> Array:
        return _finite(abs(first - second) / jnp.broadcast_to(scale, first.shape)).max(axis=-1)

    shares = np.linspace(0, 1, INTERVALS + 1, dtype=low.dtype)[:, None, None, None]
    lines = starts[None] + shares * (width[None] * along)[None]
    lines = lines.at[0].add(gaps / BESIDE).at[-1].add(-gaps / BESIDE)
    rises = jnp.diff(_at(f, lines), axis=0)
    bends = steps(rises[1:], rises[:-1])
    at = jnp.concatenate(
        [bends[:1] - bends[1:2], jnp.minimum(bends[1:], bends[:-1]), bends[-1:] - bends[-2:-1]]
    )
    inner = jnp.take_along_axis(
        lines, at.argmax(axis=0)[None, ..., None] + np.arange(2).reshape(2, 1, 1, 1), 0
    )
    ends = jnp.concatenate([inner, jnp.stack([starts - gaps, starts + gaps])], axis=1)
    first = steps(*(values := _at(f, ends.clip(0, 1))))

    def halve(state: tuple) -> tuple:
        ends, values, count = state
        middle = ends.mean(axis=0)
        between = _at(f, middle.clip(0, 1))
        is_lower = (steps(values[0], between) > steps(between, values[1]))[..., None]
        ends, values = (
            jnp.stack([jnp.where(is_lower, old[0], new), jnp.where(is_lower, new, old[1])])
            for old, new in ((ends, middle), (values, between))
        )
        return ends, values, count + 1

    def goes_on(state: tuple) -> Array:
        (lower, upper), values, count = state
        is_open = (upper - lower > 2 * limits.eps * upper).any(axis=-1)
        return jnp.any(is_open & (8 * steps(*values) > first)) & (count < limits.nmant)

    ends, values, _ = repeat_while(goes_on, halve, (ends, values, 0))
    gaps = jnp.concatenate([gaps, gaps])
    outer, height = _at(f, jnp.stack([ends[0] - gaps, ends[1] + gaps]).clip(0, 1)), steps(*values)
    rounding = steps(1000 * limits.eps * values[0], 0 * values[0])
    is_jump = (height > steps(outer, values).sum(axis=0)) & (
        height > jnp.maximum(rounding, least.any())
    )
    is_jump &= (8 * height > first) & ~is_named(ends[0], gaps)
    for other in others:
        is_jump &= 4 * steps(*_at(other, ends.clip(0, 1))) < height
    return is_jump.any()


def _is_at_a_break(
    f: TracedProblem, has_moving: list[bool], points: Points, reach: Points
) -> Array:
    """Whether points are so near to a break that moves. Its motion is then accounted for."""
    found = jnp.zeros_like(points[..., 0], bool)
    for axis, (count, moves) in enumerate(zip(f.capacity.breaks, has_moving)):
        for edge in reference_edges(count)[1:-1].tolist() if moves else ():
            found |= abs(points[..., axis] - edge) <= reach[..., axis]
    return found


def _in_use(partition: Partition) -> tuple[ByAxis, ByAxis]:
    """The lower ends and the widths, with the first cell's in the rows that are not in use."""
    used = partition.degrees[:, :1] >= 0
    low, width = (jnp.where(used, array, array[:1]) for array in partition[:2])
    return low, width


def _nodes(low: ByAxis, width: ByAxis) -> Float[Array, "cells nodes axes"]:
    unit = interpolants.node_points(
        *np.stack([np.zeros((1, low.shape[1])), np.ones((1, low.shape[1]))])
    )
    return low[:, None] + width[:, None] * unit.astype(low.dtype)


def _spacings(problem: TracedProblem, low: ByAxis, width: ByAxis) -> ByAxis:
    return interpolants.spacings(problem.capacity.domain, low, low + width)


def _at(problem: TracedProblem, points: Points) -> Float[Array, "*m channels"]:
    lines = list(points.reshape(-1, points.shape[-1]).T[..., None])
    return problem.sample(lines).reshape(*points.shape[:-1], -1)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
