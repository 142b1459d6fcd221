"""Stacking: the mean of some models whose shares give the least error on held-out samples."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls

NEGLIGIBLE = 0.02  # share of a model that is not worth its cost


def mix(shares: Iterable[float], arrays: Iterable[Any]) -> Any:
    """The weighted sum."""
    return sum(map(np.multiply, shares, arrays))


def stack(residuals: Sequence[np.ndarray]) -> np.ndarray:
    """Shares that are not negative and sum to 1. Of equal models, the first takes all."""
    columns = np.linalg.qr(np.stack([np.ravel(r) for r in residuals], axis=1), mode="r")
    norms = np.linalg.norm(columns, axis=0)
    if not norms.all():
        return np.eye(len(norms))[norms.argmin()]
    # Any positive weight on the sum gives a multiple of the constrained minimum.
    system = np.r_[columns / norms, [norms.min() / norms]]
    shares = nnls(system, np.eye(len(system))[-1], maxiter=100)[0] / norms
    shares[shares < NEGLIGIBLE * shares.sum()] = 0
    return shares / shares.sum()
