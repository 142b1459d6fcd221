"""Terms for several members at once: they become the outputs of one function for the pipeline."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxquark._util.host import user_float64
from jaxquark._util.status import Status
from jaxquark.axis.quadrature import lattice
from jaxquark.batch.family import Family, Members
from jaxquark.fitting import pipeline
from jaxquark.fitting.sampled import sampled
from jaxquark.fitting.settings import Settings
from jaxquark.sampling.function import Function
from jaxquark.sampling.traceable import sample

BLOCK = 2048  # points in each call of f, so that it is compiled once
# More members than this are mixed into so many random combinations. These have the same expected
# squared error on any terms, and keep the pipeline's work from growing with the members.
CHANNELS = 16
AIM = 0.5  # of one member's tolerance, for the joint error of a few; it leaves room for the others


class SharedTerms(NamedTuple):
    rows: np.ndarray
    status: Status | None  # why the pipeline missed its aim, if it did


class NotFinite(ValueError):
    """Raised with the members that are not finite."""


def shared_terms(
    family: Family, members: Members, priority: np.ndarray, norms: np.ndarray, settings: Settings
) -> SharedTerms:
    """Terms on which each member's error times its priority is well within its tolerance.

    Norms that are not known yet are NaN.
    """
    stack, budget = _Stack(family, members), settings.budget
    norms = np.where(np.isnan(norms), stack.norms(settings), norms)
    allowed = np.maximum(budget.tol * norms, budget.atol) / priority
    # The errors of many members add up in squares, but not evenly; this is halfway between.
    aim = AIM * max(len(members) / CHANNELS, 1) ** (1 / 4)
    # In units of the tolerances. The relative one guards against a norm that was far too low.
    tol = aim * budget.tol / np.linalg.norm(priority)
    joint = replace(settings, budget=replace(budget, tol=tol, atol=aim))
    mixing = np.eye(len(members))
    if len(members) > CHANNELS:
        mixing = np.random.default_rng(0).choice([-1, 1], (len(members), CHANNELS)) / CHANNELS**0.5

    def mixed(*point: np.ndarray) -> np.ndarray:
        return stack(*point) / np.where(allowed > 0, allowed, np.inf) @ mixing

    try:
        source = sampled(Function(mixed, settings.domain), joint)
        result = pipeline.fit(source, joint, lambda stage: None)
    except ValueError:
        stack.check_finite()
        raise
    # A space needs a term, even if all of these members are zero.
    rows = result.space.rows if len(result.space) else _any_term(settings)
    return SharedTerms(rows, result.outcome.status)


def _any_term(settings: Settings) -> np.ndarray:
    return np.array([[(0, settings.frame.coarsest_level - 1, 0, 0)] * settings.axes])


class _Stack:
    """Some members as one NumPy function in float64, with the members as its last axis."""

    def __init__(self, family: Family, members: Members) -> None:
        def at(leaves: list, points: np.ndarray) -> jax.Array:
            lines = tuple(points.T[:, :, None])  # each point is a grid of its own
            values = jax.vmap(lambda own: sample(family.member(own), lines), out_axes=-1)(leaves)
            return values.reshape(-1, len(points), len(members)).swapaxes(0, 1)

        self._members, self._at = members, jax.jit(at)
        self._leaves = [
            leaf.astype(np.result_type(leaf, float)) if leaf.dtype.kind in "fc" else leaf
            for leaf in family.take(members)
        ]
        self._finite = np.ones(len(members), bool)  # in the latest call

    def __call__(self, *point: np.ndarray) -> np.ndarray:
        points = np.stack(point, axis=-1).reshape(-1, len(point))
        blocks = np.resize(points, (-(-len(points) // BLOCK), BLOCK, len(point)))
        with user_float64():
            values = np.concatenate([self._at(self._leaves, block) for block in blocks])
        self._finite = np.isfinite(values).all(axis=(0, 1))
        return values[: len(points)].reshape(np.shape(point[0]) + values.shape[1:])

    def norms(self, settings: Settings) -> np.ndarray:
        """Rough root mean squares."""
        points = lattice(BLOCK, settings.axes).T
        sizes = np.abs(self(*(side.from_unit(t) for side, t in zip(settings.domain, points))))
        self.check_finite()
        return np.hypot.reduce(sizes.reshape(-1, len(self._members))) / BLOCK**0.5

    def check_finite(self) -> None:
        if not self._finite.all():
            raise NotFinite(self._members[~self._finite])
