"""The verb `load`."""

from jaxquark.batch import Batch, batch
from jaxquark.results import Approximant, approximant, files


def load(path: files.PathLike) -> Approximant | Batch:
    """Read a file that `save` has written. It holds no pickle, so no code in it can run.

    The coefficients follow the caller's mode, with a warning if float32 loses their accuracy.

    Raises:
        ValueError: The file is cut short, altered, foreign, or from a newer release.
    """
    record = files.read(path)
    restore = batch.restore if record.batch else approximant.restore
    return restore(record.coefficients, record.space, record.outside, record.outcome)
