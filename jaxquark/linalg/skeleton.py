"""Interpolative decompositions: rows that determine a few columns, and columns that are new."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

# A row whose values are known is kept unless another is so many times better.
PREFERENCE = 8
ROUNDING = 1e-15  # of the new columns, below which their distance is not known


class Skeleton(NamedTuple):
    """Any combination of some columns equals `cardinal` times its own entries in `rows`."""

    rows: Int[np.ndarray, " rank"]
    cardinal: Float[np.ndarray, "m rank"]

    @classmethod
    def of(
        cls,
        columns: Float[np.ndarray, "m rank"],
        weights: Float[np.ndarray, " m"],
        preferred: Bool[np.ndarray, " m"],
    ) -> "Skeleton":
        """Q-DEIM: pivoted QR on an orthonormal basis, so the weighted `cardinal` stays small."""
        basis = scipy.linalg.qr(columns * weights[:, None], mode="economic")[0]
        favoured = basis.T * np.where(preferred, PREFERENCE, 1)
        rows = scipy.linalg.qr(favoured, mode="r", pivoting=True)[1][: basis.shape[1]]
        cardinal = np.linalg.solve(basis[rows].T, basis.T).T
        return cls(rows, cardinal * weights[rows] / weights[:, None])


def new_directions(
    old: Float[np.ndarray, "m rank"], new: Float[np.ndarray, "m n"], least: float
) -> Float[np.ndarray, "n directions"]:
    """The combinations of the new columns that are farther than `least` from the old ones' span."""
    r = scipy.linalg.qr(np.c_[old, new], mode="r")[0][old.shape[1] : old.shape[1] + new.shape[1]]
    _, distances, directions = np.linalg.svd(r[:, old.shape[1] :], full_matrices=False)
    return directions[distances > max(least, ROUNDING * float(np.linalg.norm(new)))].T
