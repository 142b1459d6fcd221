"""Subset selection for sums of Kronecker products, against dense least squares."""

import numpy as np
import pytest

from jaxquark._util.arrays import scatter
from jaxquark.linalg import subset
from jaxquark.linalg.kronecker import KroneckerProblem, Part
from jaxquark.linalg.least_squares import r_factor
from jaxquark.linalg.modal import BIN, ModalForm
from jaxquark.linalg.stepwise import Goal
from jaxquark.linalg.subset import select_subset


def axis(size, levels, random):
    """Factors of the values, slopes and ends of elements whose widths halve `levels` times."""
    roots = 2.0 ** np.linspace(0, levels / 2, size)
    values, slopes, ends = random.normal(size=(3, size + 2, size))
    return r_factor(values / roots), r_factor(slopes * roots), r_factor(ends / roots)


def sobolev(count=5, levels=6, noise=1e-4, shape=(12, 15)):
    """A problem of `count` parts with two channels, whose targets disagree by `noise`."""
    random = np.random.default_rng(0)
    (mx, ax, ex), (my, ay, ey) = (axis(size, levels, random) for size in shape)
    factors = [[ax, my], [mx, ay], [mx, my], [ex, my], [mx, ey]][:count]
    zero = np.zeros((*shape, 2))
    blank = KroneckerProblem([Part(n + 1.0, pair, zero) for n, pair in enumerate(factors)])
    exact = random.normal(size=zero.shape) * 1e-4 ** random.random((*shape, 1)) / blank.norms()
    parts = [
        part._replace(coordinates=noise * random.normal(size=zero.shape) - r, floor_sq=noise**2)
        for part, r in zip(blank.parts, blank.residuals(exact))
    ]
    return KroneckerProblem(parts)


def least_error_sq(problem, terms=slice(None)):
    matrix = np.vstack([p.weight**0.5 * np.kron(*p.r_factors) for p in problem.parts])[:, terms]
    targets = np.vstack([p.weight**0.5 * p.coordinates.reshape(-1, 2) for p in problem.parts])
    q = np.linalg.qr(matrix)[0]
    return np.sum((targets - q @ (q.T @ targets)) ** 2) + problem.floor_sq


def error_sq(problem, found):
    return problem.errors_sq(scatter(found.coefficients, found.positions, problem.shape)).sum()


@pytest.mark.parametrize("count", [2, 3, 5])
def test_two_parts_have_the_errors_of_all(count):
    problem = sobolev(count)
    coefficients = np.random.default_rng(1).normal(size=(*problem.shape, 2)) / problem.norms()
    paired, whole = problem.paired().errors_sq(coefficients), problem.errors_sq(coefficients)
    assert len(paired) == 2
    assert paired.sum() == pytest.approx(whole.sum(), rel=1e-12)


@pytest.mark.parametrize("levels", [0, 20, 60])
def test_mode_coordinates_keep_the_best_coefficients_in_any_order(levels):
    problem, random = sobolev(levels=levels), np.random.default_rng(1)
    form = ModalForm.of(*problem.paired().parts)
    for _ in range(2):
        form = form.ordered(*map(random.permutation, problem.shape))
        for best in form.solve(), form.sweep(1e-30):
            assert problem.errors_sq(best).sum() == pytest.approx(least_error_sq(problem), rel=0.01)


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("size", [1, 8])
def test_an_element_may_have_no_slope(number, size):
    problem = sobolev(2, shape=np.roll((size, 8), number))
    problem.parts[number].r_factors[number][:, 0] = 0
    goal = Goal(2 * least_error_sq(problem), 1000)
    assert error_sq(problem, select_subset(problem, goal)) <= goal.error_sq
    best = ModalForm.of(*problem.parts).solve()
    assert problem.errors_sq(best).sum() == pytest.approx(goal.error_sq / 2)


def test_mode_coordinates_change_the_norm_little():
    problem = sobolev(noise=0)
    form, zero = ModalForm.of(*problem.paired().parts), 0 * problem.parts[0].coordinates
    assert BIN**-0.5 < np.sum(form.coordinates**2) / problem.errors_sq(zero).sum() < BIN**0.5


@pytest.mark.parametrize("levels", [6, 46])
@pytest.mark.parametrize("count", [2, 5])
def test_a_small_result_is_the_galerkin_solution_on_its_terms(count, levels):
    problem = sobolev(count, levels)
    found = select_subset(problem, Goal(1e-2, 1000))
    terms = np.ravel_multi_index(found.positions, problem.shape)
    assert error_sq(problem, found) == pytest.approx(least_error_sq(problem, terms), rel=1e-6)
    assert 0.8e-2 < error_sq(problem, found) <= 1e-2
    assert len(terms) < 0.6 * np.prod(problem.shape)


@pytest.mark.parametrize("dense_terms", [0, 1000], ids=["swept", "polished"])
def test_a_result_uses_up_whichever_limit_binds(dense_terms, monkeypatch):
    monkeypatch.setattr(subset, "DENSE_TERMS", dense_terms)
    problem = sobolev()
    found = select_subset(problem, Goal(1e-2, 1000))
    assert 0.7e-2 < error_sq(problem, found) <= 1e-2
    assert not found.limited
    found = select_subset(problem, Goal(1e-2, 40))
    assert 34 <= len(found.coefficients) <= 40
    assert found.limited


def test_a_goal_that_the_parts_cannot_meet_together_gives_nearly_the_least_error():
    problem = sobolev(noise=1e-2)
    found = select_subset(problem, Goal(2 * problem.floor_sq, 1000))
    assert error_sq(problem, found) < 1.25 * least_error_sq(problem)
    assert not found.limited
