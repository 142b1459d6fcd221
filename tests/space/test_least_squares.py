"""The factorisation, the greedy steps and the pruning, against dense least squares."""

import numpy as np
import pytest

from jaxquark import Frame
from jaxquark.axis.dictionary import Dictionary
from jaxquark.space import greedy, selection
from jaxquark.space.pruning import prune
from jaxquark.space.system import Factor, System


def residual(columns, targets):
    return np.sum((targets - columns @ np.linalg.lstsq(columns, targets)[0]) ** 2)


def problem(columns, seed=0):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(2 * columns, columns)) + random.normal(size=(2 * columns, 1))
    return matrix / np.linalg.norm(matrix, axis=0), random.normal(size=(2 * columns, 3))


@pytest.fixture(scope="module")
def system():
    quarks = [(0, j, k, 1) for j in range(1, 9) for k in range(-3, 2**j)]
    return System(Dictionary(Frame(4, enriched=True), np.array([(0, 0, 0, 2), *quarks])))


def test_the_sweep_factors_like_a_dense_qr(system):
    random = np.random.default_rng(0)
    chosen, damping = random.permutation(len(system.norms))[:200], random.uniform(0.01, 0.1, 200)
    targets = random.normal(size=(len(system.points), 2))
    dense = (system.dictionary.sample(system.points) * system.roots / system.norms)[:, chosen]
    damped = np.r_[dense, np.diag(damping)], np.r_[targets, np.zeros((200, 2))]
    factor = system.factor(chosen, targets, damping)
    assert len(system.blocks) > 3
    np.testing.assert_allclose(factor.solve(), np.linalg.lstsq(*damped)[0], atol=1e-9)
    assert factor.residual == pytest.approx(residual(*damped))


def test_each_greedy_step_is_the_best_one():
    matrix, targets = problem(12)
    added, gains = greedy.add(matrix, targets, least=0, steps=12)
    dropped, costs = greedy.drop(Factor.of(np.c_[matrix, targets], 12))
    for n in range(11):
        grown = [residual(matrix[:, [*added[:n], k]], targets) for k in added[n:]]
        shrunk = [residual(np.delete(matrix, [*dropped[:n], k], 1), targets) for k in dropped[n:]]
        assert np.argmin(grown) == np.argmin(shrunk) == 0
        assert np.sum(targets**2) - gains[: n + 1].sum() == pytest.approx(grown[0])
        assert residual(matrix, targets) + costs[: n + 1].sum() == pytest.approx(shrunk[0])


def test_costs_stay_exact_beyond_the_largest_kernel():
    matrix, targets = problem(2 * greedy.LARGEST + 40)
    dropped, costs = greedy.drop(Factor.of(np.c_[matrix, targets], matrix.shape[1]))
    assert sorted(dropped) == list(range(matrix.shape[1]))
    for n in (30, 200, 500):
        exact = residual(matrix[:, dropped[n:]], targets) - residual(matrix, targets)
        assert costs[:n].sum() == pytest.approx(exact)


@pytest.mark.parametrize("windows", [False, True])
def test_selection_recovers_a_sparse_sum(system, windows, monkeypatch):
    if windows:
        monkeypatch.setattr(selection, "MANY", 0)
        monkeypatch.setattr(selection, "WINDOW", 2)
        monkeypatch.setattr(selection, "FEWEST_WINDOWS", 1)
    used = np.array([0, 20, 150, 300, 400, 500])
    targets = system.combine(used, np.ones((len(used), 1)))
    damping = np.full(len(system.norms), 1e-9)
    assert sorted(selection.select(system, targets, damping, used[:1], 1e-14, 100)) == list(used)


@pytest.mark.parametrize(("budget", "max_terms"), [(1e-4, 1000), (0, 60)])
def test_pruning_knows_its_error_and_uses_its_limit(budget, max_terms):
    across, along = (np.linalg.qr(problem(n, n)[0], mode="r") for n in (10, 80))
    random = np.random.default_rng(0)
    coordinates = np.outer(0.5 ** np.r_[:10], 0.9 ** np.r_[:80])[..., None]
    coordinates = coordinates * random.normal(size=(10, 80, 2))
    allowed = np.add.outer(np.r_[:10] * 5, np.r_[:80]) < 100
    coefficients, kept, error = prune([across, along], coordinates, allowed, budget, max_terms)
    fitted = np.einsum("ia,jb,abk->ijk", across, along, coefficients * kept[..., None])
    assert error == pytest.approx(np.sum((fitted - coordinates) ** 2))
    assert not kept[~allowed].any()
    assert 0.8 <= (error / budget if budget else kept.sum() / max_terms) <= 1
