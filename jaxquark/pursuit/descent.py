"""Continuation in the term penalty: it is lowered until a fit just meets a tolerance."""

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
GROWTH, BRAKE = {False: 1.45, True: 1.17}, 3
FEW = 150  # terms, below which growth tells little
NEAR = 2.5  # times the goal, from where a fit grows slowly and needs fewer candidates
CANDIDATES = {False: 2.0, True: 1.6}  # for each term, by whether it is that near
FINAL_ROUNDS, FINAL_WORK = 3, 6000  # that drop needless terms at the end; their most terms together
FAST_DECAY_RATIO = 0.1  # ratio of successive squared errors that shows a fit becoming exact
FUTILE = 0.01  # share of the error that a term for each point would gain, if the search ends
MIN_PENALTY = 1e-10  # as a share of the squared error, at which rounding has taken over


def descend(pursuit: Pursuit, goal_sq: float, points: int, most: int) -> SparseFit:
    """The smallest fit that meets `goal_sq`, or the closest until it has `most` terms."""
    fits = [pursuit.fit]
    term_penalty = FIRST_PENALTY * max(pursuit.fit.error_sq, goal_sq)
    while (before := fits[-1]).error_sq > goal_sq and len(before.terms) < most:
        least_sq = min(fit.error_sq for fit in fits)
        share = CANDIDATES[before.error_sq < NEAR * goal_sq]
        fits.append(fit := pursuit.advance(term_penalty, share, before.error_sq - goal_sq))
        is_stalled = fit.error_sq > STALL_RATIO * least_sq
        if term_penalty < (FUTILE / points if is_stalled else MIN_PENALTY) * fit.error_sq:
            break
        if fit.error_sq > goal_sq:
            ratio = _penalty_ratio(before, fit, goal_sq)
            term_penalty *= min(ratio, STALL_PENALTY_RATIO if is_stalled else 1)
    is_met = bool(0 < goal_sq >= fits[-1].error_sq)
    for _ in range(min(FINAL_ROUNDS, FINAL_WORK // len(fits[-1].terms)) * is_met):
        term_penalty *= (FINAL_SHARE * goal_sq / max(fits[-1].error_sq, goal_sq / 2)) ** RESPONSE
        fits.append(pursuit.advance(term_penalty, CANDIDATES[True]))
        while (
            fits[-1].error_sq < FAST_DECAY_RATIO * fits[-2].error_sq and len(fits[-1].terms) < most
        ):
            fits.append(pursuit.advance(term_penalty, CANDIDATES[True]))
    return min(fits, key=lambda fit: (max(fit.error_sq, goal_sq), len(fit.terms), fit.error_sq))


def _penalty_ratio(before: SparseFit, fit: SparseFit, goal_sq: float) -> float:
    """The factor that would just meet the goal, unless the terms cannot follow so fast."""
    progress = min(fit.error_sq / before.error_sq, 1)
    step = min(GOAL_SHARE * goal_sq / fit.error_sq / progress**LAG_ROUNDS, 1) ** RESPONSE
    growth = (len(fit.terms) + FEW) / (len(before.terms) + FEW)
    wanted = GROWTH[before.error_sq < NEAR * goal_sq]
    return max(step, progress / growth * (growth / wanted) ** BRAKE, MIN_PENALTY_RATIO)
