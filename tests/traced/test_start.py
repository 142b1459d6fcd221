"""`adapt` from the cells of an earlier result."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq
from experiments.benchmarks.traced import CAPITAL, consumption
from tests.trials import random_traced

X = np.linspace(0, 1, 2001)


def cusp(s, x):
    return 1 + abs(x - s) ** 0.5


@partial(jax.jit, static_argnames=("max_cells", "norm"))
def built(s, start=None, **options):
    return jq.adapt(partial(cusp, s), tol=1e-5, start=start, **options)


def test_a_growth_model_reaches_its_closed_form_in_a_scan():
    """Brock and Mirman's model. Its Euler equation has the solution c(k) = (1 - αβ) k^α."""
    alpha, beta, box = 0.36, 0.9, (0.01, 1.0)

    def step(c, _):
        def consumption(k):
            def improved(own, _):
                saved = (k**alpha - own).clip(*box)
                ratio = c(saved) / (alpha * beta * saved**alpha)
                return k**alpha * ratio / (1 + ratio), None

            return jax.lax.scan(improved, k**alpha / 2, length=30)[0]

        return (c := jq.adapt(consumption, box, tol=1e-8, start=c)), c.converged

    first = jq.adapt(lambda k: k**alpha * (0.5 + k / 10), box, tol=1e-8, max_cells=32)
    c, converged = jax.lax.scan(step, first, length=40)
    k = np.linspace(*box, 500)
    assert converged.all() and len(c.coefficients) == 32
    assert_allclose(c(k), (1 - alpha * beta) * k**alpha, rtol=1e-7)


def test_an_iteration_that_hardly_contracts_does_not_chase_its_own_jumps():
    def step(c, _):
        c = jq.adapt(partial(consumption, c), CAPITAL, start=c)
        return c, (c.converged, c.num_cells)

    first = jq.adapt(lambda k: 0.3 + k / 4, CAPITAL, max_cells=64)
    converged, cells = jax.lax.scan(step, first, length=30)[1]
    assert converged.all() and cells.max() < 16


@pytest.mark.parametrize("norm", ["local", "L2"])
def test_a_step_takes_a_fifth_of_the_samples(norm):
    seen = []

    def f(x):
        jax.debug.callback(seen.append, x)
        return jnp.log(x + 0.05)

    first, before = jax.block_until_ready(jq.adapt(f, norm=norm)), len(seen)
    seen.clear()
    c = jax.block_until_ready(jq.adapt(f, norm=norm, start=first))
    assert 0 < 5 * len(seen) < before
    assert_allclose(c(X), np.log(X + 0.05), atol=1e-4)


def test_the_cells_follow_a_cusp_and_leave_none_behind():
    c = built(0.2)
    for s in np.linspace(0.2, 0.8, 12):
        c = built(s, c)
        assert c.converged and c.num_cells < 1.3 * built(s).num_cells
        assert_allclose(c(np.r_[X, s]), cusp(s, np.r_[X, s]), atol=2e-5)


def test_a_start_that_does_not_fit_gives_the_result_without_one():
    options = {"max_cells": 48, "norm": "max"}
    first, fresh = built(0.3, **options), built(0.7, **options)
    assert first.num_cells + fresh.num_cells > 48
    damaged = jax.tree.map(lambda leaf: 0.9 * leaf, first)
    crowded = jq.adapt(lambda x: jnp.sin(700 * x), norm="max")
    assert crowded.num_cells > 48
    for start in first, damaged, crowded:
        c = built(0.7, start, **options)
        assert c.converged and c.num_cells <= fresh.num_cells + 8
        assert_allclose(c(np.r_[X, 0.7]), cusp(0.7, np.r_[X, 0.7]), atol=2e-5)


def test_breaks_may_move_and_gradients_pass_by_the_start():
    def paid(s, start):
        c = jq.adapt(
            lambda x, y: jnp.where(x < s, jnp.sqrt(y), 0),
            breaks=[[s], [0.2, 0.9]],
            norm="L2",
            start=start,
        )
        return c.integral(), c

    def twice(s):
        return paid(s + 0.1, paid(s, None)[1])[0]

    s = np.array([0.3, 0.55])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(twice)))(s)
    assert_allclose([values, slopes], [2 / 3 * (s + 0.1), [2 / 3] * 2], rtol=1e-5)


def test_a_sum_and_a_loaded_result_serve_as_starts(tmp_path):
    built(0.3).save(tmp_path / "c.npz")
    for start in built(0.3) + built(0.31), jq.load(tmp_path / "c.npz"):
        c = built(0.3, start, max_cells=256)
        assert c.converged
        assert_allclose(c(X), cusp(0.3, X), atol=2e-5)


def test_no_random_function_claims_a_tolerance_that_it_misses():
    _, converged, shares, _ = random_traced.trials(range(30), 1, has_start=True).T
    assert converged.mean() > 0.8 and shares.max() <= 1


def test_a_start_of_another_kind_is_refused():
    c = built(0.3)
    with pytest.raises(TypeError, match="must be a result of adapt; got Approximant"):
        jq.adapt(jnp.exp, start=jq.approximate(np.exp))
    with pytest.raises(ValueError, match="Pass the same domain"):
        jq.adapt(jnp.exp, (0, 2), start=c)
    with pytest.raises(
        ValueError, match=r"start has \[0\] breaks along its axes, and this build \[1\]"
    ):
        jq.adapt(jnp.exp, breaks=[0.5], start=c)
    with pytest.raises(ValueError, match="Use a stack under jax.vmap"):
        jq.adapt(jnp.exp, start=jax.tree.map(lambda leaf: leaf[None], c))
