"""A gradient through `adapt` is right or NaN, and `breaks` make one of a moving jump right."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq

HALF = (0, np.inf)


def slopes(f, at, domain=None, breaks=lambda s: None, use=lambda c: c.integral(), **options):
    def value(s):
        return use(jq.adapt(lambda *x: f(s, *x), domain or (0, 1), breaks=breaks(s), **options))

    slope = jax.jit(jax.jacrev(value))
    return np.array([slope(jnp.asarray(s, float)) for s in at])


def jump(s, x):
    return jnp.where(x < s, 2.0, 1.0)


def test_a_jump_that_moves_gives_nan_and_one_that_stays_does_not(default_tol):
    def f(p, x):
        return jnp.sin(9 * x) + p[1] * (x <= p[0] * p[2] + 0.3 * (p[2] == 0))

    found = slopes(f, [(0.3, 1, 1), (0.5, 0.01, 1), (0.75, -2, 1), (1.5, 2, 1)], norm="L2")
    assert np.isnan(found[:3]).all()
    assert_allclose(found[3], [0, 1, 0], atol=1e-5)
    found = slopes(lambda s, x: 1 + s * (x < 0.3), [0, 2], norm="L2")
    assert_allclose(found, 0.3, rtol=default_tol)


def test_an_eager_gradient_says_why_it_is_nan(single_precision):
    with pytest.warns(jq.ConvergenceWarning, match="gradient is NaN.*Name its place in breaks"):
        assert np.isnan(jax.grad(lambda s: jq.adapt(lambda x: jump(s, x)).integral())(0.5))


def test_a_jump_along_a_curve_that_moves_gives_nan():
    def disc(s, x, y):
        return 1.0 * (x * x + y * y < s)

    assert np.isnan(slopes(disc, [0.5], [(0, 1)] * 2, norm="L2", max_cells=64))


def test_the_cells_resolve_a_tangent_that_f_does_not_show(default_tol):
    def f(p, x):
        return 1e3 * p[1] + p[0] * jnp.exp(-(((x - 0.3) / 0.02) ** 2))

    found = slopes(f, [(0, 1), (1e-7, 1), (1, 1)], use=lambda c: jnp.stack([c.integral(), c(0.31)]))
    exact = [[0.02 * np.pi**0.5, 1e3], [np.exp(-0.25), 1e3]]
    assert_allclose(found, np.broadcast_to(exact, found.shape), rtol=30 * default_tol)


def test_a_tangent_may_overflow_where_it_is_zero(default_tol):
    found = slopes(lambda s, x: 1 / (1 + jnp.exp(x - s)), [2], HALF)
    assert_allclose(found, 1 / (1 + np.exp(-2)), rtol=10 * default_tol)


def test_cusps_are_differentiated_and_poles_give_nan(default_tol):
    found = slopes(lambda p, x: abs(x - p[0]) ** p[1], [(0.3, 0.5), (0.3, 1), (0.3, -0.5)])[:, 0]
    assert_allclose(found[:2], [0.3**0.5 - 0.7**0.5, -0.4], rtol=default_tol)
    assert np.isnan(found[2])


def test_a_tangent_that_is_undefined_where_it_counts_gives_nan():
    assert np.isnan(slopes(lambda s, x: s + jnp.sqrt((x - s) * (x > s)), [0.5], norm="L2"))


def test_a_tiny_parameter_of_a_jump_that_stays(single_precision):
    assert_allclose(slopes(lambda k, x: (x < 0.5) / k, [1e-6], norm="L2"), -5e11, rtol=1e-4)


def test_gradients_through_a_result_that_is_composed_with_itself():
    def twice(s):
        c = jq.adapt(lambda x: abs(x - s) ** 1.5, norm="L2", max_cells=24)
        return jq.adapt(lambda x: c(c(x)), norm="L2", max_cells=24, tol=1e-4).integral()

    x = (np.arange(10**5) + 0.5) / 10**5
    exact = jax.grad(lambda s: jnp.mean(abs(abs(x - s) ** 1.5 - s) ** 1.5))
    assert_allclose(jax.jit(jax.grad(twice))(0.3), exact(0.3), rtol=1e-3)


def test_a_rule_for_reverse_mode_only():
    sine = jax.custom_vjp(lambda x: jnp.sin(x))
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))
    found = slopes(lambda s, x: sine(s * x), [1], norm="L2", max_cells=8)
    assert_allclose(found, np.sin(1) + np.cos(1) - 1, rtol=1e-6)


def test_gradients_include_the_motion_of_breaks(default_tol):
    def f(s, x):
        return jnp.where(x < s, 2 + jnp.sin(9 * x), jnp.exp(s * x))

    def uses(c):
        return jnp.stack([c.integral(), c.integral((0, 0.25)), c(0.8), c(0.1), (c + c).norm() ** 2])

    def exact(s):
        left = 2 * s + (1 - jnp.cos(9 * s)) / 9
        squares = 4.5 * s + 4 * (1 - jnp.cos(9 * s)) / 9 - jnp.sin(18 * s) / 36
        right = [(jnp.exp(n * s) - jnp.exp(n * s * s)) / (n * s) for n in (1, 2)]
        return jnp.stack([left + right[0], 0, jnp.exp(0.8 * s), 0, 4 * (squares + right[1])])

    found = slopes(f, [0.3, 0.5], breaks=lambda s: [s], use=uses)
    assert_allclose(found, [jax.jacfwd(exact)(s) for s in (0.3, 0.5)], atol=100 * default_tol)


def test_breaks_at_a_pole_on_a_half_line_and_in_two_variables(default_tol):
    pole = slopes(lambda s, x: abs(x - s) ** -0.5, [0.3], breaks=lambda s: s)
    assert_allclose(pole, 0.3**-0.5 - 0.7**-0.5, rtol=100 * default_tol)
    found = slopes(lambda s, x: 1.0 * (x < s), [2, 300], HALF, lambda s: [s], norm="max")
    assert_allclose(found, 1, rtol=100 * default_tol)
    options = {"breaks": lambda s: [[s], [0.5]], "norm": "L2", "max_cells": 16}
    found = slopes(lambda s, x, y: (x < s) * y * (y > 0.5), [0.3, 1.5], [(0, 1)] * 2, **options)
    assert_allclose(found, [0.375, 0], atol=10 * default_tol)


def test_a_break_that_stays_does_not_excuse_a_jump_that_moves():
    assert np.isnan(slopes(jump, [0.3], breaks=lambda s: [0.3], norm="L2", max_cells=8))


@pytest.mark.parametrize("norm", ["local", "L2"])
def test_a_result_with_breaks_has_the_methods_of_any_other(norm, default_tol, tmp_path):
    def f(x):
        return jnp.where(x < 1.7, x * x, jnp.where(x < 1.7002, 100.0, 4.5 - x))

    c = jq.adapt(f, jq.LogAxis(1, 5), breaks=[1.7002, 1.7], norm=norm, max_cells=16)
    c.save(tmp_path / "c.npz")
    x = jnp.array([1, 1.3, 1.6999, 1.7, 1.7001, 1.7002, 3, 5])
    total = (1.7**3 - 1) / 3 + 0.02 + (2.7998**2 - 0.25) / 2
    assert c.converged and c.cells[: c.num_cells].max() == 5 and np.isnan(c(5.1))
    for same in (c, jq.load(tmp_path / "c.npz"), pickle.loads(pickle.dumps(c)), (c + c) / 2):
        assert_allclose(same(x), f(x), rtol=100 * default_tol)
        assert_allclose([same.integral(), *same.breaks[0]], [total, 1.7, 1.7002], 10 * default_tol)
    assert_allclose(c.derivative(1)(np.array([1.5, 3])), [3, -1], rtol=default_tol**0.5 * 3)
    assert_allclose([*c.roots(), c.maximum().value], [4.5, 100], rtol=100 * default_tol)
    assert_allclose(c.mean(), (c + jq.approximate(lambda x: 1, c.domain)).mean() - 1, 1e-3)


def test_bad_breaks_are_refused():
    with pytest.raises(ValueError, match="outside the domain"):
        jq.adapt(jnp.sin, breaks=[2])
    with pytest.raises(ValueError, match="one array of numbers for each axis"):
        jq.adapt(jnp.add, [(0, 1)] * 2, breaks=[0.5])
    with pytest.raises(ValueError, match="make 4 cells.*Raise max_cells"):
        jq.adapt(jnp.sin, breaks=[0.1, 0.2, 0.3], max_cells=2)
