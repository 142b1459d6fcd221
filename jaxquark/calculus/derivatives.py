"""Derivatives on the host: their roots and extrema, and fits that stand in for them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxquark._util.host import on_host
from jaxquark._util.status import callers_level
from jaxquark.calculus.extrema import Extremum
from jaxquark.calculus.formula import Operand
from jaxquark.calculus.refit import Refit, RefitProblem, default_accuracy, refit
from jaxquark.calculus.roots import EVEN_POINTS
from jaxquark.calculus.uncertainty import on_unit
from jaxquark.calling.function import KnownFunction
from jaxquark.curves.curved_build import curves_of
from jaxquark.domain.axes import Warp
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.spaces import TrainSpace
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.probes import widths

FINE = 1 / 32  # of the domain: a singular point has narrower cells


def close_fit(part: Operand, f: Callable[[Points], Values] | None = None) -> Refit:
    """A plain sum for a derivative or a stored logarithm, or for an f that is as smooth as that."""
    function, space = part.function, part.function.space
    accuracy = part.uncertainty.accuracy or default_accuracy([space])
    if accuracy.norm == "relative" or space.link and accuracy.norm != "local":
        accuracy = accuracy._replace(norm="max")
    with on_host():
        known = KnownFunction(f or function, space.domain, function.shape)
    is_train = isinstance(space, TrainSpace)
    problem = RefitProblem(
        known, part.uncertainty, [function.meshes], accuracy, space.frame, is_train, True
    )
    return refit(
        problem._replace(noise=part.noise, has_steps=space.has_steps, curves=curves_of([space]))
    )


def with_same_roots(part: Operand) -> Operand:
    """A stored logarithm g is left out of (eᵍ)′ = g′ eᵍ, whose range hides its roots."""
    function, space = part.function, part.function.space
    if not space.link or not any(function.orders):
        return part
    growth = function.without_offset()
    if sum(function.orders) == 1:
        errors = part.uncertainty.through(lambda t: part.uncertainty(t) / abs(growth(t)))
        return Operand(replace(function, space=replace(space, link=None)), errors, part.outside)

    def unit(t: Points) -> np.ndarray:
        """On a logarithmic axis each order also divides by x."""
        logs = [n for n, side in enumerate(space.domain) if side.warp is Warp.LOG]
        x = (space.domain[n].point(t[:, [n]]) ** function.orders[n] for n in logs)
        return abs(growth(t)) / math.prod(x)

    errors = part.uncertainty.through(lambda t: part.uncertainty(t) / unit(t))
    ratio = close_fit(part._replace(uncertainty=errors), lambda t: function(t) / unit(t)).fit
    return Operand(HostFunction(ratio.space, ratio.coefficients), errors, part.outside)


def check_extremum(part: Operand, found: Extremum) -> None:
    """Warn if it lies in a fine cell where each order has cost half the digits."""
    domain = part.function.space.domain
    t = map(on_unit, domain, found.point)
    if not part.uncertainty.accuracy or min(map(widths, part.function.meshes, t)) > FINE:
        return
    share = part.uncertainty.accuracy.tolerance ** (0.5 ** sum(part.function.orders))
    with on_host():
        error = float(part.errors_at(*np.c_[list(found.point)]).max())
        usual = float(np.median(abs(part.function(lattice(EVEN_POINTS, len(domain))))))
    if error > share * max(abs(found.value), usual) > 0:
        warnings.warn(
            f"The derivative's extremum {found.value:.3g} lies where its error may be "
            f"{error:.1e}, or more if the function is singular there. Try a smaller tol.",
            stacklevel=callers_level(),
        )
