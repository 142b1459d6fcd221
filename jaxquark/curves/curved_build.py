"""A fit along curves: the tree of the straightened function, started again for new curves."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from jaxquark._util.host import on_host
from jaxquark.calling.function import Function
from jaxquark.curves.continuation import Seed, followed
from jaxquark.curves.given_curves import KNOWN, is_new, suits_curves
from jaxquark.curves.locating import Sample, located
from jaxquark.curves.trapezoidal_map import TooTangled, geometry_of
from jaxquark.domain.points import to_domain
from jaxquark.fitting.cell_source import look_at
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.settings import Settings
from jaxquark.formats.spaces import CurvedSpace
from jaxquark.pointwise.tolerance import Slack
from jaxquark.pointwise.tree_build import fit_function
from jaxquark.poly.arcs import SAMPLES, Arc, Panels
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import Points, Values
from jaxquark.poly.trapezoids import Geometry
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.fibres import OutOfSamples
from jaxquark.sampling.sizes import BLOCKS, block_medians

ROUNDS = 10  # of growth, each with more curves
LINES = 32  # rough cells that are searched along each axis
FAILURES = 6  # points on no curve, after which a search gives up
FOR_CURVES = 0.6  # share of the samples that searches may use
UNJUDGED = 2.0**-21  # no error counts so near to a curve, or within a few of its gaps
PARALLEL = 1e-7  # a smaller slope is that of a break, which the tree finds by itself
MEDIANS = 1 / 2  # of them count, as the nodes of a large cell may skip a block with a small one
PER_CELL = 16  # points of the first look in each cell of the grid

Curves = tuple[Sequence[Arc], Panels | None]  # arcs, and any limits of y


def curves_of(spaces: Sequence[Any]) -> Curves:
    """Those of some results together, each once. They must have the same limits."""
    found = [getattr(space, "geometry", None) for space in spaces]
    limits, arcs, t = (
        [own.limits for own in found if own and own.limits],
        list[Arc](),
        lattice(64, 1)[:, 0],
    )
    if any(abs(own(t) - limits[0](t)).max() > KNOWN for own in limits):
        raise ValueError("The parts must have the same limits of y. Build them on one domain.")
    for arc in (arc for own in found if own for arc in own.arcs):
        arcs += [arc] * bool(is_new(arc.polyline[SAMPLES:-SAMPLES:5], arcs).any() or not arcs)
    return arcs, limits[0] if limits else None


class _NewCurves(Exception):
    """Raised with the geometry that has them."""


def fit_with_curves(
    function: Function,
    settings: Settings,
    announce: Callable[[str], None] = lambda stage: None,
    look: CheckPoints | None = None,
    slack: Slack | None = None,
    known: Curves = ((), None),
) -> Fit:
    """The fit of a callable in any norm, given any arcs and limits. It may look for others."""
    arcs, limits = known
    if not suits_curves(settings) or not (arcs or limits or settings.finds_breaks):
        return fit_function(function, settings, announce, look, slack)
    with on_host(), np.errstate(all="ignore"):
        function.may_have_bands = True
        look = look or look_at(function, settings)
        try:
            geometry = geometry_of(arcs, function.edges, limits) if arcs or limits else None
        except TooTangled:
            raise ValueError("The curves cut the domain into too many parts. Split it.") from None
        for number in range(ROUNDS):
            search = _CurveSearch(function, geometry, settings.budget.limits.samples)
            watch = search if settings.finds_breaks and number < ROUNDS - 1 else None
            try:
                if geometry is None:
                    return fit_function(function, settings, announce, look, slack, watch)
                return _straightened_fit(function, geometry, settings, announce, look, slack, watch)
            except _NewCurves as found:
                (geometry,) = found.args
    raise AssertionError


class Straightened(Function):
    """A function on the grid of its trapezoids."""

    def __init__(self, whole: Function, geometry: Geometry) -> None:
        self._whole, self._geometry, self.domain = whole, geometry, geometry.domain
        self.shape, self.may_hide = whole.shape, whole.may_hide
        self._spare = whole(geometry.curved(np.array([[0.5, 0.5]]) / geometry.trapezoids.grid))

    @property
    def samples(self) -> int:  # type: ignore[override]
        return self._whole.samples

    def __call__(self, t: Points) -> Values:
        return self._of(self._whole, self.on_box(t))

    def at(self, x: Points) -> Values:
        return self._of(lambda t: self._whole.at(self._whole.on_box(t)), x)

    def _of(self, f: Sample, places: Points) -> Values:
        points, _, _, is_used = self._geometry.trapezoids.curved(tuple(places.T))
        found = (
            f(np.stack(points, axis=1)[is_used].clip(0, 1)) if is_used.any() else self._spare[:0]
        )
        values = self._spare.astype(np.result_type(self._spare, found)).repeat(len(places), axis=0)
        values[is_used] = found
        return values


def _straightened_fit(
    whole: Function,
    geometry: Geometry,
    settings: Settings,
    announce: Callable[[str], None],
    look: CheckPoints,
    slack: Slack | None,
    watch: Callable[[np.ndarray], None] | None,
) -> Fit:
    """Sizes are those of the user's domain, so they reach the tree as the least useful errors."""
    function, look = Straightened(whole, geometry), look.take(geometry.is_inside(look.points))
    own, tol = geometry.trapezoids, settings.budget.tol
    even = look.take((look.extents == 1).all(axis=1))
    spread = abs(look.values - look.values[:1]).max(axis=0, initial=0)
    medians = (
        np.minimum(block_medians(even.points, abs(even.values)), spread)
        if len(even.points)
        else None
    )
    radius = unjudged_radius(geometry, tol)
    corners = _corners(geometry)

    def useful(places: Points) -> np.ndarray:
        (x, y), _, distances, _ = own.curved(tuple(places.T))
        points = np.c_[x, y].clip(0, 1)
        found = np.zeros((len(points), look.values.shape[1]))
        if settings.norm.has_floor and medians is not None:
            found = MEDIANS * tol * medians[*np.minimum(points * BLOCKS, BLOCKS - 1).astype(int).T]
        found = np.maximum(found, slack(points)) if slack else found
        found[
            (distances < radius) | (corners.query(points, distance_upper_bound=radius)[0] < radius)
        ] = 1e150
        return found

    places, more = geometry.straightened(look.points), lattice(PER_CELL * math.prod(own.grid), 2)
    is_kept = abs(geometry.curved(places) - look.points).max(axis=1) < UNJUDGED * 2.0**-24
    look = look._replace(points=places).take(is_kept)
    look = look.join(CheckPoints(more, np.full_like(more, 1 / 2), function(more)))
    straight = replace(settings, domain=function.domain, has_medians=False)
    fit = fit_function(function, straight, announce, look, useful, watch)
    place: Any = fit.outcome.place and geometry.curved(np.array([fit.outcome.place]))[0]
    place = None if place is None else tuple(map(float, map(to_domain, whole.domain, place)))
    space = CurvedSpace(replace(fit.space, link=None), whole.domain, geometry, fit.space.link)
    return fit._replace(space=space, outcome=replace(fit.outcome, place=place, tree=None))


def unjudged_radius(geometry: Geometry, tol: float) -> float:
    """The distance from the curves within which no error counts."""
    return max(min(UNJUDGED, tol / 2 or 1), 4 * float(geometry.trapezoids.gaps.max()))


def _corners(geometry: Geometry) -> "scipy.spatial.KDTree":
    """Those of the trapezoids that lie on a curve. Others may touch the curve only there."""
    own, ends = geometry.trapezoids, np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * (1 - 2.0**-40)
    cells = np.transpose(np.divmod(np.arange(len(own.spans)), own.grid[1]))
    points = geometry.curved(((cells[:, None] + ends) / own.grid).reshape(-1, 2))
    return scipy.spatial.KDTree(points[own.gaps[:, [0, 1, 0, 1]].ravel() > 0])


class _CurveSearch:
    """Looks for singular points in the rough cells of a tree, and follows their curves."""

    def __init__(self, whole: Function, geometry: Geometry | None, samples: int) -> None:
        self._whole, self._geometry, self._most = whole, geometry, FOR_CURVES * samples
        self._arcs = list(geometry.arcs if geometry else ())

    def __call__(self, cells: np.ndarray) -> None:
        """Raise `_NewCurves` if there are any, and the domain can be cut along them."""
        known = len(self._arcs)
        with suppress(OutOfSamples):
            points, errors = self._singular_points(cells[:: -(-len(cells) // LINES)])
            failures = 0
            while failures < FAILURES and (is_left := is_new(points, self._arcs, errors)).any():
                points, errors = points[is_left], errors[is_left]
                if arc := self._arc_through(points[0], errors[0]):
                    self._arcs.append(arc)
                else:
                    failures += 1
                points, errors = points[1:], errors[1:]
        with suppress(TooTangled):
            if len(self._arcs) > known:
                limits = self._geometry.limits if self._geometry else None
                raise _NewCurves(geometry_of(self._arcs, self._whole.edges, limits))

    def _arc_through(self, point: np.ndarray, error: float) -> Arc | None:
        """A new one. From a vague point, the search may have come upon a known one."""
        seed = Seed.at(self._sample, point, error)
        if seed and self._is_oblique(seed) and is_new(seed.nodes, self._arcs, seed.error).any():
            return followed(self._sample, seed, self._arcs)
        return None

    def _sample(self, points: Points) -> Values:
        if self._whole.samples + 2 * len(points) > self._most:
            raise OutOfSamples
        return self._whole.at(self._whole.on_box(points))

    def _on_domain(self, places: Points) -> Points:
        return self._geometry.curved(places) if self._geometry else places

    def _singular_points(self, cells: np.ndarray) -> tuple[Points, np.ndarray]:
        """On a line along each axis of each cell, the best located first, and their errors."""
        points, errors = [], []
        for axis in 0, 1:
            places = cells[..., 0] + np.diff(cells)[..., 0] * np.roll([0.5, 0.618], axis)
            radii = np.diff(cells)[:, axis, 0] * (1 - 2.0**-10) / 2
            found = located(lambda t: self._sample(self._on_domain(t)), places, axis, radii)
            places[:, axis], is_found = found.places, np.isfinite(found.places)
            points.append(self._on_domain(places[is_found]))
            errors.append((found.errors + found.bands / 8)[is_found])
        order = np.argsort(np.frexp(np.concatenate(errors))[1] // 8, kind="stable")
        return np.concatenate(points)[order], np.concatenate(errors)[order]

    def _is_oblique(self, seed: Seed) -> bool:
        ends = seed.nodes[[0, -1]]
        steps = abs(np.diff(self._geometry.straightened(ends) if self._geometry else ends, axis=0))
        return bool(steps.min() > max(PARALLEL * steps.max(), 4 * seed.error))
