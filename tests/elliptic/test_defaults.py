"""Jumps of the boundary values, the default domain, and terms that may not suit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq

SQUARE, N = [(0, 1), (0, 1)], np.pi * np.arange(1, 200)


def under_the_top(sine_coefficients, x, y):
    return np.sum(sine_coefficients * np.sin(N * x) * np.sinh(N * y) / np.sinh(N))


def test_the_heated_plate(default_tol):
    u = jq.solve(0, SQUARE, boundary={"top": 100}, tol=1e-3)
    assert u.converged and abs(u(0.0, 0.9999)) < 1e-3
    exact = [25, under_the_top(200 * (1 - np.cos(N)) / N, 0.05, 0.9), 100]
    assert_allclose([u(0.5, 0.5), u(0.05, 0.9), u(0.3, 1.0)], exact, rtol=1e-3)
    slope = jax.grad(lambda t: jq.solve(0, terms=u, boundary={"top": t})(0.5, 0.5))
    assert_allclose(slope(50.0), 0.25, rtol=1e-3)


def test_jumps_within_a_side_and_at_a_seam():
    u = jq.solve(0, SQUARE, boundary=lambda x, y: (y == 1) * (x > 0.3) * (1 - x), tol=1e-2)
    coefficients = 2 * (0.7 * np.cos(0.3 * N) / N + np.sin(0.3 * N) / N**2)
    assert u.converged
    assert_allclose(u(0.4, 0.8), under_the_top(coefficients, 0.4, 0.8), rtol=5e-3)
    u = jq.solve(0, [jq.PeriodicAxis(0, 1), (0, 1)], boundary=lambda x, y: x * y, tol=1e-2)
    assert u.converged
    assert_allclose([u(0.5, 0.5), u(0.0, 0.5), u(0.25, 1.0)], 0.25, rtol=5e-3)


def test_the_data_show_the_default_domain(default_tol):
    assert_allclose(jq.solve(1)(0.5), 1 / 8, rtol=default_tol)
    ramp = jq.approximate(lambda x: x, (2, 3))
    assert jq.solve(ramp).domain == ramp.domain
    for data in (
        {"reaction": lambda x, y: x},
        {"boundary": {"top": jq.Neumann(0)}},
        {"boundary": jq.Robin(1, lambda x, y: x)},
        {"convection": (1, 0)},
    ):
        assert list(jq.solve(1, tol=0.1, **data).domain) == SQUARE


def source(c):
    return lambda x: jnp.exp(-50 * (x - c) ** 2)


def test_terms_that_miss_a_derivative_make_it_nan(default_tol):
    def slope(terms):
        return jax.value_and_grad(lambda c: jq.solve(source(c), terms=terms)(0.25))(0.5)

    value, lacking = slope((even := jq.solve(source(0.5))).truncate())
    assert np.isnan(lacking) and np.isclose(value, even(0.25), rtol=1e-3)
    step = (jq.solve(source(0.51))(0.25) - jq.solve(source(0.49))(0.25)) / 0.02
    for terms in even, jq.solve(source(0.45)).truncate():
        assert_allclose(slope(terms)[1], step, rtol=1e-2)


def test_an_interface_that_moves_makes_a_derivative_nan(default_tol):
    def wall(place, k):
        return lambda x: jnp.where(x < place, k, 1.0)

    u = jq.solve(1, diffusion=wall(0.375, 0.1))

    def middle(place, k):
        return jq.solve(1, terms=u, diffusion=wall(place, k))(0.5)

    assert np.isnan(jax.grad(middle)(0.375, 0.1)) and jax.grad(middle, 1)(0.375, 0.1) < 0


def test_the_error_on_terms_is_measured_and_traced(default_tol):
    parabola = jq.solve(1)

    @jax.jit
    def solved(amplitude):
        v = jq.solve(lambda x: 1 + amplitude * jnp.sin(3 * np.pi * x), terms=parabola)
        return v(0.5), v.error, v.converged

    value, error, converged = solved(0.0)
    assert converged and error < 10 * default_tol and np.isclose(value, 1 / 8)
    value, error, converged = solved(0.05)
    exact = 0.05 / (3 * np.pi) * (0.5 - 48 / (3 * np.pi) ** 4) ** 0.5 * 12**0.5
    assert not converged and np.isclose(error, exact, rtol=0.05) and np.isfinite(value)
    value, error, converged = solved(9 * np.pi**2)
    assert np.isnan(value) and error > 0.5 and not converged
    with pytest.warns(jq.ConvergenceWarning, match="terms do not suit"):
        assert jq.solve(lambda x: np.sin(3 * np.pi * x), terms=parabola).converged is False
