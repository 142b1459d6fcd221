"""Columns whose coefficients decay, by iteratively reweighted least squares.

The fewest columns for a goal have large coefficients that cancel, so none can be dropped without
a refit. Here the columns for looser goals join in, and reweighting toward the ℓp norm with p = 0.3
gives them the bulk of the work.
"""

import numpy as np

from jaxquark.linalg.kronecker import KroneckerProblem, Part
from jaxquark.linalg.least_squares import BlockMatrix
from jaxquark.linalg.modal import ModalForm
from jaxquark.linalg.stepwise import Goal, shrink, stepwise_selection

STAGE = 1000  # factor between the errors for which columns are gathered
REWEIGHTINGS = 6  # more change little
EXPONENT = 0.85  # 1 - p/2
PENALTY = 0.01  # share of the error that a coefficient of the expected size may cost
JOINT_PENALTY = 0.1  # the same for several parts, whose columns leave most of the error to spare


def decaying_selection(
    matrix: BlockMatrix, targets: np.ndarray, damping: np.ndarray, start: np.ndarray, goal: Goal
) -> tuple[np.ndarray, np.ndarray]:
    """Columns, and a damping for each under which their coefficients decay as the error does."""
    error = goal.error_sq**0.5
    size = max(float(np.linalg.norm(targets)), error)
    expected, before = np.zeros(len(damping)), size  # the size of each coefficient
    # Decay is wanted in the columns' own scaling, where a short one has a large coefficient.
    lengths = np.minimum(matrix.norms, 1)
    for stage in np.geomspace(size, error / 2, 2 + int(np.log(size / error) / np.log(STAGE)))[1:]:
        looser = damping / lengths * stage / error, start, goal._replace(error_sq=stage**2)
        chosen = stepwise_selection(matrix, targets, *looser, polish=0)
        expected[chosen], before = np.maximum(expected[chosen], before), stage
    pool = np.flatnonzero(expected)
    expected = expected[pool] * lengths[pool]
    for _ in range(REWEIGHTINGS):
        coefficients = matrix.factor(pool, targets, PENALTY * error / expected).solve()
        shares = (np.linalg.norm(coefficients, axis=1) + error / 10) / size
        expected = size * np.minimum(shares**EXPONENT, lengths[pool])
    kept, _ = shrink(matrix.factor(pool, targets, PENALTY * error / expected), goal)
    return pool[kept], PENALTY * error / expected[kept]


def decaying_solution(problem: KroneckerProblem, error_sq: float) -> np.ndarray:
    """Coefficients of all products that decay in the norm of the problem.

    The factors of a single part have the damping for that from `decaying_selection`. Several parts
    share their coefficients, so they are reweighted together, for as long as the goal is met.
    """
    if len(problem.parts) == 1:
        return problem.parts[0].solve()
    axes, error = range(len(problem.shape)), error_sq**0.5
    parts = problem.paired().parts if len(axes) > 1 else [Part.stacked(problem.parts, 0)]

    def solve(parts: list[Part]) -> np.ndarray:
        return (ModalForm.of(*parts) if len(parts) > 1 else parts[0]).solve()

    best = solve(parts)
    size = max(problem.errors_sq(0 * best).sum() ** 0.5, error)
    for _ in range(REWEIGHTINGS):
        shares = [(problem.contributions(best, axis) + error / 10) / size for axis in axes]
        dampings = [JOINT_PENALTY * error / size / np.maximum(s, s**EXPONENT) for s in shares]
        reweighted = solve([part.damped(dampings) for part in parts])
        if not problem.errors_sq(reweighted).sum() < error_sq:
            break
        best = reweighted
    return best
