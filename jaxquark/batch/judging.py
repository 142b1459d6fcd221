"""The kernels that fit members on an overlay, and judge them in a pointwise norm.

They run in float64, and are written for one member unless they say otherwise. Sizes and errors
have a column for each output, or in the maximum norm one for their length.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxquark._util.arrays import einsum, lengths
from jaxquark._util.transforms import most, repeat_while
from jaxquark.calling.tracing import Values, sample
from jaxquark.domain.axes import Domain
from jaxquark.domain.norm import LOCAL, MAX, Norm
from jaxquark.formats.interpolation import SAMPLES
from jaxquark.formats.partition import DEGREE
from jaxquark.formats.synthesis import Entries, Shapes, in_basis
from jaxquark.frame import hats
from jaxquark.pointwise import joining
from jaxquark.pointwise.assembly import PEAK, USED, excused
from jaxquark.pointwise.bisection import ESTIMATED, SINGULAR, noise_of
from jaxquark.pointwise.cell_samples import FullGrids
from jaxquark.pointwise.estimates import Estimates, estimates
from jaxquark.pointwise.evidence import HIDDEN
from jaxquark.sampling.pattern_search import DISTANCES, extrapolated
from jaxquark.sampling.sizes import ByBlock, ByOutput, Extremes, LocalSize, SizeBounds, heap_of
from jaxquark.traced.worst_points import REACH

GAPS = {1: 64, 2: 24}  # of a grid along each axis; on fewer, the waves of the error hide a tip
# A search ends at a fourth difference below this share of the error that is allowed or found. The
# tip of |x|^p lies up to 1/p of those beyond the points.
FLAT = 1 / 200
STEPS = 20  # which take a grid to the spacing of floats

Lines = Float[Array, "axes m"]

NOISY = 4  # times its rounding: the least error that a leaf is expected to reach
MISSED = 8  # leaves that are searched, for the size of the miss, if a member misses anyway
FLUSHED = 10  # times the least normal number: what a value may lose where smaller ones become 0

ByLeaf = Float[Any, "leaves columns"]
GridSets = tuple[tuple[Float[Any, "2 grids m"], ...], ...]


class Probe(NamedTuple):
    """A leaf, the sum of the terms on it, and the error that this may have."""

    block: Inexact[Array, "*shapes outputs"]
    low: Float[Array, " axes"]
    width: Float[Array, " axes"]
    inside: Float[Array, "axes 2"]
    inward: Int[Array, " axes"]
    allowed: ByOutput


def largest_miss(g: Callable[..., Any], domain: Domain, probe: Probe, norm: Norm) -> ByOutput:
    """On ever smaller grids around the sharpest point, and at an end that they cannot reach."""
    (powers,) = in_basis(hats.to_powers(len(probe.block)), probe.block[None])
    low, width, inward = probe.low[:, None], probe.width[:, None], probe.inward[:, None]
    axes, gaps = len(domain), GAPS[len(domain)]

    def grid(window: Float[Array, "axes 2"]) -> Lines:
        return window[:, :1] + jnp.diff(window) * np.linspace(0, 1, gaps + 1)[None]

    def values_at(t: Lines) -> Array:
        return sample(g, tuple(side.point(s)[None] for side, s in zip(domain, t)))

    def residual(t: Lines, values: Array) -> Inexact[Array, "*m outputs"]:
        fit = powers
        for u in 2 * (t - low) / width - 1:
            fit = jnp.polyval(fit[::-1, ..., None], u.reshape(*[1] * (fit.ndim - 1), -1))
        return jnp.moveaxis(fit - values.reshape(fit.shape), 0, -1)

    def moduli(misses: Array) -> Float[Array, "points columns"]:
        """An isolated point at which g is not finite tells nothing."""
        misses = jnp.where(jnp.isfinite(misses), misses, 0)
        return norm.lengths(misses.reshape(-1, misses.shape[-1]))

    def step(state: tuple) -> tuple:
        count, window, found, _ = state
        misses = residual(t := grid(window), values_at(t))
        found = jnp.maximum(found, moduli(misses).max(axis=0))
        sharp = sum(moduli(_fourth_differences(misses, axis)) for axis in range(axes))
        sharp = (sharp / jnp.maximum(probe.allowed, found)[None]).max(axis=1)
        best = jnp.stack(jnp.unravel_index(sharp.argmax(), misses.shape[:-1]))
        around = best.clip(2, gaps - 2)[:, None] + np.array([[-REACH, REACH]])
        around = jnp.where(around < 2, 0, jnp.where(around > gaps - 2, gaps, around))
        return count + 1, jnp.take_along_axis(t, around, 1), found, sharp.max()

    def at_end(_: Array, found: ByOutput) -> ByOutput:
        t = jnp.select([inward > 0, inward < 0], [low, low + width], grid(probe.inside))
        margins = inward * np.c_[[side.margin for side in domain]]
        limits = extrapolated(*jax.vmap(lambda n: values_at(t + n * margins))(DISTANCES))
        return jnp.maximum(found, moduli(residual(t, limits)).max(axis=0) * inward.any())

    first: tuple = 0, probe.inside, jnp.zeros_like(probe.allowed), 1.0
    found = repeat_while(lambda state: (state[0] < STEPS) & (state[3] > FLAT), step, first)[2]
    return jax.lax.fori_loop(0, most(inward.any().astype(int)), at_end, found)


def _fourth_differences(array: Array, axis: int) -> Array:
    """The two points at each end have those of the third."""
    return jnp.pad(
        jnp.diff(array, 4, axis), [(2 * (n == axis),) * 2 for n in range(array.ndim)], "edge"
    )


class LeafArrays(NamedTuple):
    """Padded with copies of a leaf, which have no terms."""

    low: Float[Any, "leaves axes"]
    width: Float[Any, "leaves axes"]
    inside: Float[Any, "leaves axes 2"]  # the ends between which f may be sampled
    inward: Int[Any, "leaves axes"]  # from an end that floats keep the samples away from, or 0
    blur: Float[Any, "leaves axes"]  # how far rounding may move a sample, over the width
    can_split: Bool[Any, "leaves axes"]
    aims: Float[Any, "leaves 1"]
    is_used: Bool[Any, "leaves 1"]


class CheckRows(NamedTuple):
    """The points of a first look, in rows that each lie in one leaf."""

    leaf: Int[Any, " rows"]
    shapes: Float[Any, "rows points shapes"]
    even: ByBlock  # those that are evenly spread


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TermMaps:
    """From the interpolants to the terms that are kept, and back."""

    sources: Int[Any, "n choices"]  # shapes that leaves share; that with the least error counts
    to_terms: Entries  # from those
    to_leaves: Entries
    to_corners: Entries  # the moduli of those of its weights that give values at corners
    terms: int = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CheckSetup:
    """What the members are judged on, and by which norm."""

    leaves: LeafArrays
    checks: CheckRows
    tol: Float[Any, ""]
    atol: Float[Any, ""]
    norm: Norm = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})  # of the result


class Findings(NamedTuple):
    """What a member's samples tell. The last four are errors that the norm allows."""

    own: Estimates
    largest: ByOutput
    is_finite: Bool[Any, ""]
    strictest: ByLeaf  # with no floor
    aimed: ByLeaf  # less than that, toward an infinite end
    lowest: ByOutput  # by a floor that no longer matters
    highest: ByOutput  # by the highest floor


class AtPoles(NamedTuple):
    """Where a member has them."""

    marks: Bool[Any, "leaves columns 3"]  # the leaves themselves, and their `surroundings`
    usual: ByOutput  # its size away from them; infinite if there are none


class LeafErrors(NamedTuple):
    """The errors of a member's terms."""

    seen: ByLeaf
    rounding: ByLeaf
    excused: ByLeaf  # infinite at a pole
    highest: ByOutput

    @property
    def errors(self) -> ByLeaf:
        return jnp.maximum(self.seen + self.rounding - self.excused, 0)

    def floor(self, survey: Findings) -> ByOutput:
        """The error that the least floor allows which covers these, or else the highest."""
        needed = (self.errors * (self.errors > survey.strictest)).max(axis=0) / USED
        return jnp.maximum(jnp.minimum(needed, self.highest), survey.lowest)


class Doubts(NamedTuple):
    """Where the tip of a cusp may hide."""

    scores: Float[Any, " leaves"]  # above 1 it may exceed the allowed error
    allowed: ByLeaf
    most: Int[Any, ""]  # leaves to search; few for a member that misses anyway


class Verdicts(NamedTuple):
    """For a member, or with a first axis for many. All are NaN for one that is not finite."""

    share: Any  # of the error that is allowed, at the worst place
    distance: Any  # the largest error
    largest: Any  # value
    strictest: Any  # the least error that is allowed anywhere
    excess: ByOutput  # the largest error that is above its aim, over `highest`
    floor: ByOutput  # this and the next two are the errors that those floors allow
    lowest: ByOutput
    highest: ByOutput


def sampled(g: Callable[..., Any], grids: GridSets) -> list[Values]:
    """With one axis of outputs. Where g is not finite, the second version of a grid stands in."""

    def on(version: Any) -> list[Values]:
        found = (sample(g, tuple(x[version] for x in lines)) for lines in grids)
        return [v.reshape(-1, *v.shape[-1 - len(grids[0]) :]) for v in found]

    def goes_on(state: tuple) -> Array:
        is_finite = reduce(jnp.logical_and, (jnp.isfinite(v).all() for v in state[1]))
        return (state[0] < 2) & ~is_finite

    def step(state: tuple) -> tuple:
        version, known = state
        return version + 1, [jnp.where(jnp.isfinite(v), v, w) for v, w in zip(known, on(version))]

    blank = [jnp.full(v.shape, np.nan, v.dtype) for v in jax.eval_shape(on, 0)]
    return repeat_while(goes_on, step, (0, blank))[1]


def surveyed(values: list[Values], setup: CheckSetup) -> tuple[Shapes, Findings]:
    """The interpolants, from the values on the leaves and at the check points."""
    (low, width, *_, blur, can_split, aims, _), tol = setup.leaves, setup.tol
    shapes, found = estimates(jnp.moveaxis(values[0], 0, -1))
    own, even = Estimates(*map(setup.norm.lengths, found)), setup.checks.even
    everywhere = jnp.concatenate([v.reshape(len(v), -1) for v in values], axis=1)
    largest = setup.norm.lengths(everywhere.T).T.max(axis=1)
    top, ceiling, lowest = _bounds(everywhere, largest, setup)
    medians = jnp.broadcast_to(ceiling, (*even.points.shape[:-1], len(top)))
    if setup.norm.has_floor:
        medians = even.medians(abs(values[1]).reshape(len(top), -1).T)
    rule, least = LocalSize(heap_of(medians), top), jnp.maximum(tol * lowest, setup.atol)
    strictest, aimed = (
        jnp.maximum(tol * rule.on_cells(low, low + width, own.least, share), least[None])
        for share in (1, aims)
    )
    aimed = jnp.clip(NOISY * noise_of(own, blur), aimed, strictest)
    aimed = jnp.where(can_split.all(axis=1, keepdims=True), aimed, strictest)
    sizes = rule.medians[(1,) * low.shape[1]], ceiling
    floors = (jnp.maximum(tol * jnp.minimum(size, ceiling), least) for size in sizes)
    is_finite = jnp.isfinite(everywhere).all() & (own.powers < np.finfo(setup.dtype).max).all()
    return shapes, Findings(own, largest, is_finite, strictest, aimed, *floors)


def joined(
    target: Inexact[Array, "members leaves *shapes outputs"],
    fresh: Values,
    survey: Findings,
    poles: AtPoles,
    setup: CheckSetup,
    maps: TermMaps,
) -> tuple[Inexact[Array, "members terms outputs"], Array, LeafErrors, Doubts]:
    """The coefficients, their sum on each leaf, and its errors, for a whole chunk.

    The members count as outputs here, so that all products have long rows.
    """
    checks, (count, axes) = setup.checks, setup.leaves.low.shape
    target = jnp.moveaxis(target, 0, -2)
    kept, columns = target[:, *[slice(DEGREE + 1)] * axes], target.shape[-2:]

    def times(matrix: Entries, array: Array, rows: int) -> Array:
        flat = array.reshape(-1, math.prod(array.shape[-2:]))
        return matrix.times(flat, rows).reshape(rows, *array.shape[-2:])

    errors = jnp.where(poles.marks[..., 0], np.inf, survey.own.error.max(axis=2)).swapaxes(0, 1)
    choices = (
        (errors[rows // (DEGREE + 1) ** axes], kept.reshape(-1, *columns)[rows])
        for rows in maps.sources.T
    )
    coefficients = times(maps.to_terms, reduce(_better, choices)[1], maps.terms)
    blocks = times(maps.to_leaves, coefficients, math.prod(kept.shape[:-2])).reshape(kept.shape)
    corners = times(maps.to_corners, setup.norm.lengths(coefficients), count << axes)
    corners = corners.reshape(count, -1, *corners.shape[1:]).max(axis=1)
    padded = jnp.pad(blocks, [(0, 0), *[(0, SAMPLES - DEGREE - 1)] * axes, (0, 0), (0, 0)])
    by_row = target.reshape(count, -1, math.prod(columns))[checks.leaf]
    fit = einsum("rps,rsc->rpc", checks.shapes, by_row)
    misses = fit - fresh.reshape(math.prod(columns), -1).T.reshape(fit.shape)
    misses = setup.norm.lengths(misses.reshape(*fit.shape[:2], *columns)).max(axis=1)
    misses = jax.ops.segment_max(misses, checks.leaf, count, indices_are_sorted=True)
    weigh = jax.vmap(partial(_weighed, setup), (1, 1, 1, 0, 0))
    found = weigh(_largest(target - padded, setup), misses, corners, survey, poles)
    dtype = np.result_type(setup.dtype, 1j if jnp.iscomplexobj(target) else 1)
    return coefficients.swapaxes(0, 1).astype(dtype), jnp.moveaxis(blocks, -2, 0), *found


def searched(
    g: Callable[..., Any], domain: Domain, blocks: Shapes, doubts: Doubts, leaves: LeafArrays
) -> ByLeaf:
    """The largest errors that are found on the doubtful leaves, the highest score first."""
    norm = MAX if doubts.allowed.shape[1] == 1 else LOCAL

    def goes_on(state: tuple) -> Array:
        return (state[0] < doubts.most) & (state[1].max() > 1)

    def step(state: tuple) -> tuple:
        count, scores, found = state
        leaf = scores.argmax()
        cells = Probe(
            blocks, leaves.low, leaves.width, leaves.inside, leaves.inward, doubts.allowed
        )
        probe = jax.tree.map(lambda array: array[leaf], cells)
        tip = largest_miss(g, domain, probe, norm) * goes_on(state)
        return count + 1, scores.at[leaf].set(0), found.at[leaf].max(tip)

    return repeat_while(goes_on, step, (0, doubts.scores, jnp.zeros_like(doubts.allowed)))[2]


def judged(survey: Findings, misses: LeafErrors, tips: ByLeaf) -> Verdicts:
    """A leaf on which the member is zero has no small values, so it need not beat rounding."""
    misses = misses._replace(seen=jnp.maximum(misses.seen, PEAK * tips))
    errors, floor = misses.errors, misses.floor(survey)
    share = _ratio(errors, jnp.maximum(survey.strictest, floor[None])).max()
    rounding = NOISY * np.finfo(float).eps * survey.largest[None] * (survey.own.powers == 0)
    is_above = errors > USED * jnp.maximum(survey.aimed, rounding)
    excess = _ratio((errors * is_above).max(axis=0), misses.highest)
    sizes = (lengths(array).max() for array in (errors, survey.largest))
    floors = floor, survey.lowest, misses.highest
    found = Verdicts._make([share, *sizes, survey.strictest.min(), excess, *floors])
    return jax.tree.map(lambda array: jnp.where(survey.is_finite, array, np.nan), found)


def _weighed(
    setup: CheckSetup,
    distances: ByLeaf,
    misses: ByLeaf,
    corners: ByLeaf,
    survey: Findings,
    poles: AtPoles,
) -> tuple[LeafErrors, Doubts]:
    """From the terms' distances to the interpolants, the misses of those, and the terms' moduli."""
    leaves, own, limits = setup.leaves, survey.own, np.finfo(setup.dtype)
    error, noise = own.error.max(axis=1), noise_of(own, leaves.blur)
    is_pole, *around = jnp.unstack(poles.marks, axis=-1)
    largest = jnp.maximum(corners, own.powers * ~is_pole)
    rounding = float(limits.eps) * largest + FLUSHED * float(limits.tiny) * (largest > 0)
    free = excused(around, leaves.can_split, noise + rounding, setup.tol * own.powers)
    found = LeafErrors(
        distances + jnp.maximum(error, PEAK * misses),
        rounding,
        jnp.where(is_pole | ~leaves.is_used, np.inf, free),
        jnp.fmin(jnp.maximum(setup.tol * poles.usual, survey.lowest), survey.highest),
    )
    allowed = jnp.maximum(survey.strictest, found.floor(survey)[None])
    missed = found.errors * (found.errors > allowed)
    most = jnp.where(missed.any(), MISSED, FullGrids.searches)
    allowed = jnp.maximum(allowed + found.excused, np.finfo(float).tiny)
    hints = jnp.maximum(own.rough.max(axis=1), misses * (misses > error)) + missed
    hidden = jnp.maximum(HIDDEN * hints, error / ESTIMATED)
    hidden *= (jnp.maximum(error, misses) > noise) | (own.error > SINGULAR * own.rise).any(axis=1)
    scores = jnp.where(survey.is_finite, (hidden / allowed).max(axis=1), 0)
    return found, Doubts(scores, allowed, most)


def _better(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    """Of two pairs of errors and values."""
    return jnp.minimum(one[0], other[0]), jnp.where(other[0] < one[0], other[1], one[1])


def _ratio(errors: Array, allowed: Array) -> Array:
    return jnp.where(errors == 0, 0, errors / allowed)


def _bounds(
    values: Inexact[Array, "outputs m"], largest: ByOutput, setup: CheckSetup
) -> SizeBounds:
    """The relative norm has no floor here, so that a root shows as an infinite share."""
    spread = jnp.ptp(values.real, axis=1)
    if jnp.iscomplexobj(values):
        spread = jnp.maximum(spread, jnp.ptp(values.imag, axis=1))
    seen = Extremes(largest, spread, lengths(values, 0).max(), largest)
    top, *floors = SizeBounds.of(setup.norm, seen, setup.tol, setup.dtype)
    return SizeBounds(top, *(jnp.where(jnp.isinf(top), 0, floor) for floor in floors))


def _largest(
    shapes: Inexact[Array, "leaves *shapes members outputs"], setup: CheckSetup
) -> Float[Array, "leaves members columns"]:
    """A bound of each polynomial. It needs few digits, and float32 is three times as fast."""
    axes = tuple(range(shapes.ndim - 3))
    found = jnp.moveaxis(shapes, 0, -3)
    scale = setup.norm.lengths(abs(found).max(axis=axes, keepdims=True))
    found = _ratio(found, scale).astype(np.complex64 if jnp.iscomplexobj(found) else np.float32)
    for axis in axes:
        matrix = joining.grid_shapes().astype(found.dtype)
        found = jnp.tensordot(matrix, found, (1, axis), precision="highest")
    largest = setup.norm.lengths(found).max(axis=axes).astype(float)
    return joining.BETWEEN * largest * scale.reshape(largest.shape)
