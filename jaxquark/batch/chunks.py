"""All members on one overlay: what they share on the devices, and the launches for each chunk."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from jaxquark._util.arrays import capacity, check_memory, pad, pad_edge, runs
from jaxquark._util.host import on_host
from jaxquark.batch import judging
from jaxquark.batch.devices import COPIED, SPLIT, Devices
from jaxquark.batch.family import Family, Members, WideProgram
from jaxquark.batch.judging import (
    AtPoles,
    CheckRows,
    CheckSetup,
    Findings,
    GridSets,
    LeafArrays,
    TermMaps,
    Verdicts,
)
from jaxquark.batch.mean_square_terms import CHUNK_VALUES
from jaxquark.batch.overlay import Overlay
from jaxquark.calling.function import moved_aside
from jaxquark.calling.tracing import CACHED_PROGRAMS
from jaxquark.domain.axes import Domain
from jaxquark.fitting.settings import Settings
from jaxquark.formats.interpolation import SAMPLES, interpolation_by, sample_lines, setting_rows
from jaxquark.formats.spaces import Space
from jaxquark.formats.synthesis import Entries, Shapes, Synthesis, as_series
from jaxquark.frame import hats
from jaxquark.pointwise.assembly import CONFLICT, finest_axes
from jaxquark.pointwise.bisection import SINGULAR, spacing_on
from jaxquark.pointwise.evidence import INNERMOST, hidden_ends
from jaxquark.pointwise.poles import Poles
from jaxquark.pointwise.tolerance import BULK
from jaxquark.poly.series import Points, Tiling
from jaxquark.sampling.check_points import first_look
from jaxquark.sampling.sizes import ByBlock, median_points

ROW = 32  # check points; longer rows waste more on small leaves, and shorter ones gather more
# Arrays are padded, so that overlays share their compilations: to so many leaves at least, and in
# steps of this share of a power of two. In one variable the check points cost more than the leaves.
FEWEST_LEAVES, STEP = {1: 64, 2: 16}, {1: 1, 2: 1 / 8}
FEWEST_MEMBERS = {1: 32, 2: 4}  # of a chunk, likewise
FEWEST_ROWS = 32  # beyond those that the check points would fill, likewise
TERMS = 16  # for each of those leaves, likewise; in one variable that is more than there can be


class Kernels(NamedTuple):
    """Each takes the arrays of some members, and then what they share.

    Only the first two call f, so all functions share the others.
    """

    sampled: Callable
    searched: Callable
    surveyed: Callable
    joined: Callable
    judged: Callable


class Chunks:
    """Collects the coefficients and the verdicts of the members that it has fitted, on the host."""

    def __init__(
        self,
        family: Family,
        program: WideProgram,
        overlay: Overlay,
        settings: Settings,
        devices: Devices,
    ) -> None:
        self._family, self._devices, self._overlay = family, devices, overlay
        with on_host():
            self._basis = overlay.basis(settings)
            setup, grids = _bench(overlay, self._basis.leaves, settings)
            maps = _maps(self._basis, np.flatnonzero(overlay.kept), len(setup.leaves.low))
        rows = self._basis.entities.rows(overlay.kept)
        self.space = Space(settings.frame, overlay.domain(settings), rows)
        self._even, own = setup.checks.even.points[setup.checks.even.points >= 0], program.program
        self._spacing = setup.leaves.blur * setup.leaves.width
        points = sum(lines[0].shape[1] * math.prod(x.shape[2] for x in lines) for lines in grids)
        members = max(len(family), FEWEST_MEMBERS[settings.axes])
        self._size = devices.chunk_size(members, CHUNK_VALUES // (own.channels * points))
        self._kernels = Kernels(
            *_calling_f(devices, replace(program, constants=[])), *_for_any_f(devices)
        )
        columns = math.prod(own.shape) if setup.norm.is_by_output else 1
        nothing = np.zeros((self._size, len(setup.leaves.low), columns))
        none = AtPoles(np.zeros((*nothing.shape, 3), bool), nothing[:, 0] + np.inf)
        with jax.enable_x64(True):
            self._shared = devices.put((setup, maps, grids, program.constants), COPIED)
            self._no_poles, self._no_tips = devices.put((none, nothing), SPLIT)
        dtype = np.result_type(setup.dtype, 1j if own.is_complex else 1)
        self.coefficients = np.empty((len(family), len(rows), *own.shape), dtype)
        shapes = [(len(family),)] * 4 + [(len(family), columns)] * 4
        self.verdicts = Verdicts(*(np.full(shape, np.nan) for shape in shapes))

    def fit(self, members: Members, report: Callable[[int], Any]) -> None:
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            for chunk, found in self._devices.in_chunks(self._launch, members, self._size):
                coefficients, verdicts = found[0][:, : len(self.space)], found[1]
                self.coefficients[chunk] = coefficients.reshape(-1, *self.coefficients.shape[1:])
                for whole, part in zip(self.verdicts, verdicts):
                    whole[chunk] = part
                report(len(chunk))

    def discard(self, is_broken: np.ndarray) -> None:
        """Give NaN to some members, and to those that the kernels have found not to be finite."""
        is_broken = is_broken | np.isnan(self.verdicts.share)
        for array in self.coefficients, *self.verdicts:
            array[is_broken] = np.nan

    def _launch(self, members: Members) -> tuple[Any, Verdicts]:
        kernels, devices = self._kernels, self._devices
        setup, maps, grids, constants = self._shared
        leaves = devices.put(self._family.take(members), SPLIT)
        values = kernels.sampled((leaves,), (constants, grids))
        (target, survey), poles = kernels.surveyed((values,), (setup,)), self._no_poles
        if len(self._overlay.poles):
            known = devices.fetch((target, values[1], survey))
            target, poles = devices.put(self._mended(*known), SPLIT)
        own, tips = (target, values[1], survey, poles), self._no_tips
        coefficients, blocks, misses, doubts = kernels.joined(own, (setup, maps))
        if (devices.fetch(doubts.scores) > 1).any():  # most functions never compile the search
            tips = kernels.searched((leaves, blocks, doubts), (constants, setup.leaves))
        return coefficients, kernels.judged((survey, misses, tips), ())

    @on_host()
    @np.errstate(all="ignore")
    def _mended(
        self, target: Shapes, fresh: np.ndarray, survey: Findings
    ) -> tuple[Shapes, AtPoles]:
        """With the means that the poles need, and where those are. Members count as outputs."""
        leaves, domain = self._basis.leaves, self.space.domain
        count, outputs = len(leaves), target.shape[-1]

        def as_outputs(array: np.ndarray) -> np.ndarray:
            array = np.moveaxis(array[:, :count], 0, -2).reshape(count, *array.shape[2:-1], -1)
            return np.where(np.isfinite(array), array, 0)

        def as_members(array: np.ndarray) -> np.ndarray:
            array = array.reshape(*array.shape[:-1], -1, outputs)
            return pad(np.moveaxis(array, -2, 0), *target.shape[:2])

        known = target, survey.own.error, survey.own.rise, survey.strictest
        shapes, error, rise, allowed = map(as_outputs, known)
        misses = (error.max(axis=1) > CONFLICT * allowed) & (error > SINGULAR * rise).any(axis=1)
        is_finest = finest_axes(leaves.width, self._overlay.can_split)
        poles = Poles.of(as_series(leaves, shapes), domain, is_finest, misses, allowed)
        around = poles.surroundings(leaves, self._spacing[:count])
        marks = np.stack(list(map(as_members, [poles.outputs, *around])), axis=-1)
        usual = np.quantile(abs(fresh.reshape(*fresh.shape[:2], -1)[..., self._even]), BULK, -1)
        usual[(usual == 0) | ~marks.reshape(len(marks), -1).any(axis=1, keepdims=True)] = np.inf
        interpolation = interpolation_by(self._basis, poles.outputs.sum(axis=1))
        return as_members(poles.mended(shapes, interpolation, domain)), AtPoles(marks, usual)


def _for_each(devices: Devices, kernel: Callable) -> Callable:
    return devices.parallel(lambda own, shared: jax.vmap(lambda a: kernel(*a, *shared))(own))


@lru_cache
def _for_any_f(devices: Devices) -> tuple[Callable, Callable, Callable]:
    joined = devices.parallel(lambda own, shared: judging.joined(*own, *shared))
    return _for_each(devices, judging.surveyed), joined, _for_each(devices, judging.judged)


@lru_cache(CACHED_PROGRAMS)
def _calling_f(devices: Devices, program: WideProgram) -> tuple[Callable, Callable]:
    def sampled(leaves: list, constants: list, grids: GridSets) -> Any:
        return judging.sampled(partial(program, constants + leaves), grids)

    def searched(leaves: list, blocks: Any, doubts: Any, constants: list, cells: LeafArrays) -> Any:
        g = partial(program, constants + leaves)
        return judging.searched(g, program.domain, blocks, doubts, cells)

    return _for_each(devices, sampled), _for_each(devices, searched)


def _bench(overlay: Overlay, cells: Tiling, settings: Settings) -> tuple[CheckSetup, GridSets]:
    """With the grids on which f is sampled."""
    domain, axes, budget = overlay.domain(settings), settings.axes, settings.budget
    step = max(int(STEP[axes] * capacity(len(cells))), FEWEST_LEAVES[axes])
    leaves = _leaf_arrays(overlay, domain, settings, step * math.ceil(len(cells) / step))
    checks, points = _check_rows(cells, domain, settings)
    grids = sample_lines(leaves.low, leaves.width), list(points.T[..., None])
    tol, atol = np.array(budget.tol, float), np.array(budget.atol, float)
    setup = CheckSetup(leaves, checks, tol, atol, settings.norm.of_sum, budget.precision.dtype)
    return setup, tuple(_both_versions(lines, domain) for lines in grids)


def _maps(basis: Synthesis, kept: np.ndarray, count: int) -> TermMaps:
    """For so many leaves, with those that pad."""
    axes, terms = basis.leaves.axes, capacity(len(kept), TERMS * count)
    to_terms = interpolation_by(basis, basis.leaves.volume).substitution(kept)
    rows, sources = setting_rows(basis, basis.leaves.volume, 2**axes), np.unique(to_terms.indices)
    assert rows is not None
    to_leaves = basis.matrix[:, kept]
    corners = np.arange(to_leaves.shape[0]).reshape(-1, *basis.block)[:, *[slice(2)] * axes]
    return TermMaps(
        pad(rows[sources], capacity(len(sources), terms)),
        _entries(to_terms[:, sources], terms),
        _entries(to_leaves, terms),
        _entries(abs(to_leaves[corners.ravel()]), count << axes),
        terms,
    )


def _both_versions(lines: list[np.ndarray], domain: Domain) -> tuple[np.ndarray, ...]:
    versions = np.stack([lines, moved_aside(lines, domain)], axis=1)
    return tuple(side.from_unit(t) for side, t in zip(domain, versions))


def _entries(matrix: csr_array, least: int) -> Entries:
    """Padded with entries beyond the last row, which products drop."""
    rows, columns, weights = Entries.of(matrix, np.dtype(float))
    size, beyond = capacity(matrix.nnz, least), np.iinfo(rows.dtype).max
    return Entries(pad(rows, size, fill=beyond), pad(columns, size), pad(weights, size))


def _leaf_arrays(overlay: Overlay, domain: Domain, settings: Settings, count: int) -> LeafArrays:
    at = pad_edge(np.arange(len(overlay.boxes)), count)
    boxes, is_used = overlay.boxes[at], np.c_[:count] < len(overlay.boxes)
    spacing = spacing_on(boxes, domain, settings.budget.limits.level)[0]
    margins = [np.isin(boxes[:, n], side.knots) * side.margin for n, side in enumerate(domain)]
    inside = boxes + np.maximum(np.stack(margins, axis=1), INNERMOST * np.diff(boxes)) * [1, -1]
    width = np.diff(boxes)[..., 0]
    cells = boxes[..., 0], width, inside, hidden_ends(boxes, spacing, domain), spacing / width
    return LeafArrays(*cells, overlay.can_split[at], overlay.aims[at], is_used)


def _check_rows(leaves: Tiling, domain: Domain, settings: Settings) -> tuple[CheckRows, Points]:
    """The first look of `approximate`, so that a member's own tree sees what has failed it."""
    points, extents = first_look(settings.resolution, settings.places)
    is_even = (extents == 1).all(axis=1)
    if is_even.sum() < len(more := median_points(leaves.axes)):
        points, is_even = np.r_[points, more], np.r_[is_even, np.ones(len(more), bool)]
    clear = np.flatnonzero(np.all([s.is_clear(t) for s, t in zip(domain, points.T)], axis=0))
    owners = leaves.locate(points[clear])
    order, sizes = clear[np.argsort(owners, kind="stable")], np.bincount(owners)
    leaf, row = runs(-(-sizes // ROW))
    rows = len(points) // ROW + capacity(len(leaf) - len(points) // ROW, FEWEST_ROWS)
    task = f"Checking each member at {len(points):,} points"
    check_memory(2 * rows * ROW * SAMPLES**leaves.axes, task, "Lower resolution.")
    leaf, row = pad_edge(leaf, rows), pad_edge(row, rows)
    ranks = np.minimum(ROW * row[:, None] + np.arange(ROW), sizes[leaf, None] - 1)
    at = order[(np.cumsum(sizes) - sizes)[leaf, None] + ranks]
    local = (points[at] - leaves.low[leaf, None]) / leaves.width[leaf, None]
    shapes, *others = hats.shapes(np.moveaxis(local, -1, 0), SAMPLES).copy()
    for other in others:
        shapes = np.einsum("rpi,rpj->rpij", shapes, other).reshape(rows, ROW, -1)
    distinct, slots = np.unique(at, return_index=True)
    even = ByBlock.of(points[distinct[is_even[distinct]]])
    even = even._replace(points=np.r_[slots[is_even[distinct]], -1][even.points])
    return CheckRows(leaf, shapes, even), points[at.ravel()]
