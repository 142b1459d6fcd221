"""The price at which a pursuit just meets a tolerance."""

from collections.abc import Callable

import numpy as np

from jaxquark.data.pursuit import Fit, Pursuit

FIRST_PRICE = 1 / 30  # share of the first squared error
STEEPEST = 0.35  # least ratio of successive prices; a faster fall leaves more terms in the end
LAG = 1.5  # rounds for which the error is expected to go on falling at an unchanged price
IDLE = 0.99  # ratio of successive squared errors above which only a lower price can help
NUDGE = 0.8  # ratio of prices that then follows at the least
AIM = 0.97  # share of the goal that the price is steered to
LANDING = 3  # rounds after the goal is first met, in which needless terms can still go
EXACT = 0.1  # ratio of successive squared errors that shows a fit on its way to being exact
HOPELESS = 1e-10  # price, as a share of the squared error, at which rounding has taken over


def descend(pursuit: Pursuit, goal: float, announce: Callable[[str], None]) -> Fit:
    """The fit of the fewest terms found with a squared error within the goal, or the closest."""
    fits, price = [pursuit.fit], FIRST_PRICE * max(pursuit.fit.error, goal)
    while fits[-1].error > goal and price > HOPELESS * fits[-1].error:
        announce(f"{len(fits[-1].terms)} terms")
        fits.append(pursuit.advance(price))
        if (error := fits[-1].error) > goal:
            progress = error / fits[-2].error
            step = AIM * goal / error / min(progress, 1) ** LAG
            price *= np.clip(step, STEEPEST, NUDGE if progress > IDLE else 1)
    for _ in range(LANDING if goal else 0):
        announce(f"{len(fits[-1].terms)} terms")
        price *= AIM * goal / max(fits[-1].error, goal / 2)
        fits.append(pursuit.advance(price))
        while fits[-1].error < EXACT * fits[-2].error:
            fits.append(pursuit.advance(price))
    return min(fits, key=lambda fit: (max(fit.error, goal), len(fit.terms), fit.error))
