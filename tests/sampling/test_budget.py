"""What the default sampling spends, and what it makes of a budget."""

import numpy as np
import pytest
from scipy.spatial import KDTree, Voronoi

import jaxquark as jq
from jaxquark.sampling.check_points import first_look
from tests.support.battery import BATTERY, Case, true_error

WAVE = Case(lambda x, y: np.cos(5 * np.sqrt(x)) * np.exp(-2.5 * y), ((), ()))
EDGE = Case(lambda x, y: np.sqrt(x) * np.cos(5 * y + x), ((0,), ()))


def within(budget, case, norm="L2", **options):
    with pytest.warns(jq.ConvergenceWarning, match=f"budget of max_samples={budget}.*frugal") as w:
        a = jq.approximate(case.f, case.domain, max_samples=budget, norm=norm, **options)
    assert "jump" not in str(w[0].message) and "noise" not in str(w[0].message)
    assert (0.8 if norm == "L2" else 0.5) * budget < a.samples <= budget  # a cell takes 196
    return a


def test_the_first_look_keeps_its_promise():
    points, _ = first_look(128, np.zeros((0, 2)))
    centres = Voronoi(points[(abs(points - 0.5) < 0.499).all(axis=1)]).vertices
    radii, _ = KDTree(points).query(centres[(abs(centres - 0.5) < 0.49).all(axis=1)])
    assert 2 * radii.max() < 1 / 100
    assert np.diff(np.sort(points, axis=0), axis=0).max() < 1 / 15_000


def test_a_smooth_function_takes_little_more_than_the_first_look():
    assert jq.approximate(np.exp).samples < 5200
    assert jq.approximate(lambda x, y: np.exp(x * y)).samples < 18_000


@pytest.mark.parametrize(
    ("case", "budgets"),
    [(EDGE, [500, 1000, 1500, 3000]), (BATTERY["cusp"], [200, 300, 500])],
)
def test_more_samples_give_a_better_fit_with_a_true_error(case, budgets):
    fits = [within(budget, case, tol=1e-13) for budget in budgets]
    errors = np.array([true_error(case, a) for a in fits])
    assert np.all(errors[1:] < 0.8 * errors[:-1])
    assert np.all(abs(np.log2([a.error for a in fits] / errors)) < 1)


@pytest.mark.parametrize(("budget", "bound"), [(500, 0.05), (3000, 1e-4)])
def test_a_budget_in_the_maximum_norm(budget, bound):
    case, t = BATTERY["franke"], np.linspace(0, 1, 201)
    a, truth = within(budget, case, norm="max", tol=1e-9), case.f(t[:, None], t)
    error = abs(a.on_grid(t, t) - truth).max() / abs(truth).max()
    assert error < bound and 0.6 < a.error / error < 4


@pytest.mark.parametrize(("norm", "terms"), [("local", 100_001), ("L2", 1000)])
def test_many_scales(norm, terms):
    """Problem 4 of the SIAM 100-digit challenge. Its cells use up the default budget."""

    def f(x, y):
        waves = np.exp(np.sin(50 * x)) + np.sin(60 * np.exp(y)) + np.sin(70 * np.sin(x))
        return waves + np.sin(np.sin(80 * y)) - np.sin(10 * (x + y)) + (x * x + y * y) / 4

    a = jq.approximate(f, [(-1, 1), (-1, 1)], norm=norm)
    assert a.converged and a.size < terms
    assert a.minimum().value == pytest.approx(-3.306868647475237, rel=1e-6)


def test_a_small_budget_resolves_a_smooth_function():
    assert true_error(WAVE, within(500, WAVE, tol=1e-12)) < 1e-10
    a = jq.approximate(WAVE.f, tol=1e-12, max_samples=1000, norm="L2")
    assert a.converged and true_error(WAVE, a) < 1.1e-12
