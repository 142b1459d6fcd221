"""Files that hold polynomials on cells. docs/files.md describes them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxquark._util.arrays import check_memory
from jaxquark.axis.domain import from_header, to_header
from jaxquark.fitting.norm import L2, Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.cells import (
    AXIS,
    DEGREE,
    LOWER,
    MAX_CELLS,
    NORMS,
    POSITION,
    UPPER,
    CellsPlan,
    Partition,
)
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.results import files
from jaxquark.sampling.cells import halves


class CellRecord(NamedTuple):
    """The cells in use of one or several functions, one function after the other, on the host."""

    coefficients: np.ndarray
    partition: Partition
    counts: Int[np.ndarray, " members"]
    plan: CellsPlan
    outcome: Outcome
    batch: bool
    capacity: int  # of one function's arrays

    @property
    def starts(self) -> Int[np.ndarray, " members"]:
        return np.cumsum(self.counts) - self.counts


def write(path: files.PathLike, record: CellRecord) -> None:
    """Save the splits, the degrees, and the coefficients within them."""
    with np.errstate(all="ignore"):
        is_intact = record.partition.is_intact
    if not is_intact:
        raise ValueError(
            "Cannot save cells that arithmetic has changed, as jax.tree.map does with all leaves."
        )
    axes, nonzero = len(record.plan.domain), record.coefficients != 0
    nonzero = nonzero.any(axis=tuple(range(1 + axes, nonzero.ndim)))
    degrees = record.partition.degrees.astype(np.int8)
    for axis in range(axes):  # an optimiser may have filled the higher degrees
        present = nonzero.any(axis=tuple({*range(1, axes + 1)} - {axis + 1}))
        degrees[:, axis] = np.maximum(degrees[:, axis], (present * np.arange(DEGREE + 1)).max(1))
    header = {
        "domain": to_header(record.plan.domain),
        "outside": record.plan.outside,
        "max_cells": record.capacity,
    }
    arrays = {
        "coefficients": record.coefficients[_within(degrees)],
        "counts": record.counts.astype(np.int64),
        "degrees": degrees,
        "splits": record.partition.splits[:, [AXIS, LOWER, UPPER]].astype(np.int32),
    }
    if record.partition.diverges.any():
        arrays["diverges"] = record.partition.diverges != 0
    outcome = replace(record.outcome, norm=Norm(record.plan.norm))
    files.write_arrays(path, record.batch, header, arrays, outcome)


def parse(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> CellRecord:
    """The record in a file's arrays, or a ValueError that says what contradicts what."""
    domain, batch, capacity = (
        from_header(header["domain"]),
        bool(header["batch"]),
        header["max_cells"],
    )
    packed, counts, degrees, splits = (
        arrays[n] for n in ("coefficients", "counts", "degrees", "splits")
    )
    if any(array.dtype.kind != "i" for array in (counts, degrees, splits)):
        raise ValueError("its counts, degrees and splits are not all integers")
    if not (isinstance(capacity, int) and 0 < capacity <= MAX_CELLS):
        raise ValueError(f"max_cells={capacity!r} is out of range")
    if (
        counts.ndim != 1
        or not (batch or len(counts) == 1)
        or np.any((counts < 1) | (counts > capacity))
    ):
        raise ValueError(f"its numbers of cells do not fit max_cells={capacity}")
    if degrees.shape != (counts.sum(), len(domain)) or splits.shape != (len(degrees), 3):
        raise ValueError(f"its degrees and splits do not fit {counts.sum()} cells")
    if np.any((degrees < 0) | (degrees > DEGREE)):
        raise ValueError(f"its degrees are not all from 0 to {DEGREE}")
    within = _within(degrees)
    files.check_coefficients(packed, int(within.sum()), batch=False)
    diverges = arrays.get("diverges", np.zeros(len(degrees), bool))
    if diverges.shape != (len(degrees),) or diverges.dtype != bool:
        raise ValueError(f"its marks of poles do not fit {len(degrees)} cells")
    members = counts.shape if batch else ()
    outcome = files.read_outcome(header, arrays, members, len(domain), packed.shape[1:])
    if (norm := outcome.norm or L2).name not in NORMS:
        raise ValueError(f"its norm {norm.name!r} is not one of {NORMS}")
    plan, outcome = (
        CellsPlan(domain, header["outside"], packed.shape[1:], norm.name),
        replace(outcome, norm=norm),
    )
    floats = max(len(degrees), capacity) * math.prod(plan.block + plan.shape)
    check_memory(floats, "Loading it", "")
    coefficients = np.zeros(within.shape + plan.shape, packed.dtype)
    coefficients[within] = packed
    partition = _partition(counts, degrees, splits.astype(np.int64), diverges)
    return CellRecord(coefficients, partition, counts, plan, outcome, batch, capacity)


def _within(degrees: Int[np.ndarray, "cells axes"]) -> Bool[np.ndarray, "cells *degrees"]:
    first, *others = (np.arange(DEGREE + 1) <= column[:, None] for column in degrees.T)
    return first[:, :, None] & others[0][:, None] if others else first


def _partition(
    counts: np.ndarray, degrees: np.ndarray, splits: np.ndarray, diverges: np.ndarray
) -> Partition:
    """Follow the links of all functions from their roots, one level at a time."""
    axes_split, links = splits[:, 0], splits[:, 1:]
    starts, (total, axes) = np.cumsum(counts) - counts, degrees.shape
    low, width, position = np.zeros((total, axes)), np.ones((total, axes)), np.full(total, 0.5)
    visits = np.zeros((2, total), int)  # of each split and of each cell
    member, link = np.arange(len(counts)), np.where(counts > 1, 0, -1)
    corner, sides = low[starts], width[starts]
    while len(link):
        is_cell, own = link < 0, np.where(link < 0, -1 - link, link)
        if np.any(own >= counts[member]) or sides.min() < 2.0**-MAX_LEVEL:
            raise ValueError("its splits lead beyond its cells, or beyond the finest level")
        row = starts[member] + own
        np.add.at(visits, (is_cell.astype(int), row), 1)
        low[row[is_cell]], width[row[is_cell]] = corner[is_cell], sides[is_cell]
        member, row, corner, sides = (a[~is_cell] for a in (member, row, corner, sides))
        axis = axes_split[row]
        if np.any(visits[0, row] > 1) or np.any((axis < 0) | (axis >= axes)):
            raise ValueError("its splits do not form a tree")
        corner, sides = halves(corner, sides, axis)
        position[row] = corner[1::2][np.arange(len(row)), axis]
        member, link = member.repeat(2), links[row].ravel()
    if np.any(visits[1] != 1):
        raise ValueError("its splits do not lead to each cell once")
    splits[visits[0] == 0] = 0, -1, -1
    return Partition(
        low,
        width,
        degrees.astype(float),
        np.insert(splits.astype(float), POSITION, position, axis=1),
        diverges.astype(float),
    )
