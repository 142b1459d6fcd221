"""Warnings for fits that meet their tolerance, but hardly show what the user is after."""

import numpy as np

from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.settings import Settings
from jaxquark.sampling.checks import CheckPoints

NOISE = 1e-13  # of f's size: less variation than this is rounding
# A decaying tail or the far side of a layer is below the error too, and is meant to be. The fit
# deserves a warning if its error is above 1 in f's own units, or if so little stands above it.
VISIBLE = 0.01
PEAK = (
    100  # tolerances from the mean, beyond which f has a narrow feature and is not nearly constant
)


def blind_spot(
    look: CheckPoints | None, fit: Fit, settings: Settings, is_default_tol: bool
) -> str | None:
    """What the first look shows to be below the error, with the remedy."""
    if look is None or settings.norm.name == "relative" or not fit.size:
        return None
    values = look.values[(look.extents == 1).all(axis=1)] / fit.size  # those that are spread evenly
    if not len(values):
        return None
    error, atol = fit.outcome.error or 0, settings.budget.atol / fit.size
    variation = np.sqrt(np.var(values, axis=0).sum())
    is_offset = np.linalg.norm(values.mean(axis=0)) > 1 / 2
    is_flat = max(atol, NOISE) < variation <= settings.budget.tol
    has_peak = abs(look.values / fit.size - values.mean(axis=0)).max() > PEAK * settings.budget.tol
    if is_default_tol and is_offset and is_flat and not has_peak:
        return (
            f"f varies by about {variation * fit.size:.1e}, which is below the default tol="
            f"{settings.budget.tol:g} times its size, so the fit is nearly constant. Pass tol=0 to "
            f"let atol alone decide, or subtract the offset."
        )
    sizes = np.hypot.reduce(abs(values), axis=1)
    is_lost = np.mean((sizes > 0) & (sizes < error)) > 0.5 and sizes.all()
    if is_lost and not atol and (error * fit.size > 1 or np.mean(sizes > error) < VISIBLE):
        return (
            f"On most of the domain f lies below the error of about {error * fit.size:.1e}, so the "
            f"fit has no correct digit there. Pass norm='relative' for digits everywhere, or atol "
            f"to accept this."
        )
    return None
