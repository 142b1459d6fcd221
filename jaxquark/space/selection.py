"""Which of an axis's candidates to use: a search that alternately adds and drops elements.

Adding alone keeps early choices that later ones make needless, and dropping alone from all
candidates is cubic in their number. Here each round overshoots the goal and then drops back to it.
"""

import numpy as np

from jaxquark._util.arrays import capacity
from jaxquark.space import greedy
from jaxquark.space.system import Factor, System

POOL = 128  # the least number of candidates that a round looks at exactly
MAX_POOL = 512  # a larger one costs more in the greedy kernel than it saves in rounds
PROBES = 12  # random vectors that estimate each candidate's distance from the chosen ones
STRONGEST = 32  # targets that count singly; as many random mixtures stand in for the others
# A round is cubic in the chosen columns. With many candidates, searches on windows of so many
# blocks of points come first, and leave it only a few rounds.
MANY, WINDOW, FEWEST_WINDOWS = 4000, 16, 3
OVERSHOOT = 1e-3  # a round adds while the gain exceeds this share of the goal
SLACK = 0.2  # short of the goal, dropping may cost this share of the error and of the round's gain
PROGRESS = 0.97  # a round has made progress if it leaves this share of the error or the columns
PATIENCE = 2  # rounds without progress before the search ends
AXIS_SHARE = {1: 0.9, 2: 0.3}  # of the squared error; what two axes leave goes to the refit
DAMPING = 1 / 30  # share of the error that coefficients as large as the function may cost

STAGE = 1000  # factor between the errors for which `select_decaying` gathers columns
REWEIGHTINGS = 6  # more change little
GENTLE = 0.01  # share of the error that a coefficient of the expected size may cost


def damping_for(error: float, norm: float, precision: np.finfo) -> float:
    """Damping keeps coefficients small although columns are nearly dependent.

    It acts like a relative error in each coefficient, so it is never below the rounding error.
    """
    return max(DAMPING * error / max(norm, error), float(precision.eps) / 3)


def select(
    system: System,
    targets: np.ndarray,
    damping: np.ndarray,
    start: np.ndarray,
    goal: float,
    most: int,
) -> np.ndarray:
    """At most `most` columns that fit the targets to a squared error of `goal`, if they can."""
    targets = _condensed(targets)
    if len(system.blocks) > FEWEST_WINDOWS * WINDOW and len(damping) > MANY:
        found = [start]
        for points, window in system.windows(WINDOW):
            share = len(window.blocks) / len(system.blocks)
            allowance = share * goal, max(int(share * most), 1)
            found.append(_search(window, targets[points], damping, start, *allowance))
        start = np.unique(np.concatenate(found))
    return _search(system, targets, damping, start, goal, most)


def _search(
    system: System,
    targets: np.ndarray,
    damping: np.ndarray,
    start: np.ndarray,
    goal: float,
    most: int,
) -> np.ndarray:
    random = np.random.default_rng(0)
    with_probes = np.c_[targets, random.normal(size=(len(targets), PROBES))]
    # Below this squared distance from the chosen columns, a candidate's promise is rounding noise.
    blur = np.finfo(float).eps ** 2 * np.sum(targets**2) / goal
    chosen, best, idle = start, (np.inf, 0, start), 0
    error = float(np.sum(targets**2))
    while idle < PATIENCE:
        chosen = chosen[np.argsort(system.last_block[chosen], kind="stable")]  # cheapest to factor
        columns = np.r_[chosen, _screen(system, with_probes, damping, chosen, blur)]
        factor = system.factor(columns, targets, damping[columns])
        grown = _grow(factor, len(chosen), goal)
        kept, error = _shrink(factor.take(grown), goal, most, error)
        chosen, error = columns[grown[kept]], max(error, goal)
        closer = error < PROGRESS * best[0] or error == goal < best[0]
        smaller = error <= best[0] and len(chosen) < PROGRESS * best[1]
        idle = 0 if closer or smaller else idle + 1
        if (error, len(chosen)) <= best[:2]:
            best = error, len(chosen), chosen
    return best[2]


def random_mixing(inputs: int, outputs: int) -> np.ndarray:
    """A seeded matrix of signs that keeps sums of squares on average."""
    return np.random.default_rng(0).choice([-1, 1], (inputs, outputs)) / np.sqrt(outputs)


def _condensed(targets: np.ndarray) -> np.ndarray:
    """Fewer targets with the same squared errors on average. The strongest must come first."""
    if targets.shape[1] <= 2 * STRONGEST:
        return targets
    mixing = random_mixing(targets.shape[1] - STRONGEST, STRONGEST)
    return np.c_[targets[:, :STRONGEST], targets[:, STRONGEST:] @ mixing]


def _screen(
    system: System, targets: np.ndarray, damping: np.ndarray, chosen: np.ndarray, blur: float
) -> np.ndarray:
    """The candidates that promise most. The last targets are the random probes."""
    others = np.delete(np.arange(len(damping)), chosen)
    size = min(capacity(len(chosen), POOL), MAX_POOL)
    if len(others) <= size:
        return others
    fit = system.combine(chosen, system.factor(chosen, targets, damping[chosen]).solve())
    squares = system.correlate(targets - fit)[others] ** 2
    distances = squares[:, -PROBES:].mean(axis=1) + damping[others] ** 2 + blur
    return others[np.argsort(-squares[:, :-PROBES].sum(axis=1) / distances, kind="stable")[:size]]


def _grow(factor: Factor, count: int, goal: float) -> np.ndarray:
    """The first `count` columns, and those of the rest that are worth adding."""
    rest = factor.triangle[count:, count:]
    steps = max(len(rest), POOL) // 2
    added, _ = greedy.add(rest, factor.coordinates[count:], OVERSHOOT * goal, steps)
    return np.r_[:count, count + added]


def _shrink(
    factor: Factor, goal: float, most: int, before: float = np.inf
) -> tuple[np.ndarray, float]:
    """The columns that are left when the goal allows no more to go, and their squared error."""
    count = len(factor.triangle)
    slack = SLACK * min(factor.residual, max(before - factor.residual, 0))
    allowed = goal if factor.residual < goal else factor.residual + slack
    order, costs = greedy.drop(factor, allowed - factor.residual if count <= most else np.inf)
    errors = factor.residual + np.r_[0, np.cumsum(costs)]
    gone = min(max(np.sum(errors <= allowed) - 1, count - most), count - 1)
    return np.delete(np.arange(count), order[:gone]), errors[gone]


def select_decaying(
    system: System,
    targets: np.ndarray,
    damping: np.ndarray,
    start: np.ndarray,
    goal: float,
    most: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Columns, and a damping for each under which their coefficients decay as the error does.

    The fewest columns for a goal have large coefficients that cancel. Here the columns for looser
    goals join in, and reweighting toward the ℓp norm with p = 0.3 gives them the bulk of the work.
    """
    size, error = max(float(np.linalg.norm(targets)), goal**0.5), goal**0.5
    weights, before = np.zeros(len(damping)), size
    # The tree sees the paper's scaling, in which an element of small norm has a large coefficient.
    shortness = np.minimum(system.norms, 1)
    damping = damping / shortness
    for stage in np.geomspace(size, error / 2, 2 + int(np.log(size / error) / np.log(STAGE)))[1:]:
        chosen = select(system, targets, damping * stage / error, start, stage**2, most)
        weights[chosen], before = np.maximum(weights[chosen], before), stage
    pool = np.flatnonzero(weights)
    weights = weights[pool] * shortness[pool]
    for _ in range(REWEIGHTINGS):
        coefficients = system.factor(pool, targets, GENTLE * error / weights).solve()
        weights = size * ((np.linalg.norm(coefficients, axis=1) + error / 10) / size) ** 0.85
        weights = np.minimum(weights, size * shortness[pool])
    kept, _ = _shrink(system.factor(pool, targets, GENTLE * error / weights), goal, most)
    return pool[kept], GENTLE * error / weights[kept]
