"""Continuation in the term penalty: it is lowered until a fit just meets a tolerance."""

from collections.abc import Callable

import numpy as np

from jaxquark.data.pursuit import Pursuit, SparseFit

FIRST_PENALTY = 1 / 30  # share of the first squared error
MIN_PENALTY_RATIO = 0.35  # of successive penalties; a faster fall leaves more terms
LAG_ROUNDS = 1.5  # rounds for which the error should go on falling at an unchanged penalty
STALL_RATIO = 0.99  # ratio of successive squared errors above which only a lower penalty helps
STALL_PENALTY_RATIO = 0.8  # the largest ratio of penalties that then follows
GOAL_SHARE = 0.97  # share of the goal that the penalty is steered to
FINAL_ROUNDS = 3  # rounds after the goal is first met, in which needless terms can still go
FAST_DECAY_RATIO = 0.1  # ratio of successive squared errors that shows a fit becoming exact
MIN_PENALTY = 1e-10  # as a share of the squared error, at which rounding has taken over


def descend(pursuit: Pursuit, goal_sq: float, announce: Callable[[str], None]) -> SparseFit:
    """Lower the penalty until `goal_sq` is met; return the smallest such fit, or the closest."""
    fits = [pursuit.fit]
    term_penalty = FIRST_PENALTY * max(pursuit.fit.error_sq, goal_sq)
    while fits[-1].error_sq > goal_sq and term_penalty > MIN_PENALTY * fits[-1].error_sq:
        announce(f"{len(fits[-1].terms)} terms")
        fits.append(pursuit.advance(term_penalty))
        if (error_sq := fits[-1].error_sq) > goal_sq:
            progress = error_sq / fits[-2].error_sq
            step = GOAL_SHARE * goal_sq / error_sq / min(progress, 1) ** LAG_ROUNDS
            term_penalty *= np.clip(
                step, MIN_PENALTY_RATIO, STALL_PENALTY_RATIO if progress > STALL_RATIO else 1
            )
    for _ in range(FINAL_ROUNDS if goal_sq else 0):
        announce(f"{len(fits[-1].terms)} terms")
        term_penalty *= GOAL_SHARE * goal_sq / max(fits[-1].error_sq, goal_sq / 2)
        fits.append(pursuit.advance(term_penalty))
        while fits[-1].error_sq < FAST_DECAY_RATIO * fits[-2].error_sq:
            fits.append(pursuit.advance(term_penalty))
    return min(fits, key=lambda fit: (max(fit.error_sq, goal_sq), len(fit.terms), fit.error_sq))
