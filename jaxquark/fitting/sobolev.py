"""Fits in a weighted sum of norms of values, slopes and boundary values."""

import numpy as np

from jaxquark.fitting.elements import Search
from jaxquark.fitting.proxy import Proxy
from jaxquark.fitting.sampling import UNDERESTIMATE, Sampler
from jaxquark.fitting.separation import Panels, Separated, separate
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.targets import Measure, Target, only
from jaxquark.space.galerkin import Adapted, Galerkin
from jaxquark.space.objective import Objective
from jaxquark.space.refit import Choice
from jaxquark.space.selection import damping_for

# Of the squared error. An axis is chosen for its values and for its slopes apart, and no one
# function is best for both, so this is small.
AXIS_SHARE = 0.03
STRICTNESS = (1, 5)  # if the axes' elements did not suffice, aim so much lower


def fit_proxy(
    sampler: Sampler, proxy: Proxy, error: float, separation: float, settings: Settings
) -> tuple[Choice, Separated, float]:
    """Terms with the error of their values, those values' target, and the error in the slopes."""
    derivatives = sampler.derivatives(proxy)
    targets, accuracy = [], separation * error / np.sqrt(len(derivatives))
    for axis, coefficients in zip([None, *range(settings.axes)], derivatives):
        width = 1 if axis is None else settings.domain[axis].width
        separated = separate(Panels(proxy.low, proxy.width, coefficients * width), accuracy * width)
        targets.append(Target(width**-2, only(Measure.SLOPES, axis, settings.axes), separated))
    fit = fit_targets(targets, error, settings)
    values, *slopes = fit.errors
    # Fresh values cannot verify slopes, so the proxy's own error counts for them.
    doubt = UNDERESTIMATE**2 * np.sum(sampler.importance(proxy) * proxy.tails) if slopes else 0
    choice = Choice(fit.rows, fit.coefficients, fit.tree, values, fit.capped)
    return choice, targets[0].separated, float(np.sqrt(sum(slopes) + doubt))


def fit_targets(targets: list[Target], error: float, settings: Settings) -> Adapted:
    """Few terms that are within `error` of the targets, if that can be reached."""
    size = np.sqrt(sum(target.weight * np.sum(target.separated.core**2) for target in targets))
    fits: list[Adapted] = []
    for strictness in STRICTNESS:
        goal = AXIS_SHARE * (error / strictness) ** 2
        damping = damping_for(np.sqrt(goal), size, settings.precision)
        axes = [
            Search(targets, axis, goal, damping, settings).elements()
            for axis in range(settings.axes)
        ]
        galerkin = Galerkin(Objective([target.part(axes) for target in targets]), axes, damping)
        fits.append(galerkin.adapt(error**2, settings.max_terms, settings.precision.dtype))
        if fits[-1].errors.sum() <= error**2 or fits[-1].capped:
            break
    return min(fits, key=lambda fit: fit.errors.sum())
