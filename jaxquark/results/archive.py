"""Named arrays in one .npz file: written whole or not at all, and read without trust."""

import hashlib
import io
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

# Coefficients are stored as they are, and a term's indices take at most 16 times their bytes.
MAX_EXPANSION = 20


def write(path: Path, arrays: Mapping[str, np.ndarray], compressed: set[str]) -> None:
    """Replace the file at `path` in one step, so that a failure leaves the old one whole."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: create the folder {path.parent} first.")
    if path.exists() and not path.is_file():
        raise (IsADirectoryError if path.is_dir() else OSError)(
            f"Cannot save {path}: it is a folder, a pipe or a device, which saving would replace. "
            f"Save to a regular file, and copy that."
        )
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            _write_members(file, arrays, compressed)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _write_members(file: BinaryIO, arrays: Mapping[str, np.ndarray], compressed: set[str]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")  # undated: equal arrays make equal files
            member.compress_type = (
                zipfile.ZIP_DEFLATED if name in compressed else zipfile.ZIP_STORED
            )
            with archive.open(member, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def read(content: bytes) -> dict[str, np.ndarray]:
    """The arrays of a file's content. Every size is checked before it is allocated."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > MAX_EXPANSION * len(content):
            raise ValueError("it declares far more data than it holds")
        return {m.filename.removesuffix(".npy"): _read_member(archive, m) for m in members}


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} is compressed by an unknown method")
    with archive.open(member) as stream:
        if np.lib.format.read_magic(stream) != (1, 0):
            raise ValueError(f"{member.filename} is not an .npy array of version 1.0")
        shape, transposed, dtype = np.lib.format.read_array_header_1_0(stream)
        data = stream.read(member.file_size)
    if dtype.kind not in "biufc":
        raise ValueError(f"{member.filename} does not hold numbers")
    if math.prod(shape) * dtype.itemsize != len(data):
        raise ValueError(f"{member.filename} declares the shape {shape} for {len(data)} bytes")
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if transposed else "C")
    return array.astype(dtype.newbyteorder("="))


def digest(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """The SHA-256 of names, types, shapes and values, whatever their order in memory."""
    state = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        portable = array.astype(array.dtype.newbyteorder("<"), copy=False)
        state.update(f"{name} {portable.dtype.str} {list(array.shape)}\n".encode())
        state.update(portable.tobytes())
    return np.frombuffer(state.digest(), np.uint8)
