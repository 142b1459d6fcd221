"""The factorisation and the choices of columns, against dense least squares."""

import numpy as np
import pytest

from jaxquark import Frame
from jaxquark.domain.norm import Measure
from jaxquark.linalg import greedy, stepwise
from jaxquark.linalg.greedy import backward_elimination, forward_selection
from jaxquark.linalg.kronecker import KroneckerProblem, Part
from jaxquark.linalg.least_squares import Factor
from jaxquark.linalg.stepwise import Goal, relevant_columns, stepwise_selection
from jaxquark.linalg.subset import select_subset
from jaxquark.poly.design_matrix import AxisSystem
from jaxquark.poly.dictionary import Dictionary

QUARKS = [(0, j, k, 1) for j in range(1, 9) for k in range(-3, 2**j)]
ELEMENTS = Dictionary(Frame(4, enriched=True), np.array([(0, 0, 0, 2), *QUARKS]))


def residual(columns, targets):
    return np.sum((targets - columns @ np.linalg.lstsq(columns, targets)[0]) ** 2)


def problem(columns, seed=0):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(2 * columns, columns)) + random.normal(size=(2 * columns, 1))
    return matrix / np.linalg.norm(matrix, axis=0), random.normal(size=(2 * columns, 3))


@pytest.fixture(scope="module")
def matrix():
    return AxisSystem(ELEMENTS, Measure.VALUES).matrix


def test_the_frontal_qr_factors_like_a_dense_one(matrix):
    random, (points, weights) = np.random.default_rng(0), ELEMENTS.rule()
    chosen, damping = random.permutation(len(ELEMENTS))[:200], random.uniform(0.01, 0.1, 200)
    targets = random.normal(size=(len(points), 2))
    dense = ELEMENTS.sample(points)[:, chosen] * np.sqrt(weights)[:, None]
    dense /= np.linalg.norm(dense, axis=0)
    damped = np.r_[dense, np.diag(damping)], np.r_[targets, np.zeros((200, 2))]
    factor = matrix.factor(chosen, targets, damping)
    assert len(matrix.blocks) > 3
    np.testing.assert_allclose(factor.solve(), np.linalg.lstsq(*damped)[0], atol=1e-9)
    assert factor.error_sq == pytest.approx(residual(*damped))


def test_each_greedy_step_is_the_best_one():
    matrix, targets = problem(12)
    added, gains = forward_selection(matrix, targets, least=0, steps=12)
    dropped, costs = backward_elimination(Factor.of(matrix, targets))
    for n in range(11):
        grown = [residual(matrix[:, [*added[:n], k]], targets) for k in added[n:]]
        shrunk = [residual(np.delete(matrix, [*dropped[:n], k], 1), targets) for k in dropped[n:]]
        assert np.argmin(grown) == np.argmin(shrunk) == 0
        assert np.sum(targets**2) - gains[: n + 1].sum() == pytest.approx(grown[0])
        assert residual(matrix, targets) + costs[: n + 1].sum() == pytest.approx(shrunk[0])


@pytest.mark.parametrize("scale", [1, 1e-20])
def test_costs_stay_exact_beyond_the_largest_kernel(scale):
    matrix, targets = problem(2 * greedy.LARGEST + 40)
    dropped, costs = backward_elimination(Factor.of(scale * matrix, targets))
    assert sorted(dropped) == list(range(matrix.shape[1]))
    for n in (30, 200, 500):
        exact = residual(matrix[:, dropped[n:]], targets) - residual(matrix, targets)
        assert costs[:n].sum() == pytest.approx(exact)


@pytest.mark.parametrize("columns", [40, 150, 300])
def test_elimination_stops_at_each_of_its_limits(columns):
    factor, half = Factor.of(*problem(columns)), columns // 2
    _, costs = backward_elimination(factor)
    budget, max_cost = costs[:half].sum(), costs[half]
    _, paid = backward_elimination(factor, budget)
    assert budget - 2 * costs[: half + 2].max() < paid.sum() <= budget
    _, paid = backward_elimination(factor, max_cost=max_cost)
    assert paid.max() < max_cost and len(paid) >= 0.9 * np.argmax(costs >= max_cost)
    assert len(backward_elimination(factor, 0, keep=7)[0]) == columns - 7


def test_relevance_determination_finds_a_sparse_sum_among_similar_columns():
    t, used = np.linspace(0, 1, 200), [7, 22, 31]
    bumps = np.exp(-((t[:, None] - np.linspace(0, 1, 40)[None]) ** 2) / 0.004)
    bumps /= np.linalg.norm(bumps, axis=0, keepdims=True)
    targets = bumps[:, used] @ [[1], [-2], [0.5]] + 1e-9 * np.sin(1e3 * t)[:, None]
    assert relevant_columns(Factor.of(bumps, targets), 1e-12).tolist() == used


@pytest.mark.parametrize("windows", [False, True])
def test_stepwise_selection_recovers_a_sparse_sum(matrix, windows, monkeypatch):
    if windows:
        monkeypatch.setattr(stepwise, "MANY_BLOCKS", 2)
        monkeypatch.setattr(stepwise, "WINDOW", 2)
    used, damping = np.array([0, 20, 150, 300, 400, 500]), np.full(len(ELEMENTS), 1e-9)
    targets = matrix.combine(used, np.ones((len(used), 1)))
    found = stepwise_selection(matrix, targets, damping, used[:1], Goal(1e-14, 100))
    assert sorted(found) == list(used)


@pytest.mark.parametrize("goal", [Goal(1e-4, 1000), Goal(0, 30)], ids=["error", "terms"])
@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("shape", [(80,), (10, 80)])
def test_a_subset_of_products_uses_up_its_limit(shape, parts, goal):
    random = np.random.default_rng(0)
    decay = np.outer(0.5 ** np.r_[:10], 0.9 ** np.r_[:80])[: np.prod(shape) // 80].reshape(-1, 1)
    exact, pieces, matrices = decay * random.normal(size=(len(decay), 2)), [], []
    for weight in range(1, parts + 1):
        factors = [np.linalg.qr(problem(n, weight)[0], mode="r") for n in shape]
        matrices.append(np.kron(*factors) if len(shape) == 2 else factors[0])
        pieces.append(Part(weight, factors, (matrices[-1] @ exact).reshape(*shape, 2)))
    positions, coefficients, limited = select_subset(KroneckerProblem(pieces), goal)
    exact[np.ravel_multi_index(positions, shape)] -= coefficients
    error_sq = sum(part.weight * np.sum((m @ exact) ** 2) for part, m in zip(pieces, matrices))
    assert limited == (goal.error_sq == 0)
    assert 0.7 <= (len(coefficients) / goal.max_columns if limited else error_sq / 1e-4) <= 1
