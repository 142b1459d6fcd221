"""The lowest eigenpairs of A x = λ M x, by Knyazev's block preconditioned method LOBPCG.

The search space is kept orthonormal, as by Hetmaniuk and Lehoucq. SciPy's version stops when the
residuals are linearly dependent, which they are after a local refinement of a mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

Vectors = Float[np.ndarray, "size count"]
DEPENDENT = 1e-10  # what is left of a unit vector that adds no direction


class Eigenpairs(NamedTuple):
    values: Float[np.ndarray, " count"]
    vectors: Vectors  # orthonormal in M
    residuals: Float[np.ndarray, " count"]  # in the norm of the preconditioner


def lobpcg(
    matrix: Callable[[Vectors], Vectors],
    masses: Float[np.ndarray, "size 1"],
    precondition: Callable[[Vectors], Vectors],
    start: Vectors,
    goal: Callable[[np.ndarray], np.ndarray],
    steps: int,
) -> Eigenpairs:
    """A is symmetric and M diagonal. `goal` gives the residuals that suffice for some values."""
    basis, count = np.linalg.qr(start)[0], start.shape[1]
    image = matrix(basis)
    for step in range(steps + 1):
        values, y = _ritz(basis.T @ image, basis.T @ (masses * basis), count)
        vectors = basis @ y
        residuals = image @ y - masses * vectors * values
        new = precondition(residuals)
        sizes = np.sqrt(abs(np.sum(new * residuals, axis=0)))
        if step == steps or not (is_active := sizes > goal(values)).any():
            break
        kept = np.linalg.qr(np.c_[y, np.eye(len(y), count)])[0]  # these vectors and the last
        basis, image, new = basis @ kept, image @ kept, new[:, is_active]
        for _ in range(2):
            new = new / np.linalg.norm(new, axis=0)
            q, r, _ = scipy.linalg.qr(new - basis @ (basis.T @ new), mode="economic", pivoting=True)
            new = q[:, abs(r.diagonal()) > DEPENDENT]
        basis, image = np.c_[basis, new], np.c_[image, matrix(new)]
    return Eigenpairs(values, vectors, sizes)


def _ritz(stiffness: np.ndarray, mass: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest pairs, as the highest of the inverse pencil: the mass can be nearly singular."""
    shift = 0.0
    while np.linalg.eigvalsh(stiffness + shift / 2 * mass)[0] <= 0:
        shift = 4 * shift or 1
    inverses, vectors = scipy.linalg.eigh(mass, stiffness + shift * mass)
    inverses, vectors = inverses[::-1][:count], vectors[:, ::-1][:, :count]
    return 1 / inverses - shift, vectors / np.sqrt(inverses)
