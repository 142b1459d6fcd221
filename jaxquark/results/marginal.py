"""The integral along one axis of a fit in the relative norm, which is not linear in its terms."""

from typing import Any

import numpy as np

from jaxquark._util.arrays import along, is_traced
from jaxquark._util.precision import TIGHTEST_TOL, working_dtype
from jaxquark._util.status import callers_level
from jaxquark.axis.map import without_breaks
from jaxquark.fitting.budget import DEFAULT_TOL
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.settings import Settings
from jaxquark.formats.host import HostExpansion
from jaxquark.formats.integrals import as_box, check_tails, rule_along
from jaxquark.formats.space import Space
from jaxquark.pointwise.approximation import fit_function
from jaxquark.sampling.function import Function

CHUNK = 256  # points of the other axis at a time


def marginal(
    space: Space, coefficients: np.ndarray, axis: int, limits: Any, error: float | None
) -> Fit:
    """A new fit of the quadrature along `axis`, to a third of the error."""
    assert space.link is not None
    if is_traced(limits):
        raise TypeError(
            "In the relative norm, integral(axis=...) is a new fit, so its limits cannot be "
            "traced. Slice first, and integrate the slice."
        )
    expansion, outputs = HostExpansion.of(space, coefficients), coefficients.shape[1:]
    rule = rule_along(space, axis, *as_box(limits, (space.domain[axis],)))
    lines = along(expansion.axes[axis].sample(rule.points), expansion.dense, axis).swapaxes(0, axis)
    side, elements = space.domain[1 - axis], expansion.axes[1 - axis]
    scale, offset = np.array(space.link)

    def totals(t: np.ndarray) -> np.ndarray:
        sums = along(elements.sample(t), lines, 1) * expansion.scale
        return along(rule.weights, offset + scale * np.exp(sums), 0)

    def integrals(x: np.ndarray) -> np.ndarray:
        t = side.to_unit(np.ravel(x))
        parts = [totals(part)[0] for part in np.split(t, range(CHUNK, len(t), CHUNK))]
        return rule.length * np.concatenate(parts).reshape(np.shape(x) + outputs)

    if len(rule.weights) > 1:
        check_tails(totals(elements.knots), 1, 0, error)
    bits = np.finfo(working_dtype()).bits
    tol = min(max((error or DEFAULT_TOL[bits]) / 3, 10 * TIGHTEST_TOL[bits]), DEFAULT_TOL[32])
    settings = Settings.checked(
        without_breaks((side,)),
        tol=tol,
        atol=tol * abs(offset).max() * rule.length,
        norm="relative",
        frame=space.frame,
        breaks=side.breaks or False,
    )
    fit = fit_function(Function(integrals, settings.domain), settings)
    fit.outcome.warn(settings.budget.limits, callers_level())
    return fit
