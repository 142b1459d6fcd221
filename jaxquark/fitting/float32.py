"""The error that evaluation in 32-bit mode adds, measured against that in float64."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float, Inexact

from jaxquark._util.arrays import real_columns
from jaxquark.domain.axes import Domain, unit_domain
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.norm import Norm
from jaxquark.formats.evaluation import evaluate
from jaxquark.formats.host_forms import HostTrain, host_terms
from jaxquark.formats.spaces import Space, TrainSpace
from jaxquark.formats.terms import TermsFormat
from jaxquark.formats.trains import TrainFormat
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import Points

ROUNDING_POINTS = 1024  # at which 32-bit evaluation is compared with 64-bit evaluation
NEAR_A_ROOT = 1 / 32  # of the median, as far as the local norm lets a size fall at a simple root

Losses = tuple[Float[np.ndarray, " channels"], Float[np.ndarray, " channels"]]


def float32_loss(
    space: Space | TrainSpace, coefficients: Inexact[np.ndarray, "n *outputs"], norm: Norm
) -> Losses:
    """The error that calls in 32-bit mode add to each channel, and the channel's own norm.

    It is measured, so it includes cancellation among the terms and the rounding of points of
    the unit box. What JAX rounds off the arguments of a jitted function is not in it.
    """
    points, weights = _rule_on_knots(space)
    domain, given, points = _as_rounded(space.domain, points)
    if isinstance(space, Space):
        columns = real_columns(coefficients.reshape(len(space), math.prod(coefficients.shape[1:])))
        scales = np.abs(columns).max(axis=0, initial=np.finfo(float).tiny)
        expansion = host_terms(space, columns / scales)
        plan = TermsFormat(Space(space.frame, domain, space.rows), "clamp")
        return _compared(
            lambda orders: expansion(points, orders) * expansion.scale,
            lambda orders: evaluate(plan, columns.astype(np.float32), given, orders),
            scales,
            weights,
            norm,
            len(domain),
        )
    coefficients = coefficients.ravel()  # it may come as the only member of a batch
    host = HostTrain.of(space, coefficients)
    lines = tuple(replace(line, domain=(side,)) for line, side in zip(space.lines, domain))
    train = TrainFormat(TrainSpace(lines, space.masks, space.masks[0][-1].core.shape[2:]), "clamp")
    return _compared(
        lambda _: host(points),
        lambda _: train.values(coefficients.astype(np.float32), given),
        np.full(train.space.outputs, host.scale),
        weights,
        norm,
        len(domain),
    )


def _compared(
    double: Callable[[Orders], np.ndarray],
    single: Callable[[Orders], jax.Array],
    scales: np.ndarray,
    weights: np.ndarray,
    norm: Norm,
    axes: int,
) -> Losses:
    """From a derivative at the points of a rule: over the scales in float64, and in float32."""
    squares = np.zeros((2, len(scales)))
    for weight, measures in norm.parts(axes):
        exact = double(orders := tuple(measure.derivative for measure in measures))
        with jax.core.eval_context(), jax.enable_x64(False), np.errstate(all="ignore"):
            both = np.stack([np.asarray(single(orders)) / scales - exact, exact]) ** 2
            if norm.has_floor:  # over sizes that the median stands in for near a root
                both /= np.maximum(both[1], np.median(both[1], axis=0) * NEAR_A_ROOT**2) + 1e-300
            squares += both.max(axis=1) if norm.is_pointwise else weight * weights @ both
    loss, size = np.sqrt(np.where(np.isnan(squares), np.inf, squares)) * scales
    return loss, size if norm.unit is None else np.full_like(size, norm.unit)


def _as_rounded(domain: Domain, points: Points) -> tuple[Domain, tuple, Points]:
    """The domain and the arguments of a call, and the points of the unit box that those are."""
    sides, given, points = list(unit_domain(domain)), list(points.T.copy()), points.copy()
    for axis, side in enumerate(domain):
        if not side.is_affine:  # a warp is rounded too, as it is when its argument is traced
            largest = np.finfo(np.float32).max
            x = side.from_unit(points[:, axis]).clip(-largest, largest).astype(np.float32)
            sides[axis], given[axis] = side, x
            points[:, axis] = side.to_unit(x.astype(float)).clip(0, 1)
    return tuple(sides), tuple(given), points


def _rule_on_knots(space: Space | TrainSpace) -> tuple[np.ndarray, np.ndarray]:
    """A lattice rule with half of its density at the knots, jittered off the grid of floats."""
    points, weights = lattice(ROUNDING_POINTS, len(space.axes)), 1 / ROUNDING_POINTS
    points += np.random.default_rng(0).random(points.shape) / ROUNDING_POINTS
    points %= 1
    for t, axis in zip(points.T, space.axes):
        shares = (axis.knots + np.linspace(0, 1, len(axis.knots))) / 2
        weights = weights * (np.diff(axis.knots) / np.diff(shares))[np.searchsorted(shares, t) - 1]
        t[:] = np.interp(t, shares, axis.knots)
    return points, np.asarray(weights)
