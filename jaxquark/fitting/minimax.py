"""Terms for the maximum norm, by iteratively reweighted least squares in Lawson's manner.

The weights are a product of one density for each axis, so each round is the pipeline's usual choice
of bases and terms. At first every cell counts alike. Then each density follows the largest error on
its cells, which a tensor grid shows at the cost of two matrix products.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxquark._util.status import Status
from jaxquark.axis.system import Measure
from jaxquark.fitting.allowance import Allowance
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Reference, Target
from jaxquark.fitting.terms import Terms, select_bases, select_terms
from jaxquark.formats.host import HostExpansion, on_lines
from jaxquark.lowrank.series import CellSeries
from jaxquark.lowrank.tucker import LowRank
from jaxquark.sampling.checks import CheckPoints

ROUNDS, HOPELESS_ROUNDS = 8, 2
LIMITED = Status.MAX_TERMS, Status.MAX_CANDIDATES
ACCEPTED = (
    0.9  # of the goal, on the grid. The rest is for the reference, and for between its points
)
AIM = 0.6  # of the goal, for the largest error on each cell
FIRST = {1: 0.5, 2: 1.0}  # the weighted error of the first round over the goal, by the axes
GAIN = 0.9  # a fit that has missed is worth another round if it has this share of the best terms
STEP = 30  # the most that a round changes a weight
PEAKS = 48  # local maxima that verification searches from
NOISE = 3e-16  # of the weighted norm: what rounding leaves of any fit


class Peaks(NamedTuple):
    """The largest error on each line of the grid, over what is allowed there, along each axis."""

    lines: list[np.ndarray]
    shares: list[np.ndarray]
    partners: list[np.ndarray]  # the index on the other axis at which it is taken
    plain: float  # the largest share, if no allowance were below 1


def select_minimax(f: LowRank, goal: float, reference: Reference, settings: Settings) -> Terms:
    """Few terms that are within the goal of f everywhere, or else the nearest that were found."""
    allowances = reference.allowances
    meshes = [allowance.mesh for allowance in allowances]
    f = f._replace(factors=tuple(map(_on_mesh, f.factors, meshes)))
    densities, tried = [allowance.density(allowance.mesh) for allowance in allowances], []
    for number in range(HOPELESS_ROUNDS if reference.attainable > reference.tolerance else ROUNDS):
        terms = _weighted_fit(f, densities, FIRST[settings.axes] * goal, reference, settings)
        peaks, size = _peaks(terms, f, allowances, goal), len(terms.space)
        rank = max(peaks.plain, ACCEPTED), max(peaks.shares[0].max(), ACCEPTED), size
        tried.append((rank, terms._replace(peaks=_starts(peaks))))
        _, worst, fewest = min(rank for rank, _ in tried)
        may_gain = size < GAIN * fewest or not number and size
        if worst <= ACCEPTED and not may_gain or terms.status in LIMITED:
            break
        lowest = 1 if number else STEP**-0.5  # after the first round the error must come down
        for density, mesh, t, shares in zip(densities, meshes, peaks.lines, peaks.shares):
            excess = np.maximum.reduceat(shares, np.searchsorted(t, mesh[:-1])) / AIM
            density *= np.clip(excess ** (2 / settings.axes), lowest, STEP)
    return min(tried, key=lambda pair: pair[0])[1]


def _on_mesh(u: CellSeries, mesh: np.ndarray) -> CellSeries:
    return CellSeries.on_meshes([mesh], u.to_mesh(0, mesh) @ u.matrix)


def _weighted_fit(
    f: LowRank, densities: list[np.ndarray], goal: float, reference: Reference, settings: Settings
) -> Terms:
    weighted = f.weighted(densities, settings.budget.LOW_RANK * goal)
    goal = max(goal, NOISE * float(np.linalg.norm(weighted.core)))
    targets = [Target(1, (Measure.VALUES,) * settings.axes, weighted)]
    bases = select_bases(targets, goal, reference, settings, densities)
    return select_terms(bases, targets, goal, settings)


def _peaks(terms: Terms, f: LowRank, allowances: Sequence[Allowance], goal: float) -> Peaks:
    fit = HostExpansion.of(terms.space, terms.coefficients)
    lines = [axis.chebyshev_points(u.meshes[0]) for axis, u in zip(fit.axes, f.factors)]
    matrices = [np.c_[a.sample(t), u(t[:, None])] for a, u, t in zip(fit.axes, f.factors, lines)]
    core = np.zeros([matrix.shape[1] for matrix in matrices] + [f.core.shape[-1]])
    core[tuple(map(slice, fit.dense.shape))] = fit.dense * fit.scale
    core[tuple(slice(-n, None) for n in f.core.shape)] = -f.core
    rows, columns = [a.at(t) for a, t in zip(allowances, lines)] + [np.ones(1)] * (2 - len(lines))
    found, start, plain = [], 0, 0.0
    for part in on_lines(matrices, core / goal):
        errors = np.sqrt(np.einsum("...c,...c->...", part, part)).reshape(len(part), -1)
        own = rows[start : start + len(part), None]
        raised = np.maximum(np.maximum(own, columns), 1)
        shares = errors / np.where(raised > 1, raised, np.minimum(own, columns))
        found.append((shares.max(1), shares.argmax(1), shares.max(0), start + shares.argmax(0)))
        start, plain = start + len(part), max(plain, (errors / raised).max())
    by_row, in_row, by_column, in_column = zip(*found)
    worst_part = np.argmax(by_column, axis=0)[None]
    shares = [np.concatenate(by_row), np.max(by_column, axis=0)]
    partners = [np.concatenate(in_row), np.take_along_axis(np.array(in_column), worst_part, 0)[0]]
    return Peaks(lines, shares[: len(lines)], partners[: len(lines)], plain)


def _starts(peaks: Peaks) -> CheckPoints:
    """The highest local maxima along each axis. Their values are left for verification."""
    indices = []
    for axis, (shares, partners) in enumerate(zip(peaks.shares, peaks.partners)):
        padded = np.pad(shares, 1)
        tops = np.flatnonzero((shares >= padded[:-2]) & (shares >= padded[2:]))
        tops = tops[np.argsort(-shares[tops])[: PEAKS // len(peaks.lines)]]
        indices.append(np.roll(np.c_[tops, partners[tops]], axis, axis=1))
    at = np.unique(np.concatenate(indices), axis=0).T
    points = np.stack([t[own] for t, own in zip(peaks.lines, at)], axis=1)
    gaps = [np.maximum(np.diff(t, prepend=0), np.diff(t, append=1)) for t in peaks.lines]
    return CheckPoints(
        points, np.stack([g[own] for g, own in zip(gaps, at)], axis=1), points[:, :0]
    )
