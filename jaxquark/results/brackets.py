"""Roots within many brackets at once, by the Illinois variant of false position."""

from collections.abc import Callable

import numpy as np

STEPS = 150  # a few suffice, except at a jump
SECANTS = 10  # after so many steps, every other one is a bisection


def false_position(
    f: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ends: tuple[np.ndarray, np.ndarray],
    values: tuple[np.ndarray, np.ndarray],
    enough: np.ndarray | float = 0,
) -> np.ndarray:
    """A point of each bracket where |f| is at most `enough`, or where f changes sign.

    f takes points, and the indices of their brackets. Without a change of sign between the ends,
    the result is the end at which f is smaller.
    """
    a, b, fa, fb = (np.array(own, float) for own in (*ends, *values))
    enough, crosses = np.broadcast_to(enough, a.shape), np.sign(fa) * np.sign(fb) < 0
    b, active = np.where(~crosses & (abs(fa) <= abs(fb)), a, b), np.flatnonzero(crosses)
    for step in range(STEPS):
        if not len(active):
            break
        share = fb[active] / (fb[active] - fa[active]) if step < SECANTS or step % 2 else 0.5
        c = b[active] + share * (a[active] - b[active])
        turned = np.sign(fc := f(c, active)) != np.sign(fb[active])
        a[active] = np.where(turned, b[active], a[active])
        fa[active] = np.where(turned, fb[active], fa[active] / 2)
        b[active], fb[active] = c, fc
        active = active[(abs(a[active] - c) > 2 * abs(np.spacing(c))) & (abs(fc) > enough[active])]
    return b
