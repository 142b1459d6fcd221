"""The verb `load`."""

from typing import Any

from jaxquark.batch import Batch, PiecewiseBatch
from jaxquark.results import Piecewise, files
from jaxquark.results.result import kind_of


def load(path: files.PathLike) -> Any:
    """Read a file that `save` has written. It holds no pickle, so no code in it can run.

    The coefficients follow the caller's mode, with a warning if float32 loses their accuracy.

    Raises:
        ValueError: The file is cut short, altered, foreign, or from a newer release.
    """
    coefficients, own, outcome, layout, batch, orders = files.read(path)
    kinds = (Batch, PiecewiseBatch) if batch else (kind_of(own), Piecewise)
    stored: Any = kinds[layout is not None](coefficients, own, outcome, layout)._in_callers_mode()
    return stored.derivative(*orders) if orders else stored
