"""Files that hold a tensor train. docs/files.md describes them."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquark.axis.domain import MAX_AXES, from_header, to_header
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.space import Space
from jaxquark.formats.train_space import TrainBlock, TrainSpace
from jaxquark.frame import Frame
from jaxquark.frame.indices import as_rows
from jaxquark.results import files


class TrainRecord(NamedTuple):
    """What a file holds, on the host."""

    coefficients: np.ndarray
    space: TrainSpace
    outside: str
    outcome: Outcome


def write(path: files.PathLike, record: TrainRecord) -> None:
    coefficients, space, outside, outcome = record
    _check_coefficients(coefficients, space)
    header = {
        "frame": dataclasses.asdict(space.frame),
        "domain": to_header(space.domain),
        "outside": outside,
        "train": {
            "elements": list(map(len, space.lines)),
            "functions": [None if f is None else f.shape[1] for f, _ in space.masks],
            "ranks": space.ranks,
            "outputs": space.outputs,
            "complex": space.is_complex,
        },
    }
    if space.link:
        header["link"] = space.link._asdict()
    arrays = {
        "coefficients": coefficients,
        "elements": np.concatenate([axis.rows for axis in space.axes]),
        "stored": np.concatenate([mask.ravel() for mask in jax.tree.leaves(space.masks)]),
    }
    files.write_arrays(path, False, header, arrays, outcome)


def parse(header: dict[str, Any], arrays: files.Arrays) -> TrainRecord:
    """The record in the arrays of a file of a train."""
    frame, domain = Frame(**header["frame"]), from_header(header["domain"], MAX_AXES)
    sizes, elements = header["train"], arrays["elements"]
    counts, outputs, is_complex = sizes["elements"], tuple(sizes["outputs"]), bool(sizes["complex"])
    if len(domain) < 2 or len(counts) != len(domain) or elements.shape != (sum(counts), 4):
        raise ValueError(f"elements of shape {elements.shape} do not fit {counts} on {domain}")
    rows = np.split(as_rows(frame, elements[:, None]), np.cumsum(counts[:-1]))
    lines = tuple(Space(frame, (side,), own) for side, own in zip(domain, rows))
    ranks = [1, *sizes["ranks"], math.prod(outputs) * (1 + is_complex)]
    masks = _masks(arrays["stored"], counts, sizes["functions"], ranks)
    link = files.read_link(header["link"], outputs) if "link" in header else None
    space = TrainSpace(lines, masks, outputs, is_complex, link)
    for axis, count in zip(space.axes, counts):
        if len(axis.atoms.start) != count:  # it refuses absurd degrees too
            raise ValueError("an axis has an element twice")
    _check_coefficients(arrays["coefficients"], space)
    outcome = files.read_outcome(header, arrays, (), len(domain))
    return TrainRecord(arrays["coefficients"], space, header["outside"], outcome)


def _masks(
    stored: np.ndarray, elements: list, functions: list, ranks: list
) -> tuple[TrainBlock, ...]:
    blocks = [
        TrainBlock(None if m is None else np.array([n, m]), np.array([r, n if m is None else m, s]))
        for n, m, r, s in zip(elements, functions, ranks[:-1], ranks[1:], strict=True)
    ]
    shapes, structure = jax.tree.flatten(tuple(blocks))
    sizes = [math.prod(shape.tolist()) for shape in shapes]
    if stored.dtype != bool or stored.shape != (sum(sizes),) or min(map(min, shapes)) < 1:
        raise ValueError(f"{stored.size} marks of stored entries do not fit the ranks {ranks}")
    parts = np.split(stored, np.cumsum(sizes[:-1]))
    return jax.tree.unflatten(structure, list(map(np.reshape, parts, shapes)))


def _check_coefficients(coefficients: np.ndarray, space: TrainSpace) -> None:
    if coefficients.dtype.kind != "f" or coefficients.shape != (len(space),):
        raise ValueError(
            f"{coefficients.dtype} coefficients of shape {coefficients.shape} do not fit a train "
            f"of {len(space)} real numbers"
        )
