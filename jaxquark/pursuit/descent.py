"""Continuation in the term penalty: it is lowered until a fit just meets a tolerance."""

import numpy as np

from jaxquark.pursuit.rounds import Pursuit, SparseFit

FIRST_PENALTY = 1 / 30  # share of the first squared error
MIN_PENALTY_RATIO = 0.35  # of successive penalties; a faster fall leaves more terms
LAG_ROUNDS = 1.2  # rounds for which the error should go on falling at an unchanged penalty
RESPONSE = 2  # near the goal, the penalty goes like this power of the squared error
STALL_RATIO = 0.99  # ratio of successive squared errors above which only a lower penalty helps
STALL_PENALTY_RATIO = 0.8  # the largest ratio of penalties that then follows
GOAL_SHARE, FINAL_SHARE = 0.9, 0.98  # of the goal, to steer to before and after it is met
# The penalty keeps in step with the squared error for each term if the terms grow by this factor.
# It falls more slowly, by a power of the excess, if they grow faster, as poor ones would enter.
GROWTH, BRAKE = 1.4, 3
FEW = 150  # terms, below which growth tells little
NEAR = 2.5  # times the goal, from where a fit grows slowly and needs fewer candidates
CANDIDATES = {False: 2.0, True: 1.2}  # for each term, by whether it is that near
FINAL_ROUNDS, FINAL_WORK = 3, 6000  # that drop needless terms at the end; their most terms together
FAST_DECAY_RATIO = 0.1  # ratio of successive squared errors that shows a fit becoming exact
FUTILE = 0.01  # share of the error that a term for each point would gain, if the search ends
MIN_PENALTY = 1e-10  # as a share of the squared error, at which rounding has taken over


def descend(pursuit: Pursuit, goal_sq: float, points: int, most: int) -> SparseFit:
    """The smallest fit that meets `goal_sq`, or the closest until it has `most` terms."""
    fits = [pursuit.fit]
    term_penalty = FIRST_PENALTY * max(pursuit.fit.error_sq, goal_sq)
    while (before := fits[-1].error_sq) > goal_sq and term_penalty > MIN_PENALTY * before:
        is_stalled = len(fits) > 1 and before > STALL_RATIO * fits[-2].error_sq
        if len(fits[-1].terms) >= most or is_stalled and term_penalty * points < FUTILE * before:
            break
        share = CANDIDATES[before < NEAR * goal_sq]
        fits.append(pursuit.advance(term_penalty, share, enough=before - goal_sq))
        if (error_sq := fits[-1].error_sq) > goal_sq:
            progress = error_sq / before
            step = GOAL_SHARE * goal_sq / error_sq / min(progress, 1) ** LAG_ROUNDS
            slowest = STALL_PENALTY_RATIO if progress > STALL_RATIO else 1
            growth = (len(fits[-1].terms) + FEW) / (len(fits[-2].terms) + FEW)
            fastest = np.clip(progress / growth * (growth / GROWTH) ** BRAKE, MIN_PENALTY_RATIO, 1)
            term_penalty *= max(min(min(step, 1) ** RESPONSE, slowest), fastest)
    for _ in range(min(FINAL_ROUNDS, FINAL_WORK // len(fits[-1].terms)) if goal_sq else 0):
        term_penalty *= FINAL_SHARE * goal_sq / max(fits[-1].error_sq, goal_sq / 2)
        fits.append(pursuit.advance(term_penalty, CANDIDATES[True]))
        while fits[-1].error_sq < FAST_DECAY_RATIO * fits[-2].error_sq:
            fits.append(pursuit.advance(term_penalty, CANDIDATES[True]))
    return min(fits, key=lambda fit: (max(fit.error_sq, goal_sq), len(fit.terms), fit.error_sq))
