"""Integrals of a result with curves: by a rule on its cells, or along lines between the curves."""

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxquark._util.arrays import overlapping
from jaxquark._util.status import callers_level
from jaxquark.curves.curved_build import unjudged_radius
from jaxquark.domain.axes import AxisMap, Warp
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.partition import DEGREE
from jaxquark.formats.spaces import CurvedSpace
from jaxquark.formats.synthesis import synthesis
from jaxquark.poly.dictionary import CACHED_AXES
from jaxquark.poly.distributions import Marginal
from jaxquark.poly.quadrature import unit_gauss
from jaxquark.poly.series import Points, Values, grid_points, tensor_cells

ON_CELLS, ON_PANELS = DEGREE + 3, 8  # Gauss points along each axis
PARTS = 8  # of a trapezoid along each axis, for an exponential
FIRST_PANELS, HALVINGS = 16, 32
# The share of an integral beside the curves: over tol, for a warning; by itself, for a refusal.
UNCERTAIN, DIVERGENT = 150, 0.05


class CellRule(NamedTuple):
    """Points of the unit square, their areas, and their distances from the curves."""

    points: Points
    areas: np.ndarray
    distances: np.ndarray


@lru_cache(CACHED_AXES)
def cell_rule(space: CurvedSpace) -> CellRule:
    """Gauss rules on the leaves, which are cut where the polynomials of the curves change."""
    own, leaves = space.geometry.trapezoids, synthesis(space.terms).leaves
    panel, strip = np.nonzero(own.used == np.arange(own.used.shape[1]))
    number, grid = own.numbers[panel, strip], np.array(own.grid)
    first, last = own.spans[number].T[..., None]
    shares = np.stack(
        [(own.boxes[panel, 0] - first) / (last - first), np.tile([0, 1], (len(panel), 1))], 1
    )
    shares, number = (a[space.geometry.has_inside[panel]] for a in (shares, number))
    boxes = (np.transpose(np.divmod(number, grid[1]))[..., None] + shares) / grid[:, None]
    cuts = [np.stack([leaves.low, leaves.high], axis=-1)]
    if space.link or not all(side.is_affine for side in space.domain):
        low, width = tensor_cells([np.linspace(0, 1, PARTS * n + 1) for n in grid])
        cuts.append(np.stack([low, low + width], axis=-1))
    for others in cuts:
        pairs = np.array([a[at] for a, at in zip((boxes, others), overlapping(boxes, others))])
        boxes = np.stack([pairs[..., 0].max(axis=0), pairs[..., 1].min(axis=0)], axis=-1)
    (t, w), widths = unit_gauss(ON_CELLS), np.diff(boxes)
    places = grid_points(list((boxes[..., :1] + widths * t).swapaxes(0, 1)))
    points, areas, distances, _ = own.curved(tuple(places.T))
    weights = np.multiply.outer(widths.prod(axis=(1, 2)), np.outer(w, w)).ravel()
    return CellRule(np.stack(points, axis=1).clip(0, 1), weights * areas, distances)


def check_beside_curves(space: CurvedSpace, terms: np.ndarray, tol: float) -> None:
    """Given the moduli that an integral sums by that rule. No error counts beside a curve."""
    is_near = cell_rule(space).distances < unjudged_radius(space.geometry, tol)
    shares = terms[is_near].sum(axis=0) / np.maximum(terms.sum(axis=0), np.finfo(float).tiny)
    if (share := float(np.max(shares))) > DIVERGENT:
        raise ValueError(
            "The integral diverges along a curve, or converges too slowly to tell. Change "
            "variables so that the pole lies along a side."
        )
    if (
        share > UNCERTAIN * tol
        and share > 4 * cell_rule(space).areas[is_near].sum() / cell_rule(space).areas.sum()
    ):
        warnings.warn(
            f"A pole along a curve leaves a relative uncertainty of about {share / 20:.0e} in the "
            f"integral. Build with a smaller tol.",
            stacklevel=callers_level(),
        )


class AxisWeight(NamedTuple):
    """An integral along one axis, in a variable that runs from 0 to 1."""

    places: Callable[[np.ndarray], np.ndarray]  # on the side's unit interval
    shares: Callable[[np.ndarray], np.ndarray]  # the inverse
    weights: Callable[[np.ndarray], Any]  # at places

    @classmethod
    def between(cls, side: AxisMap, limits: AxisMap) -> "AxisWeight":
        low, high = side.with_breaks(()).to_unit(np.array(limits))

        def places(shares: np.ndarray) -> np.ndarray:
            t = low + (high - low) * shares
            return t % 1 if side.warp is Warp.WRAP else t.clip(0, 1)

        return cls(
            places,
            lambda t: (t - low) / (high - low or 1),
            lambda t: side.jacobian(t) * (high - low),
        )

    @classmethod
    def of(cls, law: Marginal) -> "AxisWeight":
        """The mean, by way of the quantiles."""
        if law.dist is None:
            return cls(np.asarray, np.asarray, np.ones_like)
        first, last = law.below(np.array([0.0, 1.0]))
        return cls(law.quantiles, lambda t: (law.below(t) - first) / (last - first), np.ones_like)


class Lines(NamedTuple):
    """Integrals of a function of the values, to a tolerance. Beyond the limits of y it is zero."""

    function: HostFunction
    tol: float
    integrand: Callable[[Values], Values] = np.asarray

    def along(self, axis: int, weighting: AxisWeight, others: np.ndarray) -> Values:
        """On the lines where the other coordinate has these values."""
        geometry = self.function.space.geometry

        def f(line: np.ndarray, t: np.ndarray) -> Values:
            points = np.c_[t, others[line]][:, :: 1 - 2 * axis]
            return self.integrand(self.function(points)) * geometry.is_inside(points)[:, None]

        cuts = geometry.crossings(1 - axis, others)
        return self._adaptive(f, len(others), weighting, self.function.meshes[axis], cuts)

    def across(self, axis: int, weighting: AxisWeight, f: Callable[[np.ndarray], Values]) -> Values:
        """The integral along an axis of a function of the integrals across it."""
        arcs = self.function.space.geometry.arcs
        ends = np.concatenate([np.zeros(0), *(own.polyline[:, axis].take([0, -1]) for own in arcs)])
        cuts = np.zeros(len(ends), int), ends.clip(0, 1)
        return self._adaptive(lambda _, t: f(t), 1, weighting, self.function.meshes[axis], cuts)[0]

    def total(self, first: AxisWeight, second: AxisWeight) -> Values:
        return self.across(0, first, lambda x: self.along(1, second, x))

    def _adaptive(
        self,
        f: Callable[..., Values],
        count: int,
        weighting: AxisWeight,
        mesh: np.ndarray,
        cuts: tuple,
    ) -> Values:
        """Gauss rules on panels, which are halved until the halves agree with the whole."""
        (nodes, weights), step = unit_gauss(ON_PANELS), -(-len(mesh) // FIRST_PANELS)
        common = np.union1d(weighting.shares(mesh[::step]).clip(0, 1), np.linspace(0, 1, 5))
        line = np.r_[np.arange(count).repeat(len(common)), cuts[0]]
        edges = np.r_[np.tile(common, count), weighting.shares(cuts[1]).clip(0, 1)]
        line, edges = (own[np.lexsort([edges, line])] for own in (line, edges))
        is_panel = np.diff(edges) > 0
        line, low, width = line[1:][is_panel], edges[:-1][is_panel], np.diff(edges)[is_panel]

        def sums(line: np.ndarray, low: np.ndarray, width: np.ndarray) -> Values:
            t = weighting.places((low[:, None] + width[:, None] * nodes).ravel())
            values = f(line.repeat(ON_PANELS), t) * weighting.weights(t)[:, None]
            return weights @ values.reshape(len(line), ON_PANELS, -1) * width[:, None]

        whole = sums(line, low, width)
        sizes, totals = (
            np.zeros((count, whole.shape[1])),
            np.zeros((count, whole.shape[1]), whole.dtype),
        )
        np.add.at(sizes, line, abs(whole))
        for number in range(HALVINGS):
            line, low, width = (
                line.repeat(2),
                np.c_[low, low + width / 2].ravel(),
                width.repeat(2) / 2,
            )
            halves = sums(line, low, width)
            misses = abs(halves[::2] + halves[1::2] - whole)
            allowed = self.tol / 10 * sizes[line[::2]] * np.maximum(2 * width[::2, None], 1 / 64)
            goes_on = (misses > allowed).any(axis=1).repeat(2) & (number < HALVINGS - 1)
            np.add.at(totals, line[~goes_on], halves[~goes_on])
            line, low, width, whole = (own[goes_on] for own in (line, low, width, halves))
            if not len(line):
                break
        return totals
