"""From the train of a cross to what a patch stores: lower ranks, and functions of hats and bubbles.

The ranks come from TT-SVD in a mean square in which all cells count alike, and a search checks the
largest error. The functions of each axis are then joined and trimmed as those of a tree are.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import cell_of
from jaxquark._util.precision import working_dtype
from jaxquark.domain.axes import AxisMap, Warp
from jaxquark.formats.interpolation import SAMPLES, interpolation_by
from jaxquark.formats.partition import DEGREE
from jaxquark.formats.synthesis import as_series
from jaxquark.frame import hats
from jaxquark.frame.boundary import Ends
from jaxquark.frame.parameters import half_of
from jaxquark.lowrank.cores import ascend, by_length, slices
from jaxquark.lowrank.decompositions import Train
from jaxquark.pointwise import joining
from jaxquark.pointwise.bisection import first_meshes
from jaxquark.poly.quadrature import legendre
from jaxquark.poly.series import CellSeries, Points
from jaxquark.sampling.sampler import FLOOR

PLACES = (
    np.sin(np.linspace(1e-3, np.pi / 2 - 1e-3, 16)) ** 2
)  # of a cell, which show an error's peaks
PEAK_OVER_MEAN = 3  # of the error of rounding, for each axis; the first guess at it
ROUNDS = 3
SLICES = 256  # random lines along an axis, which show how much each of its functions counts
HALVINGS = 3  # of cells whose power series would cancel
PEAKS = 32  # of a patch's error, from which the verification searches

Factors = Callable[[int, np.ndarray], np.ndarray]  # of the error, on the cells of an axis's mesh


class Allowance(NamedTuple):
    """The error that a train may gain: `error`, times a factor for each cell of each axis."""

    error: float
    factors: Factors
    is_by_channel: bool  # or else for their length


class Joints(NamedTuple):
    """Where the functions of an axis are zero, and where they may jump beside the breaks."""

    side: AxisMap
    pinned: Ends
    cuts: np.ndarray


class AxisTerms(NamedTuple):
    """The elements of an axis, by their supports and degrees, and its functions in them."""

    supports: hats.Supports
    degrees: np.ndarray
    factor: np.ndarray
    functions: CellSeries


def rounded(f: Train, allowance: Allowance) -> tuple[Train, Points]:
    """With low ranks but within the allowance, and the points where it has changed most."""
    meshes = [u.meshes[0] for u in f.factors]
    factors = list(map(allowance.factors, range(len(meshes)), meshes))
    densities = [1 / (np.diff(m) * len(own) * own**2) for m, own in zip(meshes, factors)]
    accuracy = allowance.error / PEAK_OVER_MEAN / len(meshes)
    exact = f.weighted(densities, 0)
    for _ in range(ROUNDS):
        fewer = exact.weighted(densities, max(accuracy, FLOOR / 5 * exact.norm))
        peaks, distance = farthest(fewer, f, allowance)
        if distance <= allowance.error:
            return fewer, peaks
        accuracy *= allowance.error / distance / 2
    return exact, peaks


def farthest(first: Train, second: Train, allowance: Allowance) -> tuple[Points, float]:
    """Points where two trains differ most, and that distance."""
    apart = Train.total([first, second.times(-1)])
    tables, cores = _tables(apart, allowance), list(apart.cores)
    if allowance.is_by_channel:  # the channels are one more axis then, which is far cheaper
        tables.append(channels := np.eye(cores[-1].shape[2]))
        cores.append(channels[..., None])
    found = ascend(tables, cores, by_length)
    lines = _lines(apart)
    return np.stack([t[n] for t, n in zip(lines, found.indices[:PEAKS].T)], 1), found.scores[0]


def _lines(f: Train) -> list[np.ndarray]:
    return [(u.low + u.width * PLACES).ravel() for u in f.factors]


def _tables(f: Train, allowance: Allowance) -> list[np.ndarray]:
    """The functions of each axis at the places of its cells, over the factors there."""
    scales = (
        allowance.factors(n, u.meshes[0]) * np.sqrt(u.volume) for n, u in enumerate(f.factors)
    )
    series = (u.scaled(1 / own).coefficients for u, own in zip(f.factors, scales))
    return [(legendre(PLACES, own.shape[1] - 1) @ own).reshape(-1, own.shape[-1]) for own in series]


def in_hats_and_bubbles(
    f: Train, allowance: Allowance, joints: Sequence[Joints], peaks: Points
) -> tuple[list[AxisTerms], Points]:
    """The functions of each axis within the allowance, and the points where f has changed most.

    A function counts for as much as it does on random lines, and on those through the peaks.
    """
    tables, lines = _tables(f, allowance), _lines(f)
    at = np.random.default_rng(0).integers(list(map(len, tables)), size=(SLICES, len(tables)))
    for _ in range(ROUNDS):
        at, axes = np.r_[at, np.transpose(list(map(cell_of, lines, peaks.T)))], []
        for axis, (u, own) in enumerate(zip(f.factors, slices(tables, f.cores, at))):
            sizes = abs(own).max(axis=2) if allowance.is_by_channel else np.linalg.norm(own, axis=2)
            weights = sizes.max(axis=0) / allowance.error
            u = u.on_mesh(np.union1d(u.meshes[0], *first_meshes((joints[axis].side,))))
            u = _well_conditioned(u, weights)
            budgets = allowance.factors(axis, u.meshes[0])[:, None] / len(joints)
            axes.append(_joined(u, weights, budgets, joints[axis]))
        peaks, distance = farthest(
            f._replace(factors=tuple(a.functions for a in axes)), f, allowance
        )
        if distance <= allowance.error:
            break
    return axes, peaks


def _shapes(u: CellSeries) -> np.ndarray:
    matrix = np.linalg.inv(hats.to_legendre(DEGREE + 1) / np.sqrt(2 * np.c_[: DEGREE + 1] + 1))
    return matrix[:, : u.coefficients.shape[1]] @ u.scaled(u.volume**-0.5).coefficients


def _well_conditioned(u: CellSeries, weights: np.ndarray) -> CellSeries:
    """On cells so narrow that Horner's rule loses no more than the weights or the values allow."""
    for _ in range(HALVINGS):
        powers = abs(hats.to_powers(DEGREE + 1) @ _shapes(u)).sum(axis=1) @ weights
        sizes = abs(u.coefficients).sum(axis=1) @ weights / np.sqrt(u.volume)
        cancels = (np.finfo(working_dtype()).eps * powers > 1) & (powers > 4 * sizes)
        middles = u.low + half_of(u.low, u.width)
        u = u.on_mesh(np.union1d(u.meshes[0], middles[cancels]))
    return u


def _joined(u: CellSeries, weights: np.ndarray, budgets: np.ndarray, joints: Joints) -> AxisTerms:
    """They may jump at breaks and cuts. Any other vertex takes its value from the better cell."""

    def lengths(values: np.ndarray) -> np.ndarray:
        return abs(values) @ weights[:, None]

    side, pinned, cuts = joints
    shapes, places = _shapes(u), np.union1d(side.knots, cuts % 1)
    places = places if side.warp is Warp.WRAP else places[places > 0]
    above = cell_of(u.meshes[0], places)
    steps = lengths(shapes[above, 0] - shapes[above - 1, 1]) > budgets[above]
    basis = joining.basis_on(u, (side,), [places[steps[:, 0]]], [pinned])
    coefficients = interpolation_by(basis, lengths(shapes[:, -2:]).sum(axis=(1, 2)))(shapes)
    target = np.pad(basis(coefficients), [(0, 0), (0, SAMPLES - basis.count), (0, 0)])
    kept = joining.trimmed(basis, coefficients, target, budgets, lengths)[0]
    supports, entity, degrees = basis.entities
    functions = as_series(u, basis(coefficients * kept[:, None]))
    return AxisTerms(supports[entity[kept]], degrees[kept], coefficients[kept], functions)
