"""The tolerance of a fit, how its steps share it, and their limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxquark._util.numbers import real
from jaxquark._util.precision import ENABLE_X64, TIGHTEST_TOL, working_dtype
from jaxquark._util.status import Limits

# By the bits of the caller's mode.
DEFAULT_TOL = {32: 1e-4, 64: 1e-6}
SMALLEST, LARGEST = 1e-100, 1e100  # bounds on an error, so that its square is safe


@dataclass(frozen=True)
class Budget:
    """The error may be max(tol·‖f‖, atol). Errors of the steps add in squares."""

    tol: float
    atol: float
    limits: Limits
    precision: np.finfo  # of the caller's mode

    # Shares of the error. Together the first two cost under 1 % of the terms.
    SAMPLING = 1 / 15
    LOW_RANK = 1 / 20
    DAMPING = 1 / 25  # of an axis's error, for coefficients that are as large as the function

    def floor(self, tolerance: float, size: float) -> float:
        """The error below which rounding makes it useless to aim.

        A tolerance that is itself below it cannot be met, and is replaced by the tightest one,
        less a tenth for the rounding of the fit. A lower aim multiplies the terms and gains little.
        """
        tightest = TIGHTEST_TOL[self.precision.bits] * size
        return tightest / 5 if tolerance > tightest / 5 else 0.9 * tightest

    def axis_error_sq(self, error: float, axes: int, parts: int, refit: bool) -> float:
        """The share of one axis's basis. What the axes leave goes to dropping their products.

        That pays only on two axes and with a refit. A basis is chosen for values and for slopes
        apart, and no one function is best for both, so with several parts the share is small.
        Without a refit nearly all products stay, so there it is as large as the parts allow.
        """
        if parts > 1:
            return (0.03 if refit else 0.2) * error**2
        return (0.3 if refit and axes > 1 else 0.9 / axes) * error**2

    def damping(self, axis_error: float, size: float) -> float:
        """Damping keeps coefficients small although the elements are nearly dependent.

        It acts like a relative error in each coefficient, so it is never below the rounding error.
        """
        return max(self.DAMPING * axis_error / max(size, axis_error), float(self.precision.eps) / 3)


def tolerances(tol: Any, atol: Any) -> tuple[float, float]:
    """Check the relative and the absolute tolerance against the caller's mode."""
    bits = np.finfo(working_dtype()).bits
    tol, atol = real("tol", DEFAULT_TOL[bits] if tol is None else tol), real("atol", atol)
    if atol < 0:
        raise ValueError(f"atol must not be negative; got {atol}. The default is 0.")
    if tol < 0 or tol == atol == 0:
        raise ValueError(f"tol must be positive; got {tol}. It is a relative error, such as 1e-6.")
    if tol < TIGHTEST_TOL[bits] and not atol:
        remedy = f", or call {ENABLE_X64} first" if bits == 32 else ""
        raise ValueError(
            f"tol={tol:g} is below what {bits}-bit numbers can hold. Use {TIGHTEST_TOL[bits]:g} or "
            f"more{remedy}."
        )
    return tol, atol
