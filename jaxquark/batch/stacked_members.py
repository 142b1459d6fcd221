"""Terms in L2 for several members: they become the outputs of one function for the pipeline."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxquark._util.host import for_user
from jaxquark._util.status import Status
from jaxquark.batch.family import Family, Members, widened
from jaxquark.calling.function import Function
from jaxquark.calling.tracing import sample
from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.fitting import pipeline
from jaxquark.fitting.cell_source import sampled
from jaxquark.fitting.settings import Settings
from jaxquark.poly.quadrature import lattice

BLOCK = 2048  # points in each call of f, so that it is compiled once
# More members than this are mixed into so many random combinations. These have the same expected
# squared error on any terms, and keep the pipeline's work from growing with the members.
CHANNELS = 16
AIM = 0.5  # of one member's tolerance, for the joint error of a few; it leaves room for the others
FOR_BREAKS = 100_000  # samples of one member, which reach its jumps along the axes long before
SAME = 1e-12  # the distance on the unit interval up to which two members share a break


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
    stack, budget = Stack(family, members), settings.budget
    norms = np.where(np.isnan(norms), stack.norms(settings), norms)
    allowed = np.maximum(budget.tol * norms, budget.atol) / priority
    # The errors of many members add up in squares, but not evenly; this is halfway between.
    aim = AIM * max(len(members) / CHANNELS, 1) ** (1 / 4)
    # In units of the tolerances. The relative one guards against a norm that was far too low.
    tol = aim * budget.tol / np.linalg.norm(priority)
    joint = replace(settings, finds_breaks=False, budget=replace(budget, tol=tol, atol=aim))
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
    rows = result.terms.rows if len(result.space) else _any_term(settings)
    return SharedTerms(rows, result.outcome.status)


def common_breaks(family: Family, settings: Settings) -> Domain:
    """The domain with the breaks that two members far apart both have. Others move."""
    members, found = family.spread(np.arange(len(family)), 2), []
    stack = Stack(family, members)
    for column in range(len(members)):
        try:
            function = Function(lambda *x, n=column: stack(*x)[..., n], settings.domain)
            own = settings.with_limits(samples=min(settings.budget.limits.samples, FOR_BREAKS))
            domain = sampled(function, own).constraints.domain
        except ValueError:  # the fit of all members will name those that are not finite
            return settings.domain
        found.append(domain or settings.domain)
        if domain == settings.domain:
            return settings.domain
    return tuple(
        ours.with_breaks(breaks_near(ours, theirs.knots))
        for ours, theirs in zip(found[0], found[-1])
    )


def breaks_near(side: AxisMap, knots: np.ndarray) -> np.ndarray:
    """Those of a side that are the same as some on the unit interval."""
    return np.compress((abs(side.knots[:, None] - knots) < SAME).any(axis=1), side.breaks)


def _any_term(settings: Settings) -> np.ndarray:
    return np.array([[(0, settings.frame.coarsest_level - 1, 0, 0)] * settings.axes])


class Stack:
    """Some members as one NumPy function in float64, with the members as its last axis.

    `bind` may stand in for `Family.member`.
    """

    def __init__(
        self, family: Family, members: Members, bind: Callable | None = None, block: int = BLOCK
    ) -> None:
        member = bind or family.member

        def at(leaves: list, points: np.ndarray) -> jax.Array:
            lines = tuple(points.T[:, :, None])  # each point is a grid of its own
            values = jax.vmap(lambda own: sample(member(own), lines), out_axes=-1)(leaves)
            return values.reshape(-1, len(points), len(members)).swapaxes(0, 1)

        self._family, self._at, self._block = family, jax.jit(at), block
        self.with_members(members)

    def with_members(self, members: Members) -> "Stack":
        """Change to as many other members, with no new compilation."""
        self._members, self._leaves = members, widened(self._family.take(members))
        self._finite = np.ones(len(members), bool)  # in the latest call
        return self

    def __call__(self, *point: np.ndarray) -> np.ndarray:
        points = np.stack(point, axis=-1).reshape(-1, len(point))
        blocks = np.resize(points, (-(-len(points) // self._block), self._block, len(point)))
        with for_user():
            values = np.concatenate([self._at(self._leaves, block) for block in blocks])
        self._finite = np.isfinite(values).all(axis=(0, 1))
        return values[: len(points)].reshape(np.shape(point[0]) + values.shape[1:])

    def norms(self, settings: Settings) -> np.ndarray:
        """Rough norms."""
        points = lattice(BLOCK, settings.axes).T
        sizes = np.abs(self(*(side.from_unit(t) for side, t in zip(settings.domain, points))))
        self.check_finite()
        return np.hypot.reduce(sizes.reshape(-1, len(self._members))) / BLOCK**0.5

    @property
    def is_finite(self) -> bool:
        """Whether all members were, in the latest call."""
        return bool(self._finite.all())

    def check_finite(self) -> None:
        if not self.is_finite:
            raise NotFinite(self._members[~self._finite])
