"""`minimize`, against projections and closed forms."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxquark as jq
from tests.results.examples import legendre
from tests.support.battery import graded_rule

X, WEIGHTS = graded_rule((0,), 31)


@pytest.fixture(scope="module")
def root():
    return jq.approximate(lambda x: x**0.75, tol=1e-6, norm="L2")


def squared_error(u):
    return WEIGHTS @ (u(X) - X**0.75) ** 2


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.3)])
def test_hats_and_bubbles_are_whitened_too(optimizer):
    a, (x, w) = (
        jq.approximate(lambda x: x**0.75),
        graded_rule((0,), 32, 12, 0, 0.5 ** np.arange(40)),
    )
    found = jq.minimize(lambda u: w @ (u(x) - x**0.8) ** 2, 0 * a, optimizer=optimizer, steps=50)
    assert abs(found(X) - X**0.8).max() < 1e-5


def test_least_squares_on_scattered_points_from_zero():
    def f(x, y):
        return (x * x + y * y) ** 0.25

    a, points = jq.approximate(f, tol=1e-6, norm="L2"), np.random.default_rng(0).random((2, 1000))

    def loss(u):
        return jnp.mean((u(*points) - f(*points)) ** 2)

    assert loss(jq.minimize(loss, 0 * a, steps=50)) < 1.1**2 * loss(a.project(f))


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.sgd(0.3), optax.polyak_sgd(max_learning_rate=0.4)],
    ids=["line search", "plain", "needs the value"],
)
def test_whitening_serves_any_optimiser(root, optimizer):
    found = jq.minimize(squared_error, 0 * root, optimizer=optimizer, steps=50)
    assert squared_error(found) < 1.1**2 * squared_error(root.project(lambda x: x**0.75))
    assert found.error is None


SAM = optax.sgd(0.3), optax.chain(optax.contrib.normalize(), optax.sgd(1e-4))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.fromage(0.02),
        optax.lars(3.0),
        optax.adafactor(optax.cosine_decay_schedule(0.2, 100)),
        optax.chain(optax.adaptive_grad_clip(0.05), optax.sgd(0.3)),
        optax.contrib.sam(*SAM),
        optax.contrib.sam(*SAM, opaque_mode=True),
    ],
    ids=["fromage", "lars", "adafactor", "adaptive_grad_clip", "sam", "opaque sam"],
)
def test_optimisers_that_read_the_parameters_move_from_zero(root, optimizer):
    found = jq.minimize(squared_error, 0 * root, optimizer=optimizer)
    assert squared_error(found) < 1e-3 * squared_error(0 * root)


def test_a_run_that_hardly_moves_says_so(root):
    with pytest.warns(jq.ConvergenceWarning, match="hardly changed.*Raise the learning rate"):
        jq.minimize(squared_error, 0 * root, optimizer=optax.lars(1e-3))


def test_any_units_whether_or_not_the_loss_is_quadratic():
    @jax.jit
    def solve(size, weight, quartic):
        def loss(u):
            squares = (u(X) / size - X**2) ** 2
            return weight * WEIGHTS @ (squares + quartic * squares**2)

        return jq.minimize(loss, 0 * legendre(np.exp))(0.5) / size

    for case in itertools.product([1e-6, 1.0, 1e30], [1e-30, 1.0, 1e30], [0.0, 1.0]):
        assert solve(*case) == pytest.approx(0.25, abs=1e-6), case


def test_complex_outputs_in_single_precision(single_precision):
    a, x = legendre(lambda x: np.stack([x, 1j * x], axis=-1)), np.linspace(0, 1, 50)
    target = np.stack([1j * x**2, 1 + x], axis=-1)
    found = jq.minimize(lambda u: jnp.mean(abs(u(x) - target) ** 2), a, steps=10)
    np.testing.assert_allclose(found(0.5), [0.25j, 1.5], atol=1e-5)


def test_under_jit_and_vmap_a_failure_is_nan():
    @chex.assert_max_traces(n=1)
    def fitted(a, c):
        def loss(u):
            return WEIGHTS @ (u(X) - c) ** 2 + 0 * jnp.log(u(0.5))

        return jq.minimize(loss, a, optimizer=optax.sgd(0.5), steps=3)(0.3)

    a, solve = legendre(np.exp), jax.jit(jax.vmap(fitted, (None, 0)))
    for start in (a, 2 * a):
        np.testing.assert_allclose(solve(start, np.array([3.0, -1.0])), [3, np.nan], rtol=1e-6)


def test_a_run_that_goes_wrong_says_so():
    a = legendre(np.exp)

    def barrier(u):
        return jnp.log(u.integral())

    with pytest.warns(jq.ConvergenceWarning, match="not finite after 3 step"):
        found = jq.minimize(barrier, a, optimizer=optax.sgd(0.7))
    assert 0 < found.integral() < a.integral()
    with pytest.raises(ValueError, match="not finite at the start"):
        jq.minimize(barrier, -a, optimizer=optax.sgd(0.7))
    with pytest.warns(jq.ConvergenceWarning, match="loss rose"):
        jq.minimize(lambda u: u.integral() ** 2, a, optimizer=optax.sgd(3.0), steps=9)


def test_bad_input():
    a = legendre(np.exp)
    with pytest.raises(TypeError, match="one real number"):
        jq.minimize(lambda u: u(X), a)
    with pytest.raises(TypeError, match="a loss function and then an Approximant"):
        jq.minimize(a, squared_error)
    with pytest.raises(TypeError, match="optax.adam"):
        jq.minimize(squared_error, a, optimizer=optax.adam)
    with pytest.raises(TypeError, match="write the loop"):
        jq.minimize(squared_error, a, optimizer=optax.lookahead(optax.sgd(0.1), 2, 0.5))
    with pytest.raises(ValueError, match="steps"):
        jq.minimize(squared_error, a, steps=-1)


def test_a_second_run_with_other_data_compiles_nothing(compilations):
    a, x = jq.approximate(jnp.exp, norm="L2"), jnp.linspace(0, 1, 50)

    def fitted(y):
        return jq.minimize(lambda u: jnp.mean((u(x) - y) ** 2), a, steps=20)(x)

    first, second = x**2, 1 - x
    np.testing.assert_allclose(fitted(first), first, atol=1e-6)
    count = len(compilations)
    found = fitted(second)
    assert len(compilations) == count
    np.testing.assert_allclose(found, second, atol=1e-6)
