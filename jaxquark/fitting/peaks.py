"""The largest distances of a fitted train from another, on a tensor grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxquark.fitting.allowance import Allowance
from jaxquark.fitting.terms import Terms
from jaxquark.formats.host_train import HostTrain
from jaxquark.formats.train_space import TrainSpace
from jaxquark.lowrank.cores import difference
from jaxquark.lowrank.fibres import Indices, ascend
from jaxquark.lowrank.train import Train
from jaxquark.sampling.checks import CheckPoints

PEAKS = 48  # local maxima that verification searches from


class Peaks(NamedTuple):
    """The largest error on each line of the grid, over what is allowed there, along each axis."""

    lines: list[np.ndarray]
    shares: list[np.ndarray]
    highest: CheckPoints  # local maxima, whose values are left for verification
    plain: float  # the largest share, if no allowance were below 1


def peaks_of(terms: Terms, f: Train, allowances: Sequence[Allowance], goal: float) -> Peaks:
    """The grid is far too large, so a search visits some of its lines."""
    assert isinstance(terms.space, TrainSpace)
    fit = HostTrain.of(terms.space, terms.coefficients)
    lines = [axis.chebyshev_points(u.meshes[0]) for axis, u in zip(fit.axes, f.factors)]
    allowed = list(map(Allowance.at, allowances, lines))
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
