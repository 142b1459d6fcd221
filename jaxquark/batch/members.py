"""Fit and verify every member on given terms, a chunk of members at a time."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxquark._util.progress import progress_bar
from jaxquark.batch import pointwise
from jaxquark.batch.devices import COPIED, SPLIT, Devices
from jaxquark.batch.family import Family
from jaxquark.fitting.grids import Grids, checking_grids, pointwise_grid
from jaxquark.fitting.projection import Projector, compare, projector, residual, rounded
from jaxquark.fitting.settings import Settings
from jaxquark.formats.space import Space
from jaxquark.sampling.traceable import Values

CHUNK_VALUES = 2**20  # of f on each device at a time; more would leave a CPU's cache
STEPS = 8  # of conjugate gradients: the terms were chosen for the sweep, and each fit is verified
BETWEEN = 1.05  # what a peak that is not searched may have over its nearest point of the grid


class Fits(NamedTuple):
    """Arrays with the members first. All are NaN for a member that is not finite."""

    coefficients: Any
    distance: Any
    norm: Any
    largest: Any


def fit_members(
    family: Family, space: Space, settings: Settings, devices: Devices, progress: bool | None
) -> Fits:
    """The fits of all members, on the host."""
    dtype, is_pointwise = settings.budget.precision.dtype, settings.norm.is_pointwise
    grids = pointwise_grid if is_pointwise else checking_grids
    checks = rounded(grids(space, dtype, settings.resolution, settings.places), dtype)
    shared = devices.put((projector(space, dtype, is_pointwise), checks), COPIED)
    points = shared[0].grid.points, shared[1].points

    def sample(leaves: list, points: tuple) -> list[Values]:
        return [family.sample(leaves, grids) for grids in points]

    one = jax.eval_shape(sample, family.take(np.arange(1)), points)
    # The least modulus of complex values is not known well enough to serve as their unit.
    level = family.level if jnp.iscomplexobj(one[0]) else None
    size = devices.chunk_size(len(family), CHUNK_VALUES // sum(values.size for values in one))
    # f is compiled apart, and anew for each batch, since what it closes over may have changed.
    sampled, fitted = devices.parallel(sample), _compiled(devices, is_pointwise, level)

    def search(own: tuple, _: None) -> Fits:
        return jax.vmap(lambda leaves, *rest: _refined(family.member(leaves), space, level, *rest))(
            *own
        )

    refined = devices.parallel(search)

    def launch(members: np.ndarray) -> Fits:
        leaves = devices.put(family.take(members), SPLIT)
        found = fitted(sampled(leaves, points), shared)
        return refined((leaves, *found), None) if is_pointwise else found

    chunks: list[Fits] = []
    with progress_bar(progress, desc="fit", total=len(family), unit="member") as bar:
        for members, fits in devices.in_chunks(launch, np.arange(len(family)), size):
            chunks.append(fits)
            bar.update(len(members))
    fits = Fits(*map(np.concatenate, zip(*chunks)))
    if family.units is None:
        return fits
    distance = (
        fits.distance if level is None else fits.distance * np.where(family.units, family.units, 1)
    )
    return fits._replace(distance=distance, norm=family.units)


def fit_chunk(values: list[Values], shared: tuple[Projector, Grids]) -> Fits:
    """The kernel: from members' values on the fitting and the checking grids to their fits."""
    arrays, checks = shared

    def fit(fitted: Values, fresh: Values) -> Fits:
        coefficients = arrays.fit(fitted, STEPS)
        seen = compare(arrays.grid, arrays.positions, coefficients, fitted)
        unseen = compare(checks, arrays.positions, coefficients, fresh)
        # Two rules disagree where f is rougher than both, and then both may be too low.
        distance = jnp.maximum(seen.distance, unseen.distance)
        distance += jnp.abs(seen.distance - unseen.distance)
        fits = Fits(coefficients, distance, unseen.norm, jnp.maximum(seen.largest, unseen.largest))
        return jax.tree.map(lambda a: jnp.where(jnp.isfinite(distance), a, jnp.nan), fits)

    return jax.vmap(fit)(*values)


def fit_chunk_pointwise(
    values: list[Values], shared: tuple[Projector, Grids], level: float | None
) -> tuple[Fits, Any]:
    """The same in the maximum norm, with the points from which to search for larger errors."""
    arrays, checks = shared

    def fit(fitted: Values, fresh: Values) -> tuple[Fits, Any]:
        coefficients, axes = arrays.fit(fitted, STEPS), len(checks.points)
        errors = pointwise.errors_of(
            residual(checks, arrays.positions, coefficients, fresh), fresh, axes, level
        )
        fits = Fits(coefficients, errors.max(), pointwise.lengths(fresh, axes).max(), errors.max())
        fits = jax.tree.map(lambda a: jnp.where(jnp.isfinite(errors).all(), a, jnp.nan), fits)
        return fits, pointwise.starts_of(errors[0], [x[0] for x in checks.points])

    return jax.vmap(fit)(*values)


def _refined(
    g: Callable[..., Any], space: Space, level: float | None, fits: Fits, starts: Any
) -> Fits:
    largest = jnp.maximum(
        fits.largest, pointwise.searched(g, space, fits.coefficients, starts, level)
    )
    return fits._replace(distance=BETWEEN * largest, largest=largest)


@lru_cache
def _compiled(
    devices: Devices, is_pointwise: bool, level: float | None
) -> Callable[[Any, Any], Any]:
    return devices.parallel(
        partial(fit_chunk_pointwise, level=level) if is_pointwise else fit_chunk
    )
