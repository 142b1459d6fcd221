"""The verb `load`."""

from jaxquark.batch import Batch, batch, pool
from jaxquark.results import (
    Approximant,
    Piecewise,
    TensorTrain,
    approximant,
    cell_files,
    files,
    piecewise,
    train,
    train_files,
)


def load(path: files.PathLike) -> Approximant | TensorTrain | Piecewise | Batch:
    """Read a file that `save` has written. It holds no pickle, so no code in it can run.

    The coefficients follow the caller's mode, with a warning if float32 loses their accuracy.

    Raises:
        ValueError: The file is cut short, altered, foreign, or from a newer release.
    """
    record = files.read(path, _parse)
    if isinstance(record, train_files.TrainRecord):
        return train.restore(*record)
    if isinstance(record, cell_files.CellRecord):
        return pool.restore(record) if record.batch else piecewise.restore(record)
    restore = batch.restore if record.batch else approximant.restore
    return restore(record.coefficients, record.space, record.outside, record.outcome)


def _parse(
    header: dict, arrays: files.Arrays
) -> files.Record | cell_files.CellRecord | train_files.TrainRecord:
    if "train" in header:
        return train_files.parse(header, arrays)
    return (files.parse if "indices" in arrays else cell_files.parse)(header, arrays)
