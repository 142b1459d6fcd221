"""Batches on shared terms in the maximum and the relative norm, and with breaks."""

import warnings
from pathlib import Path

import jax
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


def test_the_relative_norm_takes_any_signs_and_stores_no_logarithm(tmp_path):
    s = np.linspace(-2, 2, 20)
    b = jq.approximate_batch(lambda s, x: s * jnp.exp(20 * s * x), s, norm="relative", tol=1e-10)
    exact = s[:, None] * np.exp(20 * s[:, None] * X)
    assert b.converged.all() and b.floor is None
    np.testing.assert_allclose(b(X), exact, rtol=1e-10)
    np.testing.assert_allclose((2 * b[0]).coefficients, 2 * b.coefficients[0])
    b.save(tmp_path / "b")
    with jax.enable_x64(False), pytest.warns(UserWarning, match="accuracy is lost"):
        assert jq.load(tmp_path / "b").error.max() < 1e-4


def test_an_old_file_with_a_logarithm_opens():
    b, s = jq.load(Path(__file__).with_name("linked_batch.npz")), np.array([[1.0], [-2], [3]])
    assert b.error_norm == "relative" and b.converged.all()
    np.testing.assert_allclose(b(X), -np.exp(s * np.sin(5 * X)), rtol=1e-6)
    np.testing.assert_allclose(b[1](X), b(X)[1])


def test_breaks_are_found_although_some_members_lack_them():
    s = np.linspace(0, 2, 30)
    b = jq.approximate_batch(lambda s, x: jnp.where(x < 0.7, s * (2 - s) * jnp.exp(x), 0), s)
    assert b.converged.all() and b.breaks[0].tolist() == [0.7]
    np.testing.assert_allclose(b(X), np.outer(s * (2 - s), np.exp(X) * (X < 0.7)), rtol=1e-6)


def test_the_maximum_norm_is_that_of_the_length_of_the_outputs():
    def f(xp, s, x):
        return xp.stack([xp.sin(s * x), 1e-9 * xp.cos(500 * x) + 0 * s], axis=-1)

    s = np.linspace(2, 9, 20)
    b = jq.approximate_batch(lambda s, x: f(jnp, s, x), s, norm="max")
    true = np.linalg.norm(b(X) - f(np, s[:, None], X), axis=-1).max(axis=1)
    assert b.converged.all() and b.size < 100
    assert np.all((true <= b.max_error) & (b.max_error <= 1e-6))
