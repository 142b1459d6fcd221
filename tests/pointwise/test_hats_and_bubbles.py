"""A default result does all that one in the frame does, although its terms are of another kind."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Legendre
from numpy.testing import assert_allclose, assert_array_equal

import jaxquark as jq
from tests.support.battery import BATTERY, true_error
from tests.support.local_rule import local_error

CORNER = BATTERY["corner"]
X, Y = np.random.default_rng(0).random((2, 500)) ** 4


def mixed(x, y):
    return np.sqrt(x) * np.exp(y) + np.sin(3 * x * y)


@pytest.fixture(scope="module")
def a():
    return jq.approximate(mixed)


def factor(row, t):
    """A hat or a bubble, as the description of the files has it."""
    first, middle, end = row[:3] / 2.0**53
    if row[3] == 12:
        u = 2 * (t - middle) / (end - middle) - 1
        return (Legendre.basis(row[0] - 2) - Legendre.basis(row[0]))(u) * (abs(u) <= 1)
    knots, heights = np.unique([middle, first, end], return_index=True)
    return np.interp(t, knots, heights == 0, 0, 0)


def test_the_values_are_the_sum_of_the_terms():
    b = jq.approximate(BATTERY["cone"].f, tol=1e-3)
    terms = np.array([factor(u, X) * factor(v, Y) for u, v in np.asarray(b.indices)])
    for values in b(X, Y), jax.jit(b)(X, Y), np.diag(b.on_grid(X, Y)), b.slice(x=X[0])(Y[:1]):
        assert_allclose(values, (b.coefficients @ terms)[: len(values)], atol=1e-13)


def test_gradients_reach_the_coefficients(a):
    gradient = jax.jit(jax.grad(lambda a: a(X, Y).sum()))(a)
    assert gradient.coefficients @ a.coefficients == pytest.approx(mixed(X, Y).sum(), 1e-6)


def test_sums_with_other_trees_and_with_least_squares(a):
    for norm in "local", "L2":
        b = jq.approximate(CORNER.f, norm=norm, tol=1e-5)
        total = 2 * a - b + 1
        assert_allclose(total(X, Y), 2 * a(X, Y) - b(X, Y) + 1, atol=1e-12)
        assert_allclose(total.integral(), 2 * a.integral() - b.integral() + 1, 1e-12)


def test_calculus(a):
    assert_allclose(
        a.integral(axis=0)(Y), np.exp(Y) / 1.5 + 2 * np.sin(1.5 * Y) ** 2 / (3 * Y), 1e-6
    )
    assert_allclose(a.norm() ** 2, (a * a).integral(), 1e-6)
    assert_allclose(a.slice(x=0.25).derivative()(Y), np.exp(Y) / 2 + 0.75 * np.cos(0.75 * Y), 1e-4)


def test_projection_interpolates_another_function_and_is_differentiable(a):
    def g(p, x, y):
        return x**p * jnp.exp(y / 2)

    b = a.project(lambda x, y: g(0.6, x, y))
    assert_allclose(b(X, Y), g(0.6, X, Y), atol=1e-5)
    assert b.misfit(lambda x, y: g(0.6, x, y)) < 1e-6
    slope = jax.jit(jax.grad(lambda p: a.project(lambda x, y: g(p, x, y))(0.3, 0.0)))(0.6)
    assert slope == pytest.approx(np.log(0.3) * 0.3**0.6, 1e-5)
    assert_allclose(a.project(a).coefficients, a.coefficients, atol=1e-12)


def test_they_serve_as_the_terms_of_a_solution():
    terms = jq.approximate(lambda x: np.sin(np.pi * x) * np.exp(x), zero_boundary=True)
    u = jq.solve(lambda x: np.pi**2 * jnp.sin(np.pi * x), (0, 1), terms=terms)
    assert_allclose(u(X), np.sin(np.pi * X), atol=1e-5)


def test_truncation_keeps_the_norm_or_turns_to_least_squares():
    b = jq.approximate(CORNER.f)
    loose, few, squares = b.truncate(1e-3), b.truncate(max_terms=200), b.truncate(norm="L2")
    assert loose.error_norm == "local" and loose.size < b.size / 4
    assert local_error(CORNER, loose) <= loose.error <= 1e-3
    assert 150 < few.size <= 200 and local_error(CORNER, few) <= few.error
    assert squares.error_norm == "L2" and true_error(CORNER, squares) <= 1e-6
    assert squares.size < 1.3 * jq.approximate(CORNER.f, norm="L2").size


def test_tables_keep_the_local_norm():
    b = jq.approximate(np.exp, (0, 30))
    for table in b.tabulate(), b.to_scipy():
        assert_allclose(table(30 * X), np.exp(30 * X), 3e-6)


def test_files_pickles_and_exports_keep_the_values_and_the_floor(a, tmp_path):
    a.save(tmp_path / "a.npz")
    for again in jq.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(a)):
        assert (again.error, again.error_norm, again.floor) == (a.error, "local", a.floor)
        assert_array_equal(again(X, Y), a(X, Y))
    exported = jax.export.export(jax.jit(lambda a: a(X, Y)))(a).serialize()
    assert_allclose(jax.export.deserialize(exported).call(a), a(X, Y), atol=1e-14)
