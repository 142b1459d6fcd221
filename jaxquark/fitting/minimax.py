"""Trains for the maximum norm, by iteratively reweighted least squares in Lawson's manner.

The weights are a product of one density for each axis, so each round is the pipeline's usual choice
of a train. At first every cell counts alike. Then each density follows the largest error on its
cells, which many lines of a tensor grid show.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxquark._util.status import Status
from jaxquark.domain.norm import Measure
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Source, Target, Terms, ToleranceFactors
from jaxquark.fitting.train_selection import select_train
from jaxquark.formats.host_forms import HostTrain
from jaxquark.formats.spaces import TrainSpace
from jaxquark.lowrank.cores import Indices, ascend, difference
from jaxquark.lowrank.decompositions import Train
from jaxquark.poly.series import CellSeries
from jaxquark.sampling.check_points import CheckPoints

PEAKS = 48  # local maxima that verification searches from

ROUNDS, HOPELESS_ROUNDS = 8, 2
LIMITED = Status.MAX_TERMS, Status.MAX_CANDIDATES
ACCEPTED = 0.9  # of the goal; the rest is for the source, and for peaks between grid points
AIM = 0.6  # of the goal, for the largest error on each cell
PEAK_OVER_MEAN = 15  # of a train's error, when every cell counts alike
GAIN = 0.9  # a fit that has missed is worth another round if it has this share of the best terms
PROGRESS = 0.9  # two rounds that leave more than this share of the error were the last
STEP = 30  # the most that a round changes a weight
NOISE = 3e-16  # of the weighted norm: what rounding leaves of any fit


class Peaks(NamedTuple):
    """The largest error on each line of the grid, over what is allowed there, along each axis."""

    lines: list[np.ndarray]
    shares: list[np.ndarray]
    highest: CheckPoints  # local maxima, whose values are left for verification
    plain: float  # the largest share, if no allowance were below 1


def peaks_of(terms: Terms, f: Train, allowances: Sequence[ToleranceFactors], goal: float) -> Peaks:
    """The grid is far too large, so a search visits some of its lines."""
    assert isinstance(terms.space, TrainSpace)
    fit = HostTrain.of(terms.space, terms.coefficients)
    lines = [axis.chebyshev_points(u.meshes[0]) for axis, u in zip(fit.axes, f.factors)]
    allowed = list(map(ToleranceFactors.at, allowances, lines))
    pairs = zip(fit.train.factors, f.factors, lines)
    tables, plain = [np.c_[a(t[:, None]), u(t[:, None])] for a, u, t in pairs], 0.0
    *cores, last = fit.train.cores

    def shares(axis: int, at: Indices, fibres: np.ndarray) -> np.ndarray:
        nonlocal plain
        errors = np.linalg.norm(fibres / goal, axis=2)
        others = np.delete([own[n, None] for own, n in zip(allowed, at.T)], axis, 0)
        raised = np.maximum(np.maximum(others.max(axis=0), allowed[axis]), 1)
        plain = max(plain, (errors / raised).max())
        return errors / np.where(raised > 1, raised, np.minimum(others.min(axis=0), allowed[axis]))

    found = ascend(tables, difference([*cores, last * fit.scale], f.cores), shares)
    return Peaks(lines, found.profiles, _as_starts(lines, found.indices[:PEAKS].T), plain)


def _as_starts(lines: list[np.ndarray], at: np.ndarray) -> CheckPoints:
    """Points of the grid, from a row of indices for each axis. They reach to their neighbours."""
    points = np.stack([t[own] for t, own in zip(lines, at)], axis=1)
    gaps = [np.maximum(np.diff(t, prepend=0), np.diff(t, append=1)) for t in lines]
    extents = np.stack([g[own] for g, own in zip(gaps, at)], axis=1)
    return CheckPoints(points, extents, points[:, :0])


def select_minimax(f: Train, goal: float, source: Source, settings: Settings) -> Terms:
    """Few numbers that are within the goal of f everywhere, or else the nearest that were found."""
    allowances = source.constraints.allowances
    meshes = [allowance.mesh for allowance in allowances]
    f = f._replace(factors=tuple(map(_on_mesh, f.factors, meshes)))
    densities, tried = [allowance.density(allowance.mesh) for allowance in allowances], []
    cells = math.prod(map(len, densities))
    first = math.sqrt(cells) / PEAK_OVER_MEAN
    for number in range(HOPELESS_ROUNDS if source.own.attainable > source.tolerance else ROUNDS):
        terms = _weighted_fit(f, densities, first * goal, source, settings)
        peaks, size = peaks_of(terms, f, allowances, goal), len(terms.space)
        rank = max(peaks.plain, ACCEPTED), max(peaks.shares[0].max(), ACCEPTED), size
        tried.append((rank, terms._replace(peaks=peaks.highest)))
        _, worst, fewest = min(rank for rank, _ in tried)
        may_gain = size < GAIN * fewest or not number and size
        is_stuck = worst > PROGRESS * min((rank[1] for rank, _ in tried[:-2]), default=np.inf)
        if worst <= ACCEPTED and not may_gain or is_stuck and worst > 1 or terms.status in LIMITED:
            break
        # After the first round the error must come down.
        lowest = 1 if number else STEP ** (-1 / settings.axes)
        for density, mesh, t, shares in zip(densities, meshes, peaks.lines, peaks.shares):
            excess = np.maximum.reduceat(shares, np.searchsorted(t, mesh[:-1])) / AIM
            density *= np.clip(excess ** (2 / settings.axes), lowest, STEP)
    return min(tried, key=lambda pair: pair[0])[1]


def _on_mesh(u: CellSeries, mesh: np.ndarray) -> CellSeries:
    return CellSeries.on_meshes([mesh], u.to_mesh(0, mesh) @ u.matrix)


def _weighted_fit(
    f: Train,
    densities: list[np.ndarray],
    goal: float,
    source: Source,
    settings: Settings,
) -> Terms:
    weighted = f.weighted(densities, settings.budget.LOW_RANK * goal)
    goal = max(goal, NOISE * weighted.norm)
    targets = [Target(1, (Measure.VALUES,) * settings.axes, weighted)]
    return select_train(targets, goal, source, settings, densities)
