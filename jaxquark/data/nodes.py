"""The points of an axis at which a model is compared with its fit."""

import numpy as np
from scipy.ndimage import minimum_filter1d

from jaxquark.pursuit.axis import GAP_MARGIN, POLYNOMIALS
from jaxquark.pursuit.finest import MOST_CELLS
from jaxquark.pursuit.grid import GridAxis

WIDEST_GAP = 1 / (2 * POLYNOMIALS)  # between points, so that no polynomial oscillates unseen
END_GAP = 1 / 16  # share of a first or last gap that gets its own points: splines cluster there
GRADING = 3  # most ratio of neighbouring gaps, so that no fine spline can either
NEIGHBOURS = {False: 1, True: 8}  # to each side; an exact fit may use every fine spline
STABLE = 1.25  # cells in a gap, from which interpolation by the finest splines is stable
SINGLE = GridAxis(np.zeros(1), np.ones(1), np.zeros(1))  # the second axis of one variable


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
