"""Data are kept by default, whatever their range, their units and their labels."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq

STEPS, X = np.arange(31.0), np.linspace(0, 6, 40)


@pytest.mark.parametrize(
    ("x", "f", "between"),
    [
        (STEPS, lambda x: 2**x, 1e-4),
        (STEPS, lambda x: -(10**x), 1e-4),
        (STEPS, lambda x: 2**x - 0.5 * (x == 0) * 3, 10),
        (np.linspace(300, 2000, 18), lambda t: 1e13 * np.exp(-15000 / t), 2e-2),
        (np.geomspace(1e-3, 1e3, 25), lambda x: x**-2, 1e-4),
        (STEPS / 4, lambda x: np.stack([np.exp(-x * x), 2.5 * np.sin(x) + 2], axis=-1), 2e-2),
        (STEPS, lambda x: 2 + np.sin(37 * x), 10),
    ],
)
def test_a_grid_goes_through_every_sample(x, f, between, default_tol):
    a, middles = jq.fit_grid(x, f(x)), (x[1:] + x[:-1]) / 2
    assert a.converged
    assert_allclose(a(x), f(x), rtol=default_tol)
    assert_allclose(a(middles), f(middles), rtol=between)


def test_so_does_one_in_two_variables(default_tol):
    noise = np.random.default_rng(0).random((31, 40))
    for values in (1 + noise, np.exp(np.subtract.outer(STEPS, X) + noise / 100)):
        assert_allclose(jq.fit_grid((STEPS, X), values).on_grid(STEPS, X), values, default_tol)


@pytest.mark.parametrize("tol", [None, 1e-4])
@pytest.mark.parametrize("fit", [jq.fit_grid, jq.fit_scattered])
def test_each_output_is_scaled_by_itself(fit, tol, default_tol):
    def f(x):
        return np.stack([1e5 + x, np.sin(x), 1e-9 * np.cos(x), 0 * x], axis=-1)

    a = fit(X, f(X), tol=tol)
    assert_allclose(a(2.0), f(2.0), rtol=2e-3, atol=1e-20)
    assert np.linalg.norm(a(X) - f(X)) / np.linalg.norm(f(X)) <= 2 * a.error + 1e-15


def test_so_is_each_output_of_a_train(default_tol):
    x, y, z = np.meshgrid(*[X[:8]] * 3, indexing="ij")
    values = np.stack([1e5 + x, 1j * (1 + np.sin(x + y) * z)], axis=-1)
    assert_allclose(jq.fit_grid([X[:8]] * 3, values).on_grid(*[X[:8]] * 3), values, rtol=2e-3)


def test_series_are_paired_by_their_index(default_tol):
    x, y = pd.Series(X), pd.Series(np.sin(X)).sample(frac=1, random_state=0)
    weights = pd.Series(1.0 * (X[3] != X))[::-1]
    y[3] = 50
    assert_allclose(jq.fit_scattered(x, y, weights=weights)(2.0), np.sin(2), rtol=1e-3)
    assert_allclose(jq.fit_grid(x, y)(X[3]), 50, rtol=1e-4)
    table = pd.DataFrame(np.add.outer(X[:5], 10 * X[:4]), X[:5], X[:4])
    a = jq.fit_grid((table.index, table.columns), table.iloc[::-1, ::-1])
    assert_allclose(a(0.2, 0.1), 1.2, rtol=1e-4)
    with pytest.raises(ValueError, match="different indices.*to_numpy"):
        jq.fit_scattered(x, pd.Series(np.sin(X), index=np.arange(40) + 1))


@pytest.mark.parametrize(("count", "step"), [(60, 10), (20_000, 60)])
def test_points_that_float32_cannot_tell_apart(count, step, single_precision):
    times = 1_700_000_000 + step * np.arange(count)
    a = jq.fit_grid(times, values := np.sin(np.arange(count) / 10))
    for call in (a, jax.jit(a)):
        assert_allclose(call(times[:60]), values[:60], atol=1e-4)
        assert np.isnan(call(-2_000_000_000))
    assert_allclose(a(times[11] + 0.0), values[11], atol=1e-4)
    for call in (jax.jit(a), jax.grad(a), lambda t: a(jax.numpy.asarray(t))):
        with pytest.raises(ValueError, match="128 apart.*jax_enable_x64"):
            call(times[11] + 0.0)
