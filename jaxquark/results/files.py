"""What all files share, and those that hold terms. docs/files.md describes them."""

import dataclasses
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxquark.axis.domain import from_header, to_header
from jaxquark.fitting.norm import Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.link import Link
from jaxquark.formats.points import OUTSIDE
from jaxquark.formats.space import Space
from jaxquark.frame import Frame
from jaxquark.frame.indices import as_rows
from jaxquark.results import archive

FORMAT, VERSION = "jaxquark", 3
DIAGNOSTICS = {"error": float, "max_error": float, "converged": bool, "samples": np.int64}

Arrays = dict[str, np.ndarray]
PathLike = str | os.PathLike[str]


class Record(NamedTuple):
    """What a file holds, on the host.

    In a batch the members are the first axis of the coefficients, and a diagnostic is either one
    number or an array with an entry for each member.
    """

    coefficients: np.ndarray
    space: Space
    outside: str
    outcome: Outcome
    batch: bool = False


def write(path: PathLike, record: Record) -> None:
    """Save terms under exactly this name."""
    header = {
        "frame": dataclasses.asdict(record.space.frame),
        "domain": to_header(record.space.domain),
        "outside": record.outside,
    }
    arrays = {
        "coefficients": record.coefficients,
        "indices": np.asfortranarray(record.space.rows),  # columns compress far better than rows
    }
    _check_type(record.coefficients)
    check_coefficients(record.coefficients, len(record.space), record.batch)
    if link := record.space.link:
        header["link"] = link._asdict()
    write_arrays(path, record.batch, header, arrays, record.outcome)


def write_arrays(
    path: PathLike, batch: bool, header: dict, arrays: Arrays, outcome: Outcome
) -> None:
    """Add what all files have: the start of the header, the diagnostics and the checksum."""
    _check_type(arrays["coefficients"])
    header = {"format": FORMAT, "version": VERSION, "batch": batch} | header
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


def read(path: PathLike, parser: Callable[[dict, Arrays], Any]) -> Any:
    """What the parser makes of a file. Each version has only added to the one before.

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
            return parser(header, arrays)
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


def parse(header: dict[str, Any], arrays: Arrays) -> Record:
    """The record in the arrays of a file of terms."""
    frame, domain = Frame(**header["frame"]), from_header(header["domain"])
    coefficients, indices, batch = arrays["coefficients"], arrays["indices"], bool(header["batch"])
    if indices.shape[1:] != (len(domain), 4):
        raise ValueError(f"indices of shape {indices.shape} do not fit {len(domain)} axes")
    check_coefficients(coefficients, len(indices), batch)
    link = read_link(header["link"], coefficients.shape[1 + batch :]) if "link" in header else None
    space = Space(frame, domain, as_rows(frame, indices), link)
    for axis in space.axes:
        _ = axis.atoms  # refuses absurd degrees
    outcome = read_outcome(
        header, arrays, coefficients.shape[:batch], len(domain), coefficients.shape[1 + batch :]
    )
    return Record(coefficients, space, header["outside"], outcome, batch)


def read_link(entry: dict[str, Any], outputs: tuple[int, ...]) -> Link:
    link = Link.of(entry["scale"], entry["offset"])
    if not (np.isfinite(link.shaped(outputs)).all() and all(link.scale)):
        raise ValueError(f"the link {entry} is not valid")
    return link


def _norm(entry: dict[str, Any], axes: int) -> Norm:
    norm = Norm(str(entry["name"]), float(entry["values"]), tuple(map(float, entry["slopes"])))
    if (unit := entry.get("unit")) is not None:
        if not 0 < unit < np.inf:
            raise ValueError(f"the norm {entry} has no positive unit")
        norm = norm._replace(unit=float(unit), is_logarithmic=bool(entry["is_logarithmic"]))
    if len(norm.slopes) not in (0, axes) or not all(w >= 0 for w, _ in norm.parts(axes)):
        raise ValueError(f"the norm {entry} does not fit {axes} axes")
    return norm


def _check_type(coefficients: np.ndarray) -> None:
    if not np.issubdtype(coefficients.dtype, np.inexact):
        raise ValueError(
            f"Cannot save coefficients of {coefficients.dtype}: a file holds NumPy's real "
            f"and complex floats only. Convert them: jax.tree.map(lambda c: c.astype(float), a)."
        )


def check_coefficients(coefficients: np.ndarray, terms: int, batch: bool) -> None:
    if coefficients.dtype.kind not in "fc" or coefficients.shape[batch:][:1] != (terms,):
        raise ValueError(
            f"{coefficients.dtype} coefficients of shape {coefficients.shape} do not fit "
            f"{terms} terms"
        )


def read_outcome(
    header: dict, arrays: Arrays, members: tuple[int, ...], axes: int, outputs: tuple[int, ...] = ()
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
