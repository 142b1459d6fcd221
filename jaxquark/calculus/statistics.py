"""Means, variances and Sobol's indices, for independent variables with given distributions.

All come from Gauss rules that are exact for the elements. Each variance of Sobol's is the squared
norm of a tensor train after a projection along every axis: on the constants, on their complement,
or on everything. So no squares are subtracted.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import along, lengths
from jaxquark._util.placement import fetched, placed
from jaxquark._util.precision import working_dtype
from jaxquark._util.status import callers_level
from jaxquark.calculus.formula import Operand
from jaxquark.calculus.integrals import on_unit_grid, panels_for
from jaxquark.calculus.refit import default_accuracy
from jaxquark.calling.function import KnownFunction
from jaxquark.domain.axes import AxisMap
from jaxquark.domain.chain_rule import Orders
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.settings import Settings
from jaxquark.formats import train_algebra
from jaxquark.formats.format import Expansion
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.spaces import Space, TrainSpace, derived
from jaxquark.formats.term_algebra import applied
from jaxquark.linalg.least_squares import r_factor
from jaxquark.lowrank.cores import frobenius
from jaxquark.pointwise.tree_build import fit_function
from jaxquark.poly.distributions import Marginal
from jaxquark.poly.quadrature import Rule
from jaxquark.poly.series import CellSeries, Points, Values

VISIBLE = 10  # times the error: a smaller variation has indices without a correct digit
ROUNDINGS, LOW_RANK = 10, 1e-13  # the least error: so many roundings, and that of the low-rank form


class SobolIndices(NamedTuple):
    """Two arrays with a row for each axis, and the outputs trailing."""

    first_order: Float[np.ndarray, "axes *outputs"]
    total: Float[np.ndarray, "axes *outputs"]


@placed
def mean(whole: Expansion, orders: Orders, rules: Sequence[Rule]) -> Array:
    """That of each output or of its derivative. Only terms may store a logarithm."""
    coefficients, space = whole
    if isinstance(space, Space):
        return _averaged(on_unit_grid(whole, [rule.points for rule in rules], orders), rules)
    pairs = zip(derived(space, orders).axes, rules)
    rows = [rule.weights[None] @ axis.sample(rule.points) for axis, rule in pairs]
    return train_algebra.value(whole, dict(enumerate(np.asarray(r, working_dtype()) for r in rows)))


@placed
def mean_square(whole: Expansion, centre: Any, rules: Sequence[Rule]) -> Array:
    """That of each output's distance from a centre, which for a train is zero."""
    if isinstance(whole.space, Space):
        values, centre = fetched(on_unit_grid(whole, [rule.points for rule in rules], ()), centre)
        distances = values - centre[(None,) * len(rules)]
        return _averaged((distances * distances.conj()).real, rules)
    samples = (axis.sample(rule.points) for axis, rule in zip(whole.space.axes, rules))
    factors = [r_factor(np.sqrt(rule.weights)[:, None] * own) for rule, own in zip(rules, samples)]
    return train_algebra.norms(whole, factors) ** 2


def rules_for(space: Space | TrainSpace, orders: Orders, laws: Sequence[Marginal]) -> list[Rule]:
    pairs = zip(laws, derived(space, orders).axes)
    return [law.rule(*panels_for(axis, bool(space.link))) for law, axis in pairs]


def _averaged(values: Any, rules: Sequence[Rule]) -> Array:
    return applied([rule.weights[None] for rule in rules], values)[(0,) * len(rules) + (...,)]


def of_quantiles(part: Operand, laws: Sequence[Marginal]) -> Fit:
    """The function of its variables' quantiles, which are uniform, as a plain sum.

    That serves a stored logarithm. Its fit is then accurate where the probability lies.
    """
    function, box = part.function, (AxisMap(0.0, 1.0),) * len(laws)

    def f(shares: Points) -> Values:
        return function(np.stack(list(map(Marginal.quantiles, laws, shares.T)), axis=1))

    accuracy = part.uncertainty.accuracy or default_accuracy([function.space])
    settings = Settings.checked(box, tol=accuracy.tolerance, breaks=None)
    fit = fit_function(KnownFunction(f, box, function.shape), settings)
    fit.outcome.warn(settings.budget.limits, callers_level())
    return fit


def sobol_indices(
    function: HostFunction, laws: Sequence[Marginal], error: float, is_by_output: bool
) -> SobolIndices:
    """Given the relative error of each output, or of all together.

    An output that is constant within its error has the indices 0.
    """
    space, coefficients, shape = function.space, np.asarray(function.coefficients), function.shape
    units = np.ones(shape)
    if isinstance(space, Space):  # a low-rank form keeps only the digits of the largest output
        units = np.maximum(abs(coefficients).max(axis=0, initial=0), np.finfo(float).tiny)
        coefficients = coefficients / units
    factors, cores = HostFunction(space, coefficients).form().as_train()
    parts = [[along(m, c, 1) for m in _split(u, law)] for u, c, law in zip(factors, cores, laws)]
    outputs = zip(*(np.split(last, math.prod(shape), axis=2) for last in parts[-1]))
    trains = [[*parts[:-1], list(own)] for own in outputs]
    first_order, total, shares = np.array(list(map(_variances, trains))).transpose(1, 2, 0)
    sizes = np.array([frobenius([whole for *_, whole in train]) for train in trains])
    units, deviations = units.ravel() / units.max(), np.sqrt(shares.sum(axis=0))
    rounding = max(ROUNDINGS * float(np.finfo(working_dtype()).eps), LOW_RANK)
    noise = max(error, rounding) * (sizes if is_by_output else lengths(sizes * units) / units)
    is_constant = deviations <= noise
    # A constant is taken for one if the fit is exact, or if it is known well beside other outputs.
    is_sure = (error <= VISIBLE * rounding) | (not is_constant.all())
    is_sure &= is_constant & ((sizes > VISIBLE * noise) | (sizes == 0))
    if np.any((deviations <= VISIBLE * noise) & ~is_sure):
        warnings.warn(
            "The function varies by little more than its error, so its indices have no "
            "correct digit. Subtract its mean, or build it with a smaller tol.",
            stacklevel=callers_level(),
        )
    variances = np.where(is_constant, np.inf, deviations**2)
    return SobolIndices(*((v / variances).reshape(-1, *shape) for v in (first_order, total)))


def _split(u: CellSeries, law: Marginal) -> list[np.ndarray]:
    """Coordinates of the functions' means, of what varies in them, and of the whole functions."""
    degree = u.coefficients.shape[1] - 1
    points, weights = law.rule(u.meshes[0], lambda mesh: np.full(len(mesh) - 1, degree))
    means = weights[None] @ (values := u(points[:, None]))
    varying = r_factor(np.sqrt(weights)[:, None] * (values - means))
    return [means, varying, np.r_[means, varying]]


def _variances(parts: list[list[np.ndarray]]) -> Float[np.ndarray, "3 axes"]:
    """Those of the terms of the ANOVA decomposition with only, with, and first with each axis."""
    means, varying, whole = map(list, zip(*parts))
    return np.array(
        [
            [frobenius([*before[:n], varying[n], *after[n + 1 :]]) ** 2 for n in range(len(parts))]
            for before, after in ((means, means), (whole, whole), (means, whole))
        ]
    )
