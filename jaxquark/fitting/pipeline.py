"""The loop of every fit by least squares: resolve, compress, choose bases and terms, verify."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxquark._util.host import on_host
from jaxquark._util.status import Status
from jaxquark.fitting.grid_selection import select_by_pursuit
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import LARGEST, SMALLEST, Budget, Settings
from jaxquark.fitting.source import Source, Target, Terms
from jaxquark.fitting.term_selection import select_bases, select_terms
from jaxquark.fitting.train_selection import select_train
from jaxquark.fitting.verification import verify
from jaxquark.formats.spaces import Space
from jaxquark.lowrank.decompositions import Train
from jaxquark.pursuit.grid_problem import GridValues

ROUNDS = 5
MARGIN = 0.97  # share of the tolerance that the first round aims at
PROGRESS = 0.95  # a round that leaves more than this share of the error was the last
FEW_TERMS = 5000  # under a higher limit on the terms, another round costs much and gains little
RETRIED = (Status.FLOAT32, Status.ROUNDING, Status.NOT_IN_H1)  # misses that no limit has caused


def select(
    targets: Sequence[Target],
    goal: float,
    source: Source,
    settings: Settings,
    densities: Sequence[np.ndarray] = (),
) -> Terms:
    """A basis for each axis, and then sparse terms or a sparse train within the goal."""
    if isinstance(source.form, GridValues):
        return select_by_pursuit(source.form, goal, settings)
    if isinstance(targets[0].function, Train):
        return select_train(targets, goal, source, settings, densities)
    bases = select_bases(targets, goal, source, settings, densities)
    return select_terms(bases, targets, goal, settings)


class Fit(NamedTuple):
    """Terms or a train, with coefficients in the function's own units, and the function's norm."""

    space: Any  # of terms, of a train, or with curves
    coefficients: np.ndarray
    outcome: Outcome
    size: float

    @property
    def terms(self) -> Space:
        """The space, for a caller whose source gives no train."""
        assert isinstance(self.space, Space)
        return self.space


class Aim(NamedTuple):
    """The error that a round aims at: a share of the tolerance, or a least relative error."""

    share: float = 1
    least: float = 0


def fit(source: Source, settings: Settings, announce: Callable[[str], None]) -> Fit:
    """The first round that meets the tolerance, or else the best."""
    budget, aim, best = settings.budget, Aim(), None
    for _ in range(ROUNDS):
        if best and source.tighten:
            announce("resolve")
            source = source.tighten(aim.share)
        goal = _goal(source, aim, budget)
        settings = replace(settings, domain=source.constraints.domain or settings.domain)
        announce("choose terms")
        with on_host():
            targets = source.targets(budget.LOW_RANK * goal)
            terms = select(targets, goal, source, settings, source.constraints.densities)
        announce("verify")
        outcome, is_stepwise = verify(terms, targets, source, budget)

        if best and not _improves(outcome, best.outcome):
            if not is_stepwise:
                break
            aim = aim._replace(share=aim.share / 4)
            continue
        if best and best.outcome.status is Status.MAX_TERMS and not outcome.converged:
            outcome = replace(outcome, status=Status.MAX_TERMS)  # it is why this round aimed higher
        coefficients = _in_own_units(terms, source)
        best = Fit(terms.space, coefficients, outcome, source.size * source.channels.scale)
        if not (following := _next_aim(aim, outcome, budget)):
            break
        aim = following
    assert best is not None
    status = best.outcome.status
    if source.own.status is Status.MAX_SAMPLES and status in (Status.ROUNDING, Status.NOT_IN_H1):
        status = source.own.status
    return best._replace(outcome=replace(best.outcome, samples=source.samples(), status=status))


def _in_own_units(terms: Terms, source: Source) -> np.ndarray:
    if isinstance(terms.space, Space):
        return source.channels.restore(terms.coefficients)
    with np.errstate(over="ignore"):
        return terms.coefficients * np.where(terms.space.in_last_core, source.channels.scale, 1)


def _goal(source: Source, aim: Aim, budget: Budget) -> float:
    """The distance from the source that the terms may have: what its own error leaves.

    If the tolerance is out of reach, it is a distance that adds little to that error, but at most
    a tenth of the function, so that the result resembles it.
    """
    size, own = source.size, source.own.unchecked
    floor = max(budget.floor(source.tolerance, size), SMALLEST)
    margin = 1 if isinstance(source.form, GridValues) else MARGIN  # there the error is exact
    left = np.sqrt(max(min(margin * aim.share * source.tolerance, LARGEST) ** 2 - own**2, 0))
    attainable = min(max(source.own.attainable, own / 3), size / 10)
    return max(left, attainable, aim.least * size, floor)


def _improves(new: Outcome, old: Outcome) -> bool:
    return bool(new.converged or (new.error or 0) < PROGRESS * (old.error or 0))


def _next_aim(aim: Aim, outcome: Outcome, budget: Budget) -> Aim | None:
    """The aim of another round, if one is needed and may help."""
    error, tolerance = outcome.error or 0, outcome.tolerance or 0
    if outcome.status is Status.MAX_TERMS and budget.limits.terms <= FEW_TERMS:
        # Bases that are chosen for the error that so few terms reach serve them better.
        return aim._replace(least=min(error, 0.1) / 3)
    if outcome.status in RETRIED and tolerance > budget.floor(tolerance, 1):
        return aim._replace(share=aim.share * float(np.clip(0.9 * tolerance / error, 0.3, 0.9)))
    return None
