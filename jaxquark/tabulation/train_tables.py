"""The table of a tensor train: its cores, and a table of one variable for each axis's functions.

The train is linear in those functions. So an axis's error is that of an expansion of one variable
whose outputs are slices of the train, and its mesh is chosen as for such an expansion.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.polynomial.polynomial import polyvander

from jaxquark._util.arrays import Channels, along, cell_of, unfold
from jaxquark._util.precision import working_dtype
from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.domain.norm import Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.format import Format
from jaxquark.formats.host_forms import HostExpansion, HostTrain
from jaxquark.formats.spaces import Blocks, TrainBlock, as_functions
from jaxquark.formats.tables import PatchTable, TrainTable
from jaxquark.formats.train_algebra import as_patches, stored
from jaxquark.formats.trains import TrainFormat
from jaxquark.linalg.least_squares import r_factor
from jaxquark.lowrank.cores import (
    ascend,
    by_length,
    difference,
    slices,
    triangular_factors,
)
from jaxquark.poly.mesh import Mesh
from jaxquark.poly.series import CellSeries
from jaxquark.tabulation import term_tables
from jaxquark.tabulation.cell_tables import ROUNDINGS, Criterion
from jaxquark.tabulation.mesh_tables import NOISE, TableProjection, projected

SLICES = 1024  # random ones along each axis, on which a pointwise table finds its meshes
ROUNDS = 4  # in which a search may show that those have missed something
SEEN = 0.9  # of the largest distance: what the search's grid is sure to show of it


class AxisTable(NamedTuple):
    """The functions of one axis, as power series on the cells of a mesh."""

    mesh: Mesh
    series: Float[np.ndarray, "cells powers functions"]

    def __call__(self, t: np.ndarray) -> Float[np.ndarray, "m functions"]:
        cell = cell_of(self.mesh.breaks, t)
        u = (t - self.mesh.centres[cell]) / self.mesh.radii[cell]
        return np.einsum("mp,mpf->mf", polyvander(u, self.mesh.powers - 1), self.series[cell])


class TableGoal(NamedTuple):
    """The user's `tol`, the norm of the whole function, and one patch's share of the distance."""

    tol: float | None
    outcome: Outcome
    norm: Norm
    size: float
    share: float


def table_of_train(
    plan: TrainFormat, coefficients: np.ndarray, tol: float | None, outcome: Outcome, norm: Norm
) -> tuple[np.ndarray, Format]:
    """The entries and the format of a table within `tol`, in the norm that `outcome` holds in."""
    whole, units = HostTrain.of(plan.space, coefficients), np.ones(1)
    size = norm.of(whole) * whole.scale
    if norm.has_floor and not plan.link and outcome.floor is not None:
        floors = np.ravel(outcome.floor).repeat(1 + plan.space.is_complex)
        units = np.where(floors > 0, floors, size) / size
    parts, tables = (
        plan.space.parted(coefficients.astype(float)),
        list[tuple[np.ndarray, TrainTable]](),
    )
    for own, space in parts:
        fit, share = HostTrain.of(space, own), norm.share(len(parts) - 1 if tables else 1)
        goal = TableGoal(tol, outcome, norm, size, share * norm.share(min(len(parts), 2)))
        if norm.is_pointwise:
            axes = _by_halving(fit, space.domain, goal, units)
        else:
            axes = _by_projection(fit, space.blocks(own)[0], space.domain, goal)
        tables.append(_entries(TrainFormat(space, plan.outside), own, axes))
    if len(tables) == 1:
        return tables[0]
    with jax.enable_x64(True):
        entries, space = as_patches([table.expanded(entries) for entries, table in tables])
        entries, space = stored(blocks := space.blocks(entries), blocks, space)
    return np.asarray(entries), PatchTable(space, plan.outside)


def _entries(
    plan: TrainFormat, coefficients: np.ndarray, tables: Sequence[AxisTable]
) -> tuple[np.ndarray, TrainTable]:
    space, (blocks,) = plan.space, plan.space.blocks(coefficients)
    arrays = [
        TrainBlock(own.series @ as_functions(block).factor, None)
        if block.factor is None
        else TrainBlock(own.series, block.core)
        for own, block in zip(tables, blocks)
    ]
    entries = np.concatenate([array.ravel() for array in jax.tree.leaves(arrays)])
    functions = tuple(None if factor is None else factor.shape[1] for factor, _ in blocks)
    sizes = tuple(own.mesh for own in tables), functions, space.ranks, space.channels
    return entries, TrainTable(space.domain, plan.outside, *sizes, space.link)


def _by_projection(
    fit: HostTrain, blocks: Blocks, domain: Domain, goal: TableGoal
) -> list[AxisTable]:
    tol, outcome, norm, size, share = goal
    methods, tables = [], []
    for axis, (factor, _), mixing in zip(fit.axes, blocks, _all_slices(fit)):
        dense = mixing if factor is None else factor @ mixing
        slices = HostExpansion((axis,), dense, Channels(dense.shape[1:], False, fit.scale))
        methods.append(TableProjection(slices, norm, term_tables.MAX_CELLS))
    errors = (term_tables.allowed_error(m, size / fit.scale, norm, tol, outcome) for m in methods)
    allowed = share * max(errors)
    for method, side, functions in zip(methods, domain, fit.train.factors):
        share = max(allowed * norm.share(len(domain)), method.floor)
        (mesh,) = term_tables.choose_meshes(method, (side,), share)
        series = projected(functions, mesh)
        tables.append(AxisTable(mesh, series.reshape(mesh.cells, mesh.powers, series.shape[1])))
    return tables


def _by_halving(
    fit: HostTrain, domain: Domain, goal: TableGoal, units: np.ndarray
) -> list[AxisTable]:
    """On some slices along each axis. A search then checks the whole table.

    The distance of each channel is that many `units` times the one that the size allows.
    """
    (tol, outcome, norm, size, share), axes = goal, len(fit.axes)
    fit = replace(fit, patches=[fit.train.times(1 / units)])
    rounding = 2 * float(np.finfo(working_dtype()).eps) * size
    allowed = share * term_tables.checked_distance(norm, size, tol, outcome, rounding) / fit.scale
    noise = axes * (ROUNDINGS * rounding / (size or 1) + NOISE) * fit.largest()
    accepted, share = max(SEEN * allowed, noise), allowed * norm.share(axes)
    mixings = _sampled_slices(fit)
    for _ in range(ROUNDS):
        tables = [_halved(*own, share) for own in zip(fit.train.factors, mixings, domain)]
        if (distance := _distance(fit, tables)) <= accepted:
            return tables
        share *= accepted / distance / 2
    raise ValueError("No table within tol was found. Pass a larger tol, or call the train itself.")


def _halved(functions: CellSeries, mixing: np.ndarray, side: AxisMap, allowed: float) -> AxisTable:
    criterion = Criterion(
        lambda low, *_: np.full((len(low), 1), allowed), [side.edges], mixing=mixing
    )
    cells, series = term_tables.choose_cells(functions, criterion)
    return AxisTable(Mesh(cells.meshes[0], series.shape[1]), series[np.argsort(cells.low[:, 0])])


def _all_slices(fit: HostTrain) -> list[Float[np.ndarray, "functions slices"]]:
    """For each axis, mixtures of its functions with the mean square of all slices along it."""
    triangles = [r_factor(u.matrix) for u in fit.train.factors]
    cores = [along(r, core, 1) for r, core in zip(triangles, fit.train.cores)]
    before = triangular_factors(cores)
    ends = np.eye(cores[-1].shape[2])[None]  # the channels, as one more axis
    after = triangular_factors([ends, *(core.T for core in cores[::-1])])[-2:0:-1]
    centres = (along(b, along(a, core, 0), 2) for a, core, b in zip(before, fit.train.cores, after))
    return [r_factor(unfold(centre, 1).T).T for centre in centres]


def _sampled_slices(fit: HostTrain) -> list[Float[np.ndarray, "functions slices"]]:
    """Mixtures whose ellipsoid encloses some slices: at random, and where the train is largest."""
    tables, cores = fit.tables(), fit.train.cores
    drawn = np.random.default_rng(0).integers(list(map(len, tables)), size=(SLICES, len(tables)))
    found = []
    for own in slices(tables, cores, np.r_[drawn, ascend(tables, cores, by_length).indices]):
        q, r = np.linalg.qr(unfold(own, 1).T)
        found.append(r.T * np.linalg.norm(q.reshape(len(own), -1), axis=1).max())
    return found


def _distance(fit: HostTrain, tables: Sequence[AxisTable]) -> float:
    """The largest that a search finds between the train and its table."""
    both = []
    for axis, u, table in zip(fit.axes, fit.train.factors, tables):
        t = axis.chebyshev_points(table.mesh.breaks)
        both.append(np.c_[u(t[:, None]), table(t)])
    return ascend(both, difference(fit.train.cores, fit.train.cores), by_length).scores[0]
