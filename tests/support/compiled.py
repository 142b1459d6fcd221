"""The C file of a result, compiled by the system's compiler and called through ctypes."""

import ctypes
import math
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

WARNINGS = "-Wall -Wextra -Wpedantic -Wshadow -Werror"
C99, CXX = "cc -std=c99 -Wmissing-prototypes", "c++ -x c++ -std=c++11"


def compile_to(path: Path, source: str, options: str, compiler: str = C99) -> Path:
    path.with_suffix(".c").write_text(source, "ascii")
    flags = f"{compiler} {WARNINGS} {options}".split()
    subprocess.run([*flags, path.with_suffix(".c"), "-o", path, "-lm"], check=True)
    return path


def library_of(source: str, options: str = "-O2", compiler: str = C99) -> ctypes.CDLL:
    with TemporaryDirectory() as folder:
        return ctypes.CDLL(
            compile_to(Path(folder, "f.so"), source, f"{options} -shared -fPIC", compiler)
        )


def pointer(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


class Compiled:
    """The three functions, for a result whose values are like this one."""

    def __init__(self, source: str, like: Any = 0.0, **options: str) -> None:
        self.library, self.shape = library_of(source, **options), np.shape(like)
        self.dtype = np.result_type(np.asarray(like), float)

    def __call__(self, *points: Any) -> np.ndarray:
        rows = np.stack(np.broadcast_arrays(*points), axis=-1, dtype=float).copy()
        return self.many(rows, np.empty(rows.shape[:-1] + self.shape, self.dtype))

    def many(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        self.library.f_many(
            ctypes.c_size_t(math.prod(rows.shape[:-1])), pointer(rows), pointer(values)
        )
        return values

    def one_by_one(self, *points: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values from `f`, and the values and the gradients from `f_gradient`."""
        rows = np.stack(np.broadcast_arrays(*points), axis=-1, dtype=float).copy()
        shapes = self.shape, self.shape, (*self.shape, len(points))
        found = tuple(np.empty((len(rows), *shape), self.dtype) for shape in shapes)
        for n in range(len(rows)):
            x, alone, value, gradient = (pointer(array[n:]) for array in (rows, *found))
            self.library.f(x, alone)
            self.library.f_gradient(x, value, gradient)
        return found
