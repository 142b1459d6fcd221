"""A Chebyshev tensor train by teneva's cross, its degree and rounding tuned against the true error.

The tuning is not counted: the samples are those of the one cross that gives the result.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from tests.support.battery import Case
from tests.support.battery_many import relative_error

NODES = 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512  # on each axis
ROUNDINGS = 0.1, 0.3, 1, 2  # times the tolerance
CALLS, ENOUGH = 1_500_000, 300_000  # samples of one cross, and those after which no finer one runs
CHUNK = 2048  # points of an evaluation


class Trial(NamedTuple):
    numbers: int
    samples: int
    error: float


def tuned(case: Case, tol: float) -> Trial:
    """The smallest train on the coarsest grid that meets `tol`, or else the most accurate one."""
    missed: list[Trial] = []
    for count in NODES:
        trials = list(_trials(case, tol, count))
        if trials[0].error <= tol:
            return min(trial for trial in trials if trial.error <= tol)
        missed += trials
        if trials[0].samples > ENOUGH:
            break
    return min(missed, key=lambda trial: trial.error)


def _trials(case: Case, tol: float, count: int) -> Iterator[Trial]:
    """One cross, rounded ever more until it misses."""
    import teneva

    nodes, asked = chebpts1(count), set()

    def entries(indices: np.ndarray) -> np.ndarray:
        asked.update(map(bytes, indices.astype(np.int16)))
        return case.f(*(1 + nodes[indices.T]) / 2)

    start = teneva.rand([count] * len(case.rough), 1, seed=0)
    train = teneva.cross(entries, start, m=CALLS, e=tol / 10, nswp=25, dr_min=1, dr_max=2)
    to_series = np.linalg.inv(chebvander(nodes, count - 1))
    for share in ROUNDINGS:
        cores = [to_series @ core for core in teneva.truncate(train, share * tol, is_eigh=False)]
        error = relative_error(case, partial(_evaluate, cores))
        yield Trial(sum(core.size for core in cores), len(asked), error)
        if error > tol:
            return


def _evaluate(cores: list[np.ndarray], *x: np.ndarray) -> np.ndarray:
    chunks = []
    for points in np.array_split(np.stack(x), -(-len(x[0]) // CHUNK), axis=1):
        rows = np.ones((points.shape[1], 1, 1))
        for core, t in zip(cores, points):
            rows = rows @ np.tensordot(chebvander(2 * t - 1, core.shape[1] - 1), core, (1, 1))
        chunks.append(rows.ravel())
    return np.concatenate(chunks)
