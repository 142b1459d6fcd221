"""What the pipeline gets for data: their model on a grid, or from three axes on as a train."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.ndimage import minimum_filter1d

from jaxquark._util.arrays import Channels, along, norms_sq, unfold
from jaxquark.data.holes import fill
from jaxquark.data.samples import Model, Scatter
from jaxquark.data.spline_model import AxisInterpolant
from jaxquark.data.user_data import GridData
from jaxquark.domain.axes import Warp
from jaxquark.domain.norm import L2
from jaxquark.fitting.source import Attempt, Constraints, Measurement, Source
from jaxquark.fitting.verification import from_samples
from jaxquark.linalg.least_squares import r_factor
from jaxquark.lowrank.decompositions import Train
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.pieces import as_piecewise
from jaxquark.poly.series import CellSeries
from jaxquark.pursuit.finest import MOST_CELLS, FinestSplines
from jaxquark.pursuit.grid_problem import GridAxis, GridValues
from jaxquark.pursuit.masks import FRAME
from jaxquark.pursuit.pyramid import GAP_MARGIN, POLYNOMIALS

WIDEST_GAP = 1 / (2 * POLYNOMIALS)  # between points, so that no polynomial oscillates unseen
END_GAP = 1 / 16  # share of a first or last gap that gets its own points: splines cluster there
GRADING = 3  # most ratio of neighbouring gaps, so that no fine spline can either
NEIGHBOURS = {False: 1, True: 8}  # to each side; an exact fit may use every fine spline
STABLE = 1.25  # cells in a gap, from which interpolation by the finest splines is stable
SINGLE = GridAxis(np.zeros(1), np.ones(1), np.zeros(1))  # the second axis of one variable

# The weight of a point between the sites, where a sample has 1: the least and the most, and its
# product with the number of samples. Few samples leave a sparse fit much freedom between them.
BETWEEN, PRIOR = (0.02, 0.9), 50
SLACK = 0.3  # of the likely error of interpolated values, by which a fit may miss them
TRAIN_SHARE = 1 / 20  # of the tolerance, for the ranks and for the splines of a train's model
# The sites along an axis on which a model of scattered samples is compared: for each mean spacing
# by the number of variables, and the fewest and the most.
OVERSAMPLING, SITES = {1: 2, 2: 1.5}, (64, 2**17)


def around(data: np.ndarray, between: float, is_periodic: bool, is_exact: bool = False) -> GridAxis:
    """Halve every gap, and go on where one is wide, or much wider than its neighbour.

    A site has the weight 1, and a lone point in a gap the weight `between`. For a fit that
    `is_exact` at the sites, the finest cells must be clearly shorter than the gaps or end at the
    sites. Otherwise some knots lie midway between sites, where interpolation is unstable.
    """
    gaps = np.diff(sites := data)
    cells = 2 ** np.ceil(np.log2(GAP_MARGIN / gaps))  # on the level that a gap brings
    is_aligned = abs(data[1:] * cells - np.round(data[1:] * cells)) < 1 - GAP_MARGIN
    if is_exact and len(data) < MOST_CELLS and not is_aligned.all():
        sites = np.union1d(data, (data[1:] - gaps / 2)[gaps * cells < STABLE])
    points = np.union1d(sites, [0, 1])
    gaps = np.diff(points)
    points = np.union1d(points, [END_GAP * gaps[0], 1 - END_GAP * gaps[-1]])
    split = np.ones(len(points) - 1, bool)
    while len(finer := np.union1d(points, (points[:-1] + points[1:])[split] / 2)) > len(points):
        points, gaps = finer, np.diff(finer)
        beside = minimum_filter1d(gaps, 2 * NEIGHBOURS[is_exact] + 1, mode="nearest")
        split = gaps > np.minimum(GRADING * beside, WIDEST_GAP)
    gap = np.searchsorted(data, points, "right")
    extra = np.maximum(np.bincount(gap) - 1, 1)
    weights = np.where(points == data[gap - 1], 1, between / np.sqrt(extra[gap]))
    return GridAxis(points, weights, sites, is_periodic)


def quantiles(t: np.ndarray, count: int, parts: int = 1) -> np.ndarray:
    """About `count` of the coordinates, evenly in rank but denser at the ends, and 0 and 1.

    Each gap between those is cut into equal parts.
    """
    t = np.unique(t)
    ranks = np.linspace(0, len(t) - 1, min(count + 1, len(t))).round().astype(int)
    step = int(ranks[:2][-1])
    first = step >> np.arange(step.bit_length())
    edges = np.union1d(t[np.r_[ranks, first, -1 - first]], [0, 1])
    steps = np.arange(parts * (len(edges) - 1) + 1) / parts
    return np.unique(np.interp(steps, np.arange(len(edges)), edges))


def of_grid(data: GridData, size: float, tolerance: float, keeps_all: bool) -> Source:
    """For the interpolant of a grid. The error counts on its samples."""
    values, hole_error = fill(data.sites, data.values, data.holes)
    periodic = (side.warp is Warp.WRAP for side in data.domain)
    between = float(np.clip(PRIOR / data.holes.size, *BETWEEN))
    axes = [around(t, between, wraps) for t, wraps in zip(data.sites, periodic)]
    interpolants = [AxisInterpolant.of(axis, unfold(values, n)) for n, axis in enumerate(axes)]
    doubt_sq = values.shape[-1] * sum(interpolant.doubt**2 for interpolant in interpolants)
    if keeps_all or doubt_sq > tolerance**2 or len(axes) > 2:
        axes = [around(axis.sites, between, axis.is_periodic, True) for axis in axes]
        interpolants = [own._replace(axis=axis) for own, axis in zip(interpolants, axes)]
    if len(axes) > 2:
        return _of_train(
            data, _interpolating_train(values, interpolants, tolerance), size, tolerance
        )
    for n, interpolant in enumerate(interpolants):
        lines = np.moveaxis(values, n, 0)
        values = np.moveaxis(interpolant(unfold(values, n)).reshape(-1, *lines.shape[1:]), 0, n)
    at_sites = np.ix_(*(axis.weights == 1 for axis in axes))
    measured = np.zeros(values.shape[:-1], bool)
    measured[at_sites] = ~data.holes
    values[measured] = data.values[~data.holes]  # exactly, and at both ends of a period

    weights = reduce(np.multiply.outer, (axis.weights for axis in axes))
    in_holes = data.holes.sum() / weights.sum(where=~measured)
    slack = SLACK * math.sqrt(doubt_sq + in_holes * hole_error**2)
    return _on_grid(
        axes, values, measured, None if keeps_all else slack, data.channels, size, tolerance
    )


def of_model(model: Model, data: Scatter, channels: Channels, tolerance: float) -> Source:
    """For a model of scattered samples. The error counts where their coordinates are dense."""
    variables = data.points.shape[1]
    count = np.clip(OVERSAMPLING[variables] * model.resolution, *SITES)
    axes = []
    for t, is_periodic in zip(data.points.T, data.periodic):
        steps = int(min(count, len(np.unique(t)) / 3)) + 1
        sites = quantiles(t, steps, round(count / steps))
        axes.append(around(sites, 1, is_periodic))
    values = model.on_grid([axis.points for axis in axes])
    measured = reduce(np.multiply.outer, (axis.weights == 1 for axis in axes))
    return _on_grid(axes, values, measured, 0, channels, data.rms(data.values), tolerance)


def _on_grid(
    axes: list[GridAxis],
    values: np.ndarray,
    measured: np.ndarray,
    slack: float | None,
    channels: Channels,
    size: float,
    tolerance: float,
) -> Source:
    pinned = ((False, False),) * len(axes)
    if len(axes) == 1:
        axes, values, measured = [*axes, SINGLE], values[:, None], measured[:, None]
    grid = GridValues(axes, values, measured, slack or 0, slack is None)
    return Source(grid, L2, size, tolerance, channels, Constraints(pinned), from_samples)


def _interpolating_train(
    values: np.ndarray, interpolants: Sequence[AxisInterpolant], tolerance: float
) -> Train:
    """A TT-SVD of the samples, and an interpolant of each axis's singular vectors."""
    accuracy = TRAIN_SHARE * tolerance * math.sqrt(values[..., 0].size)
    spare_sq, rest = accuracy**2 / (2 * len(interpolants)), values[None]
    factors, cores = [], []

    def leading(matrix: np.ndarray) -> np.ndarray:
        vectors, sizes, _ = np.linalg.svd(r_factor(matrix.T).T, full_matrices=False)
        rank = np.sum(np.cumsum(sizes[::-1] ** 2) > spare_sq) or 1
        return vectors[:, :rank]

    for interpolant in interpolants:
        vectors = leading(unfold(rest, 1))
        factors.append(_piecewise(interpolant, vectors))
        rest = along(vectors.T, rest, 1)
        matrix = rest.reshape(len(rest) * rest.shape[1], -1)
        core = leading(matrix) if interpolant is not interpolants[-1] else matrix
        cores.append(core.reshape(*rest.shape[:2], -1))
        if interpolant is not interpolants[-1]:
            rest = (core.T @ matrix).reshape(-1, *rest.shape[2:])
    return Train(tuple(factors), tuple(cores))


def _piecewise(interpolant: AxisInterpolant, values: np.ndarray) -> CellSeries:
    """An interpolant among the splines of the frame, so that few of its elements are exact."""
    splines = FinestSplines(interpolant.axis)
    pieces = as_piecewise(Dictionary(FRAME, splines.rows))
    return pieces.with_coefficients(pieces.matrix @ splines.fit(interpolant(values)))


def _of_train(data: GridData, train: Train, size: float, tolerance: float) -> Source:
    """The mean square has the density of the sites, so that no sample counts for less."""
    densities = []
    for sites, factor in zip(data.sites, train.factors):
        (mesh,), edges = factor.meshes, np.r_[0, (sites[1:] + sites[:-1]) / 2, 1]
        shares = np.interp(mesh, edges, np.linspace(0, 1, len(edges)))
        densities.append(np.diff(shares) / np.diff(mesh))

    def error_of(source: Source, attempt: Attempt) -> Measurement:
        fit = attempt.on_host()
        values = np.full(1, fit.scale)
        for sites, factor, core in zip(data.sites, *fit.as_train()):
            values = np.tensordot(values, along(factor(sites[:, None]), core, 1), 1)
        misses = np.sqrt(norms_sq((values - data.values)[~data.holes]))
        measured = attempt._replace(terms=attempt.terms._replace(misses=misses))
        return from_samples(source, measured)._replace(is_stepwise=True)

    return Source(
        lambda _, accuracy: train.weighted(densities, accuracy),
        L2,
        size,
        tolerance,
        data.channels,
        Constraints(((False, False),) * len(densities), densities=densities),
        error_of,
    )
