"""What sampling settles for when it cannot resolve a function: at a limit, or in noise."""

from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark._util.status import Limits, Status
from jaxquark.lowrank.series import CellSeries
from jaxquark.sampling.cells import DEGREE, TAIL
from jaxquark.sampling.checks import CheckPoints
from jaxquark.sampling.interpolant import Interpolant, node_points

UNDERESTIMATE = 3  # about how much the top degrees understate the error at a singularity
# A cell's squared error is about so many times its tails', times their share of the middle degrees.
BY_DECAY = 100
# Sampling has stalled if it has doubled the cells so often without halving the squared error.
STALLED_DOUBLINGS = 3
SPREAD = 0.2  # share of the box that noise fills, where a layer or a curve does not

History = list[tuple[Interpolant, float]]  # growing interpolants, and their squared errors


class Resolved(NamedTuple):
    """An interpolant, and what is known about it if it is less accurate than was asked for."""

    interpolant: Interpolant
    status: Status | None = None
    error: float = 0  # as far as check points can see it
    hidden_error: float = 0  # in places too narrow for them


def given_up(history: History, status: Status, tolerance: float, limits: Limits) -> Resolved:
    """Unless the last interpolant may still do, settle for one that is quick to fit."""
    f, error_sq = history[-1]
    if UNDERESTIMATE * np.sqrt(error_sq) > tolerance:
        most = max(limits.reduced().elements, longest(history[0][0]))
        f, error_sq = [pair for pair in history if longest(pair[0]) <= most][-1]
    return Resolved(f, status, UNDERESTIMATE * np.sqrt(error_sq))


def measured(resolved: Resolved, fresh: CheckPoints, tolerance: float) -> tuple[Resolved, float]:
    """The errors of an interpolant that has used up the samples, and the factor on its estimate.

    The top degrees overstate the error of a smooth function many times, so the fit aims at half
    of what fresh points measure. At a singularity those can miss much of it. What slowly decaying
    series suggest beyond them counts as hidden, as far as it decides on convergence.
    """
    f = resolved.interpolant
    if not (suggested_sq := UNDERESTIMATE**2 * f.tails_sq.sum()):
        return resolved, 1
    seen_sq = fresh.extents.prod(axis=1) @ norms_sq(f(fresh.points) - fresh.values)
    middle_sq = f.spectra_sq[..., DEGREE // 2 :][..., :TAIL].sum(axis=-1)
    decay = f.tails_sq / np.where(middle_sq > 0, middle_sq, 1)
    rough_sq = np.sum(f.tails_sq * np.minimum(BY_DECAY * decay, UNDERESTIMATE))
    factor = min(np.sqrt(seen_sq / suggested_sq) / 2, 1)
    hidden = min(np.sqrt(max(rough_sq - seen_sq, 0) / suggested_sq) * resolved.error, tolerance)
    return resolved._replace(error=factor * resolved.error, hidden_error=hidden), factor


def has_stalled(history: History, first_look: int) -> bool:
    """Whether a small error is spread over the box, and more samples have not lowered it.

    A fast wave also stalls for a while, so this is judged well beyond the first look.
    """
    f, error_sq = history[-1][0], history[-1][0].tails_sq.sum()
    earlier = [g.tails_sq.sum() for g, _ in history if len(g) <= len(f) >> STALLED_DOUBLINGS]
    fine = f.values[..., 0].size > 8 * first_look
    spread = np.sqrt(f.tails_sq.sum(axis=1) * f.volume).sum() ** 2 > SPREAD * error_sq
    return fine and spread and bool(earlier) and earlier[-1] < 2 * error_sq < 1e-3 * f.norm**2


def longest(f: CellSeries) -> int:
    """Into how many intervals the cells' edges cut an axis, at most."""
    return max(map(len, f.meshes)) - 1


def denoised(history: History) -> Resolved:
    """The smallest interpolant that differs from the last by little more than noise."""
    last, tails_sq = history[-1][0], history[-1][0].tails_sq.sum()
    random = np.random.default_rng(0)
    cell = random.choice(len(last), 20_000, p=last.volume / last.volume.sum())
    some = cell, random.integers(last.values.shape[1], size=len(cell))
    points, values = node_points(last.low, last.width)[some], last.values[some]
    noise_sq = tails_sq * (DEGREE + 1) / TAIL / last.axes  # it spreads evenly over the degrees
    close = (f for f, _ in history if norms_sq(f(points) - values).mean() <= 2.5 * noise_sq)
    return Resolved(next(close, last), Status.NOISE, 1.2 * np.sqrt(noise_sq))
