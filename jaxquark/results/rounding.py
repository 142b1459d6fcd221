"""Stored coefficients that meet 32-bit mode."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxquark._util.arrays import along
from jaxquark._util.precision import ENABLE_X64, in_working_precision, working_dtype
from jaxquark.axis.map import AxisMap
from jaxquark.axis.quadrature import legendre, unit_gauss
from jaxquark.fitting.float32 import float32_loss
from jaxquark.fitting.norm import L2, Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.cells import DEGREE, evaluate_cells
from jaxquark.formats.space import Space
from jaxquark.formats.train_space import TrainSpace
from jaxquark.results.cell_files import CellRecord

RULE = 3  # Gauss points along each axis of a cell, at which its loss is measured
CHUNK = 64  # members that are compared at a time


def to_device(
    coefficients: np.ndarray, space: Space | TrainSpace, outcome: Outcome, batch: bool = False
) -> tuple[Array, Outcome]:
    """Stored coefficients in the caller's mode, and the diagnostics that still hold for them."""
    with np.errstate(over="ignore"):
        rounded = in_working_precision(coefficients)
    if rounded.dtype.itemsize >= coefficients.dtype.itemsize:
        return rounded, outcome
    loss = relative_losses(coefficients if batch else coefficients[None], space, outcome.norm or L2)
    return rounded, _with_losses(outcome, loss, batch)


def cells_outcome(record: CellRecord) -> Outcome:
    """The diagnostics that hold for stored cells in the caller's mode."""
    if record.coefficients.real.dtype.itemsize <= working_dtype().itemsize or not len(
        record.counts
    ):
        return record.outcome
    return _with_losses(record.outcome, _cell_losses(record), record.batch)


def _with_losses(outcome: Outcome, losses: Float[np.ndarray, " members"], batch: bool) -> Outcome:
    """Warn and add the losses to the errors, where they are larger than those."""
    loss = losses if batch else losses[0]
    if not (lost := loss > (0 if outcome.error is None else outcome.error)).any():
        return outcome
    warnings.warn(
        f"This approximant was built in 64-bit mode, which is now off. Rounding to float32 adds a "
        f"relative error of about {np.nanmax(loss):.0e}, so its accuracy is lost. To keep it, call "
        f"{ENABLE_X64} before loading.",
        stacklevel=5,
    )
    if outcome.error is None:
        return Outcome(samples=outcome.samples)
    error: Any = outcome.error + (loss * lost if batch else float(loss))
    converged: Any = outcome.converged & ~lost if batch and outcome.converged is not None else None
    return replace(outcome, error=error, max_error=None, converged=converged)


def _cell_losses(record: CellRecord) -> Float[np.ndarray, " members"]:
    """Compare calls in 32-bit mode with the stored series, by a Gauss rule on each cell."""
    (low, width, *_), (t, w), axes = record.partition, unit_gauss(RULE), len(record.plan.domain)
    exact = record.coefficients.reshape(len(low), *record.plan.block, -1)
    for axis in range(axes):
        exact = along(legendre(t, DEGREE), exact, axis + 1)
    grid = np.indices([RULE] * axes).reshape(axes, -1)
    roots = np.sqrt(width.prod(axis=1))[:, None, None]
    exact = exact.reshape(len(low), grid.shape[1], -1) / roots
    points = tuple(low[:, n, None] + width[:, n, None] * t[grid[n]] for n in range(axes))
    plan = replace(record.plan, domain=(AxisMap(0.0, 1.0),) * axes)
    with np.errstate(all="ignore"):
        coefficients, partition = jax.tree.map(
            in_working_precision, (record.coefficients, record.partition)
        )
        starts = record.starts.repeat(record.counts)[:, None].astype(np.int32)
        found = np.asarray(
            evaluate_cells(plan, partition, coefficients, points, starts=starts)
        ).reshape(exact.shape)
        if record.plan.norm != "L2":
            return _largest_losses(record, found - exact, exact)
        roots = roots * np.sqrt(w[grid].prod(axis=0))[:, None]
        cells = (
            np.hypot.reduce(abs(roots * v).reshape(len(v), -1), axis=1)
            for v in (found - exact, exact)
        )
        distance, size = (np.hypot.reduceat(norms, record.starts) for norms in cells)
        losses = np.where(distance == 0, 0, distance / size)
    return np.where(np.isfinite(size), np.nan_to_num(losses, nan=np.inf, posinf=np.inf), np.nan)


def _largest_losses(
    record: CellRecord, changes: np.ndarray, exact: Inexact[np.ndarray, "cells points outputs"]
) -> Float[np.ndarray, " members"]:
    """The same in a pointwise norm."""

    def largest(values: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(values.max(axis=(1, 2)), record.starts)

    size = largest(abs(exact))
    unit = size.repeat(record.counts)[:, None, None] if record.plan.norm == "max" else abs(exact)
    if (floor := record.outcome.floor) is not None:  # a cell's middle value stands for the median
        floor = np.reshape(floor, (len(record.counts), 1, -1)).repeat(record.counts, axis=0)
        unit = np.maximum(np.maximum(unit, np.median(unit, axis=1, keepdims=True)), floor)
    losses = largest(np.where(changes == 0, 0, abs(changes) / unit))
    return np.where(np.isfinite(size), np.nan_to_num(losses, nan=np.inf, posinf=np.inf), np.nan)


def relative_losses(
    coefficients: Inexact[np.ndarray, "members terms *outputs"],
    space: Space | TrainSpace,
    norm: Norm,
) -> Float[np.ndarray, " members"]:
    """The relative error that 32-bit mode adds to each member; NaN for one that is not finite."""
    if norm.name == "relative" and isinstance(space, Space) and space.has_leaves and not space.link:
        norm = Norm("local")  # the errors follow |f|, and are not all at its least value
    losses = np.full(len(coefficients), np.nan)
    finite = np.flatnonzero(np.isfinite(coefficients).all(axis=tuple(range(1, coefficients.ndim))))
    for first in range(0, len(finite), CHUNK):
        members = finite[first : first + CHUNK]
        both = float32_loss(space, coefficients[members].swapaxes(0, 1), norm)
        loss, size = np.hypot.reduce(np.reshape(both, (2, len(members), -1)), axis=-1)
        with np.errstate(over="ignore"):
            losses[members] = loss / np.maximum(size, np.finfo(float).tiny)
    return losses
