"""Stored coefficients that meet 32-bit mode."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Inexact

from jaxquark._util.arrays import along
from jaxquark._util.precision import ENABLE_X64, in_working_precision, working_dtype
from jaxquark._util.status import callers_level
from jaxquark.domain.axes import AxisMap
from jaxquark.domain.norm import L2, LOCAL, Norm
from jaxquark.fitting.float32 import float32_loss
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.cells import CellData, PooledCells
from jaxquark.formats.format import Expansion
from jaxquark.formats.partition import DEGREE
from jaxquark.formats.spaces import Space, TrainSpace
from jaxquark.poly.quadrature import legendre, unit_gauss

RULE = 3  # Gauss points along each axis of a cell, at which its loss is measured
CHUNK = 64  # members that are compared at a time


def is_rounded(coefficients: np.ndarray) -> bool:
    """Whether the caller's mode has fewer digits."""
    return coefficients.real.dtype.itemsize > working_dtype().itemsize


def outcome_of_terms(whole: Expansion, outcome: Outcome, batch: bool = False) -> Outcome:
    """The diagnostics that still hold for an expansion, or for a batch of them, once rounded."""
    members = whole.coefficients if batch else whole.coefficients[None]
    return _with_losses(outcome, relative_losses(members, whole.space, outcome.norm or L2), batch)


def outcome_of_cells(pool: PooledCells, rows: CellData, outcome: Outcome, batch: bool) -> Outcome:
    """The same for the cells in use of one or several functions."""
    if not len(pool.counts):
        return outcome
    return _with_losses(outcome, _cell_losses(pool, rows, outcome.floor), batch)


def _with_losses(outcome: Outcome, losses: Float[np.ndarray, " members"], batch: bool) -> Outcome:
    """Warn and add the losses to the errors, where they are larger than those."""
    loss = losses if batch else losses[0]
    if not (lost := loss > (0 if outcome.error is None else outcome.error)).any():
        return outcome
    warnings.warn(
        f"This result was built in 64-bit mode, which is now off. Rounding to float32 adds a "
        f"relative error of about {np.nanmax(loss):.0e}, so its accuracy is lost. To keep it, call "
        f"{ENABLE_X64} before loading.",
        stacklevel=callers_level(),
    )
    if outcome.error is None:
        return Outcome(samples=outcome.samples)
    error: Any = outcome.error + (loss * lost if batch else float(loss))
    converged: Any = outcome.converged & ~lost if batch and outcome.converged is not None else None
    return replace(outcome, error=error, max_error=None, converged=converged)


def _cell_losses(pool: PooledCells, rows: CellData, floor: Any) -> Float[np.ndarray, " members"]:
    """Compare calls in 32-bit mode with the stored series, by a Gauss rule on each cell."""
    (low, width, *_), (t, w), axes = rows.partition, unit_gauss(RULE), len(pool.member.domain)
    exact = rows.coefficients.reshape(len(low), *pool.member.block, -1)
    for axis in range(axes):
        exact = along(legendre(t, DEGREE), exact, axis + 1)
    grid = np.indices([RULE] * axes).reshape(axes, -1)
    roots = np.sqrt(width.prod(axis=1))[:, None, None]
    exact = exact.reshape(len(low), grid.shape[1], -1) / roots
    points = tuple(low[:, n, None] + width[:, n, None] * t[grid[n]] for n in range(axes))
    plan = replace(pool.member, domain=(AxisMap(0.0, 1.0),) * axes)
    with np.errstate(all="ignore"):
        rounded = jax.tree.map(in_working_precision, rows)
        starts = pool.starts.repeat(pool.counts)[:, None].astype(np.int32)
        found = np.asarray(plan.at(rounded, points, starts=starts)).reshape(exact.shape)
        if pool.member.norm.is_pointwise:
            return _largest_losses(pool, floor, found - exact, exact)
        roots = roots * np.sqrt(w[grid].prod(axis=0))[:, None]
        cells = (
            np.hypot.reduce(abs(roots * v).reshape(len(v), -1), axis=1)
            for v in (found - exact, exact)
        )
        distance, size = (np.hypot.reduceat(norms, pool.starts) for norms in cells)
        losses = np.where(distance == 0, 0, distance / size)
    return np.where(np.isfinite(size), np.nan_to_num(losses, nan=np.inf, posinf=np.inf), np.nan)


def _largest_losses(
    pool: PooledCells,
    floor: Any,
    changes: np.ndarray,
    exact: Inexact[np.ndarray, "cells points outputs"],
) -> Float[np.ndarray, " members"]:
    """The same in a pointwise norm."""

    def largest(values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values.max(axis=(1, 2)), pool.starts)

    size = largest(abs(exact))
    unit = size.repeat(pool.counts)[:, None, None] if pool.member.norm.is_uniform else abs(exact)
    if floor is not None:  # a cell's middle value stands for the median
        floor = np.reshape(floor, (len(pool.counts), 1, -1)).repeat(pool.counts, axis=0)
        unit = np.maximum(np.maximum(unit, np.median(unit, axis=1, keepdims=True)), floor)
    losses = largest(np.where(changes == 0, 0, abs(changes) / unit))
    return np.where(np.isfinite(size), np.nan_to_num(losses, nan=np.inf, posinf=np.inf), np.nan)


def relative_losses(
    coefficients: Inexact[np.ndarray, "members terms *outputs"],
    space: Space | TrainSpace,
    norm: Norm,
) -> Float[np.ndarray, " members"]:
    """The relative error that 32-bit mode adds to each member; NaN for one that is not finite."""
    if norm.fails_at_roots and space.has_leaves and not space.link:
        norm = LOCAL  # the errors follow |f|, and are not all at its least value
    losses = np.full(len(coefficients), np.nan)
    finite = np.flatnonzero(np.isfinite(coefficients).all(axis=tuple(range(1, coefficients.ndim))))
    for first in range(0, len(finite), CHUNK):
        members = finite[first : first + CHUNK]
        both = float32_loss(space, coefficients[members].swapaxes(0, 1), norm)
        loss, size = np.hypot.reduce(np.reshape(both, (2, len(members), -1)), axis=-1)
        with np.errstate(over="ignore"):
            losses[members] = loss / np.maximum(size, np.finfo(float).tiny)
    return losses
