"""The verb `load`."""

from jaxquark.approximant import Approximant, files
from jaxquark.approximant.approximant import restore


def load(path: files.PathLike) -> Approximant:
    """Read a file that `save` has written. It holds no pickle, so no code in it can run.

    The coefficients follow the caller's mode, with a warning if float32 loses their accuracy.

    Raises:
        ValueError: The file is cut short, altered, foreign, or from a newer release.
    """
    record = files.read(path)
    if record.batch:
        raise ValueError(f"Cannot load {path}: it holds a batch, which this release cannot open.")
    return restore(record.coefficients, record.space, record.outside, record.report)
