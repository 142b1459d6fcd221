"""Shared terms in a pointwise norm: overlay the trees of a few members, and fit all on those.

A member that is worse off there than on its own tree joins the few.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxquark._util.host import on_host
from jaxquark._util.progress import progress_bar
from jaxquark._util.status import GAVE_UP, Status
from jaxquark.batch.chunks import Chunks
from jaxquark.batch.devices import Devices
from jaxquark.batch.family import NONE_FINITE, Family, Members, WideProgram
from jaxquark.batch.judging import Verdicts
from jaxquark.batch.mean_square_terms import FIRST, GROWTH, OUTLIERS, ROUNDS, SharedFit
from jaxquark.batch.overlay import Overlay, OwnTree, overlay_of
from jaxquark.batch.stacked_members import Stack, breaks_near
from jaxquark.calling.function import Function
from jaxquark.domain.axes import Domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import Settings
from jaxquark.pointwise.assembly import USED

PILOT = 64  # members that try new terms before the others do
FAR = 10  # times the floor of its own tree, up to which a member's may be
WORSE = 2  # times the error on its own tree, above which one that must miss is worth a round
PATIENCE = 3  # members on which growth gives up, which takes long, before a round tries no more
TIGHTEST = 1 / 4  # of the tolerance, for the tree of a member that misses on its own terms
BLOCK = {1: 256, 2: 2048}  # points in each call of f, by the number of axes


def on_an_overlay(
    family: Family, settings: Settings, devices: Devices, progress: bool | None
) -> SharedFit:
    """Each overlay refines the one before, so the last is the best."""
    program = family.wide_program(settings.domain)
    chosen, everyone = Representatives(family, program, settings), np.arange(len(family))
    pilot = np.sort(family.spread(everyone, PILOT)) if len(family) > 2 * PILOT else everyone
    overlay, is_new = jax.tree.map(devices.agree, chosen.first()), True
    with progress_bar(progress, desc="fit", total=len(family), unit="member") as bar:
        while is_new:
            chunks = Chunks(family, program, overlay, settings, devices)
            bar.reset()
            for members in filter(len, (pilot, np.setdiff1d(everyone, pilot))):
                chunks.fit(members, bar.update)
                following = chosen.following(chunks.verdicts)
                if is_new := devices.agree(np.array([following is not None]))[0]:
                    overlay = jax.tree.map(devices.agree, following or overlay)
                    break
    chunks.discard(devices.agree(chosen.is_broken))
    is_shallow = devices.agree(chosen.is_shallow(chunks.verdicts))
    outcome = _outcome(chunks.verdicts, is_shallow, settings, program.program.shape)
    status = chosen.cause(chunks.verdicts, ~np.asarray(outcome.converged))
    return SharedFit(chunks.space, chunks.coefficients, outcome, chunks.verdicts.share, status)


def _outcome(found: Verdicts, is_shallow: np.ndarray, settings: Settings, shape: tuple) -> Outcome:
    if np.isnan(found.share).all():
        raise ValueError(NONE_FINITE)
    norm, tol = settings.norm, settings.budget.tol
    error: Any = tol * found.share
    converged: Any = (found.share <= 1) & ~is_shallow
    if norm.is_uniform:
        error = found.distance / np.where(found.distance == 0, 1, found.largest)
    if norm.fails_at_roots:
        unit = np.min(found.strictest, initial=np.inf, where=found.strictest > 0) / tol
        norm = norm._replace(unit=float(unit) if 0 < unit < np.inf else 1.0)
    floor = (found.floor / tol).reshape(-1, *shape) if norm.has_floor else None
    return Outcome(error, found.distance, converged, norm=norm, tolerance=tol, floor=floor)


class Representatives:
    """The members whose own trees are known. Those that have joined make the overlay.

    Where a floor matters, only its own tree tells how low a member's could be. So the others are
    held to the floors of the two nearest that have one, and get a tree if theirs is far higher.
    """

    def __init__(self, family: Family, program: WideProgram, settings: Settings) -> None:
        def bind(leaves: list) -> Any:
            return partial(program, program.constants + leaves)

        self._family, self._settings, self._rounds = family, settings, 1
        self._stack = Stack(family, np.arange(1), bind, BLOCK[settings.axes])
        self._statuses: dict[int, Status | None] = {}  # of all members that are known
        self._joined: dict[int, OwnTree] = {}
        self._knots = [np.zeros(0)] * settings.axes  # of the breaks that they have
        self._nearest = np.full((len(family), 2), np.inf)
        self._floors = np.zeros((len(family), 2, 1))  # of those, as shares of their ceilings
        self._limit: Status | None = None  # that has ended the search
        self.is_broken = np.zeros(len(family), bool)  # where a tree has found it not to be finite

    @on_host()
    @np.errstate(all="ignore")
    def first(self) -> Overlay:
        """That of widely spread members. Those beyond any limit join only if they are many."""
        trees: dict[int, OwnTree] = {}
        everyone = np.arange(len(self._family))
        for member in self._in_turn(everyone, FIRST, lambda members: ~self.is_broken[members]):
            if tree := self._learn(member):
                trees[member] = tree
            if len(trees) == FIRST or sum(t.status in GAVE_UP for t in trees.values()) == PATIENCE:
                break
        if not trees:
            raise ValueError(NONE_FINITE)
        others = {member: tree for member, tree in trees.items() if tree.status not in GAVE_UP}
        self._joined = others if len(others) >= (1 - OUTLIERS) * len(trees) else trees
        overlay = self._overlay(may_cut=True)
        assert overlay
        return overlay

    @on_host()
    @np.errstate(all="ignore")
    def following(self, found: Verdicts) -> Overlay | None:
        """A finer overlay, if members that have been fitted need one, and the limits allow it."""
        if self._limit or self._rounds == ROUNDS:
            return None
        new, hopeless = dict[int, OwnTree](), 0
        room = (GROWTH - 1) * max(len(self._joined), FIRST)
        worst_first = np.argsort(-found.excess.max(axis=1), kind="stable")
        for member in self._in_turn(worst_first, room, partial(self._lags, found)):
            if tree := self._for_joining(member):
                if tree.status in GAVE_UP:
                    hopeless += 1
                elif self._lags(found, member):
                    new[member] = tree
            if len(new) == room or hopeless == PATIENCE + len(new):
                break
        if all(self._statuses[m] and found.share[m] <= WORSE * new[m].share for m in new):
            return None
        self._joined, self._rounds = self._joined | new, self._rounds + 1
        return self._overlay(may_cut=False)

    def is_shallow(self, found: Verdicts) -> np.ndarray:
        """Whether each member's floor is far above that of its own tree, for all that is known."""
        own = np.maximum(found.lowest, self._floors.min(axis=1) * found.highest)
        return (found.floor > FAR * own).any(axis=1)

    def cause(self, found: Verdicts, misses: np.ndarray) -> Status | None:
        """The limit that has ended the search, or why the worst known member misses by itself."""
        if np.isinf(found.share).any() and self._settings.norm.fails_at_roots:
            return Status.ROOT
        known = [member for member, status in self._statuses.items() if status and misses[member]]
        worst = max(known, key=found.share.__getitem__, default=None)
        return self._limit or (None if worst is None else self._statuses[worst])

    def _in_turn(self, members: Members, count: int, is_wanted: Callable) -> Iterator[int]:
        """Each once, in widely spread groups. Every new tree may change which are wanted."""
        is_left = np.ones(len(self._family), bool)
        while len(wanted := members[is_left[members] & is_wanted(members)]):
            for member in filter(is_wanted, self._family.spread(wanted, count).tolist()):
                is_left[member] = False
                yield member

    def _lags(self, found: Verdicts, members: Any) -> Any:
        """Whether members miss an error that they can be expected to reach."""
        excused = np.minimum(FAR * self._floors[members].min(axis=-2), USED)
        return (found.excess[members] > excused).any(axis=-1)

    def _overlay(self, may_cut: bool) -> Overlay | None:
        for member, tree in self._joined.items():
            if tree.function.domain != self._settings.domain:
                self._joined[member] = self._grown(member, self._share(tree), False) or tree
        overlay, self._limit = overlay_of(list(self._joined.values()), self._settings, may_cut)
        return overlay

    def _for_joining(self, member: int) -> OwnTree | None:
        """Its tree, or a finer one if that has joined to no avail. None if neither can help."""
        if member not in self._statuses:
            return None if self.is_broken[member] else self._learn(member)
        share = self._share(self._joined[member]) / 2 if member in self._joined else 1
        is_useful = not self._statuses[member] and share >= TIGHTEST
        return self._grown(member, share, False) if is_useful else None

    def _learn(self, member: int) -> OwnTree | None:
        """Grow a member's tree, and note its status, its floor, and the breaks that it shares."""
        if not (tree := self._grown(member, 1, self._settings.finds_breaks)):
            return None
        self._statuses[member] = tree.status
        self._adopt_breaks(tree.function.domain)
        distances = self._family.distances(np.arange(len(self._family)), member)
        slots, self._floors = self._nearest.argmax(axis=1), self._floors + 0 * tree.floor
        at = np.flatnonzero(distances < self._nearest.max(axis=1))
        self._nearest[at, slots[at]], self._floors[at, slots[at]] = distances[at], tree.floor
        self._nearest[member], self._floors[member] = 0, tree.floor
        return tree

    def _adopt_breaks(self, found: Domain) -> None:
        """Those that another member has too. The others move."""
        sides = []
        for axis, (side, own) in enumerate(zip(self._settings.domain, found)):
            known = self._knots[axis] if len(self._family) > 1 else own.knots
            sides.append(side.with_breaks(np.r_[side.breaks, breaks_near(own, known)]))
            self._knots[axis] = np.r_[self._knots[axis], own.knots]
        self._settings = replace(self._settings, domain=tuple(sides))

    def _share(self, tree: OwnTree) -> float:
        budget = self._settings.budget
        return (tree.tolerance.tol + tree.tolerance.atol) / (budget.tol + budget.atol)

    def _grown(self, member: int, share: float, finds_breaks: bool) -> OwnTree | None:
        """For a share of the tolerance. None if the member is not finite."""

        def f(*point: np.ndarray) -> np.ndarray:
            return self._stack.with_members(np.array([member]))(*point)[..., 0]

        budget = self._settings.budget
        budget = replace(budget, tol=share * budget.tol, atol=share * budget.atol)
        settings = replace(self._settings, budget=budget, finds_breaks=finds_breaks)
        try:
            return OwnTree.of(Function(f, settings.domain), settings)
        except ValueError:
            if self._stack.is_finite:
                raise
            self.is_broken[member] = True
            return None
