"""What the files of all formats share: the header, the diagnostics and the checksum.

docs/files.md describes them.
"""

import json
import os
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxquark.domain.box import to_header
from jaxquark.domain.chain_rule import Orders, as_orders
from jaxquark.domain.norm import Norm
from jaxquark.domain.points import OUTSIDE
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.cells import CellsFormat, PooledCells
from jaxquark.formats.curved_format import CurvedFormat
from jaxquark.formats.format import Arrays, Format, Header
from jaxquark.formats.tables import CellTable, MeshTable, PatchTable, TrainTable
from jaxquark.formats.terms import TermsFormat
from jaxquark.formats.trains import TrainFormat
from jaxquark.results import archive

FORMAT, VERSION = "jaxquark", 3
DIAGNOSTICS = {"error": float, "max_error": float, "converged": bool, "samples": np.int64}
TABLES: dict[str, Any] = {
    "cells": CellTable,
    "mesh": MeshTable,
    "train": TrainTable,
    "patches": PatchTable,
}

PathLike = str | os.PathLike[str]


class Record(NamedTuple):
    """What a file holds, on the host. In a batch a diagnostic may have an entry for each member."""

    coefficients: np.ndarray
    format: Format
    outcome: Outcome
    layout: Any = None
    batch: bool = False
    orders: Orders = ()  # of a derivative


def write(path: PathLike, record: Record) -> None:
    """Save it under exactly this name."""
    coefficients, own, outcome, layout, batch, orders = record
    if not np.issubdtype(coefficients.dtype, np.inexact):
        raise ValueError(
            f"Cannot save coefficients of {coefficients.dtype}: a file holds NumPy's real "
            f"and complex floats only. Convert them: jax.tree.map(lambda c: c.astype(float), a)."
        )
    entries, arrays = own.to_arrays(coefficients, layout)
    header: Header = {"format": FORMAT, "version": VERSION, "batch": batch}
    header |= {"domain": to_header(own.domain), "outside": own.outside} | entries
    if own.link:
        header["link"] = own.link._asdict()
    if orders:
        header["orders"] = orders
    if outcome.norm:
        header["norm"] = outcome.norm._asdict()
        if outcome.norm.is_pointwise and 0 < (outcome.tolerance or 0) < np.inf:
            header["tolerance"] = outcome.tolerance
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)} | arrays
    for name, dtype in DIAGNOSTICS.items():
        if (value := getattr(outcome, name)) is not None:
            arrays[name] = np.asarray(value, dtype)
    if outcome.floor is not None:
        arrays["floor"] = np.asarray(outcome.floor, float)
    archive.write(Path(path), arrays | {"sha256": archive.digest(arrays)}, compressed={"indices"})


def read(path: PathLike) -> Record:
    """The record in a file. Each version has only added to the one before.

    Whatever is wrong with the content raises a ValueError that names the file.
    """
    content = Path(path).read_bytes()
    try:
        arrays = archive.read(content)
        header = _header(arrays)
        if header["version"] <= VERSION:
            if not np.array_equal(arrays.pop("sha256", ()), archive.digest(arrays)):
                raise ValueError("its content does not match its checksum")
            if header["outside"] not in OUTSIDE:
                raise ValueError(f"the policy outside={header['outside']!r} is unknown")
            if header["version"] not in range(1, VERSION + 1):
                raise ValueError(f"the version {header['version']} is unknown")
            return _record(header, arrays)
    except Exception as error:  # zipfile, zlib, NumPy and json each have several kinds
        raise ValueError(
            f"Cannot load {path}: {str(error).rstrip('. ') or 'it ends too early'}. The file is "
            f"damaged or was not written by `save`; restore it from a copy, or save it again."
        ) from error
    raise ValueError(
        f"Cannot load {path}: it has format version {header['version']}, and this release reads "
        f"up to version {VERSION}. Upgrade jaxquark."
    )


def _header(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    header = json.loads(arrays["header"].tobytes()) if "header" in arrays else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("it has no jaxquark header")
    return header


def _record(header: Header, arrays: Arrays) -> Record:
    batch, orders = bool(header["batch"]), tuple(header.get("orders", ()))
    kind: Any = TermsFormat if "indices" in arrays else PooledCells if batch else CellsFormat
    if not batch and ("train" in header or "table" in header):
        kind = TABLES[header["table"]["kind"]] if "table" in header else TrainFormat
    reader = partial(CurvedFormat.around, kind) if "curves" in header else kind.from_arrays
    own, coefficients, layout = reader(header | {"batch": batch}, arrays)
    members, outputs = (), own.outputs(coefficients)
    if batch:
        members = arrays["counts"].shape if layout else coefficients.shape[:1]
        outputs = outputs if layout else outputs[1:]
    outcome = _outcome(header, arrays, members, len(own.domain), outputs)
    return Record(
        coefficients, own, outcome, layout, batch, orders and as_orders(orders, len(own.domain))
    )


def _norm(entry: dict[str, Any], axes: int) -> Norm:
    norm = Norm(str(entry["name"]), float(entry["values"]), tuple(map(float, entry["slopes"])))
    if (unit := entry.get("unit")) is not None:
        if not 0 < unit < np.inf:
            raise ValueError(f"the norm {entry} has no positive unit")
        norm = norm._replace(unit=float(unit), is_logarithmic=bool(entry["is_logarithmic"]))
    if len(norm.slopes) not in (0, axes) or not all(w >= 0 for w, _ in norm.parts(axes)):
        raise ValueError(f"the norm {entry} does not fit {axes} axes")
    return norm


def _outcome(
    header: dict, arrays: Arrays, members: tuple[int, ...], axes: int, outputs: tuple[int, ...]
) -> Outcome:
    known: dict[str, Any] = {"norm": _norm(header["norm"], axes)} if "norm" in header else {}
    if "tolerance" in header:
        known["tolerance"] = float(header["tolerance"])
    for name in DIAGNOSTICS.keys() & arrays.keys():
        value = arrays[name]
        if value.shape not in ((), members) or value.dtype != DIAGNOSTICS[name]:
            raise ValueError(f"{name} is an array of {value.dtype} with shape {value.shape}")
        known[name] = value if value.ndim else value.item()
    if (floor := arrays.get("floor")) is not None:
        if floor.shape != members + outputs or floor.dtype != float or (floor < 0).any():
            raise ValueError(f"floor is an array of {floor.dtype} with shape {floor.shape}")
        known["floor"] = floor[()]
    return Outcome(**known)
