"""Batches on shared terms in the maximum and the relative norm, and with breaks."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxquark as jq

X = np.r_[0, np.geomspace(1e-20, 1, 2000), np.linspace(0, 1, 2001)]


def test_every_member_holds_at_every_point():
    s = np.linspace(0.5, 2, 40)
    b = jq.approximate_batch(lambda s, x: s * x**s, s, norm="max", tol=1e-5)
    true = abs(b(X) - s[:, None] * X ** s[:, None]).max(axis=1) / s
    assert b.converged.all() and b.error_norm == b[0].error_norm == "max" and true.max() <= 1e-5
    np.testing.assert_allclose(b.error, true, rtol=0.3, atol=1e-9)


def test_the_tip_of_a_moving_cusp_is_not_missed():
    s = np.linspace(0.21, 0.8, 12)
    with pytest.warns(jq.ConvergenceWarning, match="shared=False"):
        b = jq.approximate_batch(
            lambda s, x: abs(x - s) ** 0.5, s, norm="max", tol=1e-3, max_terms=40
        )
    at_tips = abs(b.map(lambda a, s: a(s), s)) / np.sqrt(np.maximum(s, 1 - s))
    assert np.all(b.error > 0.95 * at_tips)


def test_the_relative_norm_on_two_kinds_of_axes(tmp_path):
    def f(xp, s, x, y):
        return -(x**s) * xp.exp(s * xp.sin(y)) / (1 + x)

    s, domain = np.linspace(-3, 3, 20), [jq.LogAxis(1e-5, 1e5), jq.PeriodicAxis(0, 2 * np.pi)]
    b = jq.approximate_batch(lambda *v: f(jnp, *v), s, domain, norm="relative", tol=1e-5)
    x, y = np.geomspace(1e-5, 1e5, 300), np.linspace(-9, 9, 300)
    b.save(tmp_path / "b")
    assert b.converged.all()
    np.testing.assert_allclose(jq.load(tmp_path / "b")(x, y), f(np, s[:, None], x, y), rtol=1e-5)
    np.testing.assert_allclose(b[3](2, 1), f(np, s[3], 2, 1), rtol=1e-5)


def test_only_the_members_with_a_root_miss_the_relative_norm():
    s = np.array([0.5, 1, -0.5, 2])
    with pytest.warns(jq.ConvergenceWarning, match="member 2.*atol"):
        b = jq.approximate_batch(lambda s, x: jnp.sinh(x + s), s, norm="relative")
    assert b.converged.tolist() == [True, True, False, True] and b.error[2] == np.inf
    np.testing.assert_allclose(b[b.converged](X), np.sinh(X + s[s > 0, None]), rtol=1e-6)


def test_a_jump_that_stays_in_place_is_found():
    s = np.linspace(1, 2, 10)
    b = jq.approximate_batch(lambda s, x: jnp.where(x < 0.7, jnp.exp(s * x), s), s, norm="max")
    assert b.converged.all() and b.breaks[0].tolist() == [0.7]
    exact = np.where(X < 0.7, np.exp(s[:, None] * X), s[:, None])
    np.testing.assert_allclose(b(X), exact, atol=5e-6)


def test_a_complex_member_is_judged_at_its_least_modulus():
    s = np.array([0.3, 0.41])
    with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
        b = jq.approximate_batch(
            lambda s, x: (x - s + 1e-8j) * jnp.exp(x), s, norm="relative", tol=1e-4
        )
    true = abs(b.map(lambda a, s: a(s), s) / (1e-8j * np.exp(s)) - 1)
    assert np.all(true < 1.1 * b.error) and np.all(true[b.converged] <= 1e-4)
