"""The largest distances of terms or a train from a low-rank function, on a tensor grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxquark.fitting.allowance import Allowance
from jaxquark.fitting.terms import Terms
from jaxquark.formats.host import HostExpansion, on_lines
from jaxquark.formats.host_train import HostTrain
from jaxquark.formats.train_space import TrainSpace
from jaxquark.lowrank.cores import difference
from jaxquark.lowrank.fibres import Indices, ascend
from jaxquark.lowrank.train import Train
from jaxquark.lowrank.tucker import LowRank
from jaxquark.sampling.checks import CheckPoints

PEAKS = 48  # local maxima that verification searches from


class Peaks(NamedTuple):
    """The largest error on each line of the grid, over what is allowed there, along each axis."""

    lines: list[np.ndarray]
    shares: list[np.ndarray]
    highest: CheckPoints  # local maxima, whose values are left for verification
    plain: float  # the largest share, if no allowance were below 1


def peaks_of(
    terms: Terms, f: LowRank | Train, allowances: Sequence[Allowance], goal: float
) -> Peaks:
    space = terms.space
    lines = [axis.chebyshev_points(u.meshes[0]) for axis, u in zip(space.axes, f.factors)]
    allowed = list(map(Allowance.at, allowances, lines))
    if isinstance(space, TrainSpace):
        assert isinstance(f, Train)
        return _on_fibres(HostTrain.of(space, terms.coefficients), f, lines, allowed, goal)
    assert isinstance(f, LowRank)
    return _on_grid(HostExpansion.of(space, terms.coefficients), f, lines, allowed, goal)


def _on_fibres(
    fit: HostTrain, f: Train, lines: list[np.ndarray], allowed: list[np.ndarray], goal: float
) -> Peaks:
    """The grid is far too large, so a search visits some of its lines."""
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


def _on_grid(
    fit: HostExpansion, f: LowRank, lines: list[np.ndarray], allowed: list[np.ndarray], goal: float
) -> Peaks:
    """The grid takes a few rows at a time. With one axis it has a single column."""
    matrices = [np.c_[a.sample(t), u(t[:, None])] for a, u, t in zip(fit.axes, f.factors, lines)]
    core = np.zeros([matrix.shape[1] for matrix in matrices] + [f.core.shape[-1]])
    core[tuple(map(slice, fit.dense.shape))] = fit.dense * fit.scale
    core[tuple(slice(-n, None) for n in f.core.shape)] = -f.core
    rows, columns = allowed + [np.ones(1)] * (2 - len(lines))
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
    highest = _local_maxima(shares[: len(lines)], partners)[: len(lines)]
    return Peaks(lines, shares[: len(lines)], _as_starts(lines, highest), plain)


def _local_maxima(shares: list[np.ndarray], partners: list[np.ndarray]) -> np.ndarray:
    """The highest along each axis. `partners` holds the index on the other axis of each share."""
    indices = []
    for axis, (own, others) in enumerate(zip(shares, partners)):
        padded = np.pad(own, 1)
        tops = np.flatnonzero((own >= padded[:-2]) & (own >= padded[2:]))
        tops = tops[np.argsort(-own[tops])[: PEAKS // len(shares)]]
        indices.append(np.roll(np.c_[tops, others[tops]], axis, axis=1))
    return np.unique(np.concatenate(indices), axis=0).T


def _as_starts(lines: list[np.ndarray], at: np.ndarray) -> CheckPoints:
    """Points of the grid, from a row of indices for each axis. They reach to their neighbours."""
    points = np.stack([t[own] for t, own in zip(lines, at)], axis=1)
    gaps = [np.maximum(np.diff(t, prepend=0), np.diff(t, append=1)) for t in lines]
    extents = np.stack([g[own] for g, own in zip(gaps, at)], axis=1)
    return CheckPoints(points, extents, points[:, :0])
