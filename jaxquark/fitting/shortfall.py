"""Why a fit can miss its tolerance, and how the user is told."""

import warnings
from enum import Enum

from jaxquark._util.precision import ENABLE_X64
from jaxquark._util.status import ConvergenceWarning
from jaxquark.fitting.settings import Settings
from jaxquark.space.galerkin import MAX_TERMS


class Shortfall(Enum):
    """The cause and the remedy."""

    TERMS = "It needs more than max_terms={s.max_terms} terms. Raise max_terms or tol."
    COUPLED = (
        f"It needs more than {MAX_TERMS} terms, the most in H1 or with zero_boundary. Raise tol."
    )
    SAMPLES = (
        "f is not resolved within max_samples={s.max_samples}. It may have a jump or a kink along "
        "a curve, noise, or very fast oscillation. Raise tol or max_samples, or split the domain."
    )
    NOISE = (
        "More samples have stopped helping, so f seems to have noise of about this size. Raise "
        "tol, or raise resolution if it is fine detail instead."
    )
    DEPTH = (
        "f is not resolved at max_level={s.max_level}, or at the spacing of floating-point "
        "numbers. It may have a jump or a pole. Raise tol, or end the domain short of that place."
    )
    CANDIDATES = (
        "An axis needs more than max_candidates={s.max_candidates} candidates. f may have a jump "
        "or a kink along a curve, noise, or very many features. Raise tol or max_candidates, or "
        "split the domain."
    )
    BOUNDARY = (
        "More terms did not lower the error. Check that f is zero on the sides that zero_boundary "
        "marks, or raise tol."
    )
    SINGLE = f"Rounding to 32 bits is in the way. Raise tol, or call {ENABLE_X64} first."
    STALL = (
        "Further rounds did not lower the error. Rounding errors, or noise in f, are the likely "
        "cause. Raise tol."
    )

    def warn(self, error: float, allowed: float, settings: Settings, stacklevel: int) -> None:
        """Both errors are relative. `stacklevel` counts from the caller."""
        message = f"The relative error is {error:.1e}, above the {allowed:.1e} asked for. "
        message += self.value.format(s=settings)
        if error > 0.5:
            message += " If f is zero but for rounding, pass atol."
        warnings.warn(message, ConvergenceWarning, stacklevel + 1)
