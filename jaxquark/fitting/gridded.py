"""The source for a function that is cheap on tensor grids, and smooth on the cells of known meshes.

A product of expansions is such a function. Its values at all Gauss points are two matrix products,
and a randomised SVD of those is its low-rank form.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from jaxquark._util.arrays import along, norms_sq, unfold
from jaxquark._util.channels import Channels, real_columns
from jaxquark.axis.quadrature import gauss, legendre, unit_gauss
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Reference, Source, Truth
from jaxquark.frame.parameters import on_grid_of_breaks
from jaxquark.lowrank.series import CellSeries, Values
from jaxquark.lowrank.tucker import FIRST_RANK, OVERSAMPLING, LowRank
from jaxquark.sampling.cells import DEGREE, TAIL
from jaxquark.sampling.checks import CheckPoints
from jaxquark.sampling.function import Function

MAX_VALUES = 2**23  # on a grid; beyond it, cells that adapt to both axes are cheaper
ROUNDS = 10  # of halving; a function that needs more has features that its meshes do not tell
DOUBT = 3  # times its accuracy: so far the form may be from the check points

OnGrid = Callable[[Sequence[np.ndarray]], np.ndarray]  # from lines to values, with outputs last


def gridded(
    on_grid: OnGrid,
    function: Function,
    meshes: Sequence[np.ndarray],
    checks: CheckPoints,
    settings: Settings,
) -> Source | None:
    """The source in L2, or None if no grid will do. `checks` is a quadrature rule with values."""
    budget, scale = settings.budget, float(abs(checks.values).max()) or 1.0
    channels = Channels(function.shape, np.iscomplexobj(checks.values), scale)

    def columns(values: Values) -> Values:
        return real_columns(values / scale)

    checks = checks._replace(values=columns(checks.values))
    weights = checks.extents.prod(axis=1)
    size = math.sqrt(weights @ norms_sq(checks.values))
    accuracy = budget.SAMPLING * max(budget.tol * size, budget.atol / scale)
    for _ in range(ROUNDS):
        rules = [gauss(mesh, DEGREE + 1) for mesh in meshes]
        if math.prod(len(rule.points) for rule in rules) * checks.values.shape[1] > MAX_VALUES:
            return None
        values = columns(on_grid([rule.points for rule in rules]))
        function.samples += values[..., 0].size
        for axis, rule in enumerate(rules):
            np.moveaxis(values, axis, -1)[...] *= np.sqrt(rule.weights)
        if not np.isfinite(values).all():
            return None
        f = _low_rank(values, meshes, accuracy / 3)
        tails_sq = [
            norms_sq(u.coefficients[:, -TAIL:] * f.singular_values(axis))
            for axis, u in enumerate(f.factors)
        ]
        if sum(map(np.sum, tails_sq)) <= accuracy**2:
            break
        least_sq = accuracy**2 / sum(map(len, tails_sq))
        meshes = [_halved(mesh, own > least_sq) for mesh, own in zip(meshes, tails_sq)]
    else:
        return None
    if weights @ norms_sq(f(checks.points) - checks.values) > (DOUBT * accuracy) ** 2:
        return None  # a layer or a peak lies between the grid's points
    reference = Reference(
        lambda measures, accuracy: f.truncated(accuracy),
        settings.norm,
        f.norm,
        max(budget.tol * f.norm, budget.atol / scale),
        channels,
        settings.zero_boundary,
        samples=lambda: function.samples,
        truth=Truth(lambda t: columns(function(t)), checks, len(checks.points), lambda: MAX_VALUES),
    )
    return lambda share: reference


def _halved(mesh: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return np.union1d(mesh, on_grid_of_breaks((mesh[:-1] + mesh[1:])[cells] / 2))


def _low_rank(values: np.ndarray, meshes: Sequence[np.ndarray], accuracy: float) -> LowRank:
    """From the values times the roots of their weights, which are orthonormal coordinates."""
    (t, w), rank, random = unit_gauss(DEGREE + 1), FIRST_RANK, np.random.default_rng(0)
    analysis = legendre(t, DEGREE).T * np.sqrt(w)
    while True:
        core, factors = values, []
        for axis, mesh in enumerate(meshes):
            slices = unfold(core, axis)
            if slices.shape[1] > rank:
                slices = slices @ random.normal(size=(slices.shape[1], rank))
            basis = scipy.linalg.qr(slices, mode="economic", check_finite=False)[0]
            series = analysis @ basis.reshape(-1, DEGREE + 1, basis.shape[1])
            factors.append(CellSeries.on_meshes([mesh], series.reshape(basis.shape)))
            core = along(basis.T, core, axis)
        f = LowRank(tuple(factors), core).truncated(accuracy)
        if max(f.core.shape[:-1]) <= rank - OVERSAMPLING:
            return f
        rank *= 2
