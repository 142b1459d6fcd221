"""The cores of a tensor train as plain arrays: contraction, sums and orthogonalisation.

A core has the shape (rank before, functions, rank after). The first rank is 1, and the last is the
number of channels. A table holds the values of an axis's functions, with a row for each point.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import along, module_of
from jaxquark._util.placement import namespace

Core = Float[np.ndarray, "before functions after"]
Samples = Float[np.ndarray, "m functions"]


def advance(state: Float[np.ndarray, "m before"], table: Samples, core: Core) -> np.ndarray:
    """Each point's row vector times its matrix Σ table[i] core[:, i]."""
    if len(core) == 1:
        return state * (table @ core[0])
    return (table[:, None] @ np.tensordot(state, core, 1))[:, 0]


def stacked(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    """The cores of a sum, whose functions are those of the first train and then of the second.

    The arrays may be NumPy's or JAX's.
    """
    xp, cores = namespace(*first, *second), []
    for axis, (a, b) in enumerate(zip(first, second)):
        grows = axis > 0, True, axis < len(first) - 1
        after = [(0, n * grown) for n, grown in zip(b.shape, grows)]
        before = [(n * grown, 0) for n, grown in zip(a.shape, grows)]
        cores.append(xp.pad(a, after) + xp.pad(b, before))
    return cores


def difference(first: Sequence[Core], second: Sequence[Core]) -> list[Core]:
    return stacked(first, [*second[:-1], -second[-1]])


def right_orthogonal(cores: Sequence[Core]) -> list[Core]:
    """The same train with orthonormal rows in all cores but the first, which has its norm."""
    cores = list(cores)
    for axis in range(len(cores) - 1, 0, -1):
        q, r = np.linalg.qr(cores[axis].reshape(len(cores[axis]), -1).T)
        cores[axis], cores[axis - 1] = (
            q.T.reshape(-1, *cores[axis].shape[1:]),
            cores[axis - 1] @ r.T,
        )
    return cores


def triangular_factors(cores: Sequence[Any]) -> list[Any]:
    """For each count of cores from none to all, the R factor of the product of the first so many.

    The arrays may be NumPy's or JAX's.
    """
    xp = module_of(cores[0])
    found = [xp.ones((1, 1), cores[0].dtype)]
    for core in cores:
        found.append(xp.linalg.qr(along(found[-1], core, 0).reshape(-1, core.shape[2]), mode="r"))
    return found


def frobenius(cores: Sequence[Any]) -> Any:
    """The norm of all entries. Unlike Gram matrices, QR keeps the digits of a small difference."""
    return module_of(cores[0]).linalg.norm(triangular_factors(cores)[-1])
