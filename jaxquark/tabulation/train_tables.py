"""The table of a tensor train: its cores, and a table of one variable for each axis's functions.

The train is linear in those functions. So an axis's error is that of an expansion of one variable
whose outputs are slices of the train, and its mesh is chosen as for such an expansion.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import Channels, along, unfold
from jaxquark.domain.axes import AxisMap
from jaxquark.fitting.norm import Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.format import Format
from jaxquark.formats.host_forms import HostExpansion, HostTrain
from jaxquark.formats.spaces import TrainBlock, as_functions
from jaxquark.formats.tables import TrainTable
from jaxquark.formats.trains import TrainFormat
from jaxquark.linalg.least_squares import r_factor
from jaxquark.lowrank.cores import (
    advance,
    ascend,
    difference,
    lengths,
    right_products,
    triangular_factors,
)
from jaxquark.poly.dictionary import Dictionary
from jaxquark.tabulation import term_tables
from jaxquark.tabulation.mesh_tables import PowerPieces

SLICES = 1024  # random ones along each axis, on which a pointwise table finds its meshes
ROUNDS = 4  # in which a search may show that those have missed something
SEEN = 0.9  # of the largest distance: what the search's grid is sure to show of it


def table_of_train(
    plan: TrainFormat, coefficients: np.ndarray, tol: float | None, outcome: Outcome, norm: Norm
) -> tuple[np.ndarray, Format]:
    """The entries and the format of a table within `tol`, in the norm that `outcome` holds in."""
    space, fit = plan.space, HostTrain.of(plan.space, coefficients)
    blocks = space.blocks(coefficients.astype(float))
    slices = _sampled_slices(fit) if norm.is_pointwise else _all_slices(fit)
    methods = [
        _method(fit, axis, mixing if factor is None else factor @ mixing, norm)
        for axis, (factor, _), mixing in zip(fit.axes, blocks, slices)
    ]
    size = norm.of(fit)
    allowed = max(term_tables.allowed_error(m, size, norm, tol, outcome) for m in methods)
    share = allowed / len(blocks) ** (1 if norm.is_pointwise else 0.5)
    accepted = max(SEEN * allowed, sum(method.floor for method in methods))
    for _ in range(ROUNDS):
        pieces = [_pieces(fit, m, side, share, norm) for m, side in zip(methods, space.domain)]
        if not norm.is_pointwise or (distance := _distance(fit, blocks, pieces)) <= accepted:
            return _table(plan, blocks, pieces)
        share *= accepted / distance / 2
    raise ValueError("No table within tol was found. Pass a larger tol, or call the train itself.")


def _method(fit: HostTrain, axis: Dictionary, dense: np.ndarray, norm: Norm) -> term_tables.Method:
    """For some functions of one axis, in the units of the train."""
    channels = Channels(dense.shape[1:], False, fit.scale)
    return term_tables.method_for(HostExpansion((axis,), dense, channels), norm)


def _pieces(
    fit: HostTrain, method: term_tables.Method, side: AxisMap, share: float, norm: Norm
) -> PowerPieces:
    """The tables of an axis's elements, on a mesh that keeps the method's slices within a share."""
    (mesh,) = term_tables.choose_meshes(method, (side,), max(share, method.floor))
    (axis,) = method.expansion.axes
    entries = _method(fit, axis, np.eye(len(axis)), norm).entries((mesh,))
    return PowerPieces(mesh, entries.reshape(mesh.cells, mesh.powers, len(axis)))


def _table(
    plan: TrainFormat, blocks: Sequence[TrainBlock], pieces: Sequence[PowerPieces]
) -> tuple[np.ndarray, Format]:
    pairs = zip(pieces, map(as_functions, blocks))
    arrays = [TrainBlock(own.series @ factor, core) for own, (factor, core) in pairs]
    entries = np.concatenate([array.ravel() for array in jax.tree.leaves(arrays)])
    space, meshes = plan.space, tuple(own.mesh for own in pieces)
    functions = tuple(None if factor is None else factor.shape[1] for factor, _ in blocks)
    sizes = meshes, functions, space.ranks, space.channels
    return entries, TrainTable(space.domain, plan.outside, *sizes, space.link)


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
    at = np.r_[drawn, ascend(tables, cores, lengths).indices]
    left, found = np.ones((len(at), 1)), []
    for axis, right in enumerate(right_products(tables, cores, at)):
        q, r = np.linalg.qr(unfold(slices := np.tensordot(left, cores[axis], 1) @ right, 1).T)
        found.append(r.T * np.linalg.norm(q.reshape(len(slices), -1), axis=1).max())
        left = advance(left, tables[axis][at[:, axis]], cores[axis])
    return found


def _distance(fit: HostTrain, blocks: Sequence[TrainBlock], pieces: Sequence[PowerPieces]) -> float:
    """The largest that a search finds between the train and its table."""
    tables = []
    for axis, u, (factor, _), table in zip(fit.axes, fit.train.factors, blocks, pieces):
        t = axis.chebyshev_points(table.mesh.breaks)
        values = table.at(table.mesh.find(t), t, 0 * t)
        tables.append(np.c_[u(t[:, None]), values if factor is None else values @ factor])
    cores = difference(fit.train.cores, fit.train.cores)
    return ascend(tables, cores, lengths).scores[0]
