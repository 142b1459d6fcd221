"""The largest distances of terms from a low-rank function, on a tensor grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxquark.fitting.allowance import Allowance
from jaxquark.fitting.terms import Terms
from jaxquark.formats.host import HostExpansion, on_lines
from jaxquark.lowrank.tucker import LowRank
from jaxquark.sampling.checks import CheckPoints

PEAKS = 48  # local maxima that verification searches from


class Peaks(NamedTuple):
    """The largest error on each line of the grid, over what is allowed there, along each axis."""

    lines: list[np.ndarray]
    shares: list[np.ndarray]
    partners: list[np.ndarray]  # the index on the other axis at which it is taken
    plain: float  # the largest share, if no allowance were below 1


def peaks_of(terms: Terms, f: LowRank, allowances: Sequence[Allowance], goal: float) -> Peaks:
    """The grid takes a few rows at a time. With one axis it has a single column."""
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


def highest(peaks: Peaks) -> CheckPoints:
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
