"""The fixed points at which a traceable function is fitted on a space, and those that check it."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxquark._util.arrays import check_memory, einsum, pad
from jaxquark.calling.tracing import Values, at_point
from jaxquark.formats.interpolation import sample_lines
from jaxquark.formats.spaces import Space
from jaxquark.formats.synthesis import synthesis
from jaxquark.linalg.traced_least_squares import FEWER_TERMS, QR_COPIES
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.quadrature import Rule, gauss
from jaxquark.sampling.sampler import RESOLUTION

SPARE = 12  # fitting points along an axis beyond those that its elements need, against aliasing
WARP = 2**-10  # moves fitting points off midpoints and diagonals, where formulas often read 0/0
SAMPLE_COPIES = 2  # the values of a function, and at least one array of their size on the way

# By the number of axes.
PER_CELL = {1: 32, 2: 9}  # the fewest checking points between two knots
# The check deals the points of each axis out to so many grids, and pairs grid k of one axis with
# grid STRIDE·k of the other. That is a Fibonacci lattice, which sees far thinner ridges than one
# grid of its size, and is as cheap to evaluate on.
GRIDS, STRIDE = {1: 1, 2: 13}, 8
GRADED = 4.0 ** -np.arange(4, 23)  # distances from the boundary, and from named places
OFFSET = 0.4772  # of a checking point in its share of a cell: near the middle, but not dyadic


class Grids(NamedTuple):
    """Tensor grids that together form a quadrature rule, with the elements' values on them."""

    points: tuple[Float[Any, "grids m"], ...]  # in the user's units
    weights: tuple[Float[Any, "grids m"], ...]
    elements: tuple[Float[Any, "grids m n"], ...]

    def evaluate(self, dense: Inexact[Array, "*outputs_then_elements"]) -> Values:
        if len(self.elements) == 1:
            return einsum("...i,gmi->...gm", dense, *self.elements)
        lines = einsum("...ij,gmi->...gmj", dense, self.elements[0])
        return einsum("...gmj,gnj->...gmn", lines, self.elements[1])

    def norm_sq(self, values: Values) -> Float[Array, ""]:
        first, *others = self.weights
        weights = reduce(lambda u, v: u[:, :, None] * v[:, None], others, first)
        return jnp.sum(jnp.broadcast_to(weights, values.shape) * (values * values.conj()).real)


def check_samples(g: Callable[..., Any], points: tuple[Float[Any, "grids m"], ...]) -> None:
    """Refuse to sample g if its values would not fit in memory. One call tells their number."""
    value = at_point(g, tuple(jax.device_put(x[0, x.shape[1] // 2]) for x in points))
    count = len(points[0]) * math.prod(x.shape[1] for x in points)
    check_memory(
        SAMPLE_COPIES * count * value.size * (1 + jnp.iscomplexobj(value)),
        f"Sampling {value.size:,} output(s) of g at {count:,} points",
        f"Pass fewer outputs at a time. {FEWER_TERMS}" if value.size > 1 else FEWER_TERMS,
    )


def fitting_grid(space: Space, dtype: np.dtype) -> Grids:
    """One grid of Gauss points between the knots. Arrays are on the host, in float64."""
    rules = [_fitting_rule(axis, WARP * (n + 1)) for n, axis in enumerate(space.axes)]
    return _grids(space, dtype, [(t[None], weights[None]) for t, weights in rules], QR_COPIES)


def leaf_grids(space: Space, dtype: np.dtype) -> tuple[Float[np.ndarray, "leaves m"], ...]:
    """The samples of each leaf of hats and bubbles."""
    leaves = synthesis(space).leaves
    lines = zip(space.domain, sample_lines(leaves.low, leaves.width))
    return tuple(side.representable(t, dtype) for side, t in lines)


def checking_grids(
    space: Space, dtype: np.dtype, resolution: int | None = None, places: np.ndarray | None = None
) -> Grids:
    """Other points: between all knots, all over the box, and closing in on its faces and places."""
    axes, rules = len(space.domain), []
    count = GRIDS[axes]
    density = (resolution or RESOLUTION[axes]) * count ** (1 / axes)
    for n, axis in enumerate(space.axes):
        centres = np.r_[space.domain[n].edges, () if places is None else places[:, n]]
        points, weights = _checking_rule(axis, density, PER_CELL[axes], centres)
        size = math.ceil(len(points) / count) * count
        order = np.arange(count) * STRIDE**n % count
        dealt = pad(points, size, fill=points[len(points) // 2]), pad(weights, size) * count**n
        rules.append(tuple(array.reshape(-1, count).T[order] for array in dealt))
    return _grids(space, dtype, rules, copies=2)


def _fitting_rule(axis: Dictionary, warp: float) -> Rule:
    widths = np.diff(axis.knots)
    counts = axis.degrees(axis.knots) + 1 + (SPARE * widths).astype(int)
    points, weights = gauss(axis.knots, counts)
    low, width = np.repeat(axis.knots[:-1], counts), np.repeat(widths, counts)
    local = (points - low) / width
    return Rule(points + warp * width * local * (1 - local), weights * (1 + warp * (1 - 2 * local)))


def _checking_rule(axis: Dictionary, density: float, per_cell: int, centres: np.ndarray) -> Rule:
    """A midpoint rule on cells that are split evenly, and further toward the centres."""
    knots = axis.knots
    counts = np.ceil(np.maximum(density * np.diff(knots), per_cell)).astype(int)
    even = [np.linspace(low, high, n + 1) for low, high, n in zip(knots, knots[1:], counts)]
    # A polynomial of high degree oscillates fastest near the ends, like these Chebyshev points.
    waves = np.sin(np.linspace(0, np.pi / 2, 3 * axis.atoms.legendre.max(initial=0) + 2)) ** 2
    graded = np.add.outer(centres, np.r_[-GRADED, 0, GRADED]).clip(0, 1)
    breaks = np.unique(np.concatenate([*even, waves, *graded]))
    return Rule(breaks[:-1] + OFFSET * np.diff(breaks), np.diff(breaks))


def _grids(space: Space, dtype: np.dtype, rules: list, copies: int) -> Grids:
    """Evaluate the elements on the rules, if so many copies of their values fit in memory."""
    for axis, (t, _) in zip(space.axes, rules):
        task = f"Fitting {len(axis):,} elements along one axis on {t.size:,} points"
        check_memory(copies * t.size * len(axis), task, FEWER_TERMS)
    points = tuple(
        side.representable(t, dtype).astype(float) for side, (t, _) in zip(space.domain, rules)
    )
    elements = tuple(
        axis.sample(side.to_unit(x).ravel()).reshape(*x.shape, -1)
        for axis, side, x in zip(space.axes, space.domain, points)
    )
    return Grids(points, tuple(weights for _, weights in rules), elements)
