"""Sums of thousands of terms, against the matrix of all values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq
from jaxquark.formats.direct_sums import cheapest_sum, local_sum
from jaxquark.poly.dictionary import Dictionary


def walk(domain=None, **options):
    values = np.random.default_rng(0).normal(size=(6000, 2)).cumsum(axis=0)
    a = jq.fit_grid(np.linspace(0, 1, 6000), values, domain=domain, atol=0.6, **options)
    assert cheapest_sum(a._format.space, 2)[1] is local_sum
    return a, Dictionary(a.frame, np.asarray(a.indices)[:, 0])


@pytest.mark.parametrize("domain", [None, jq.PeriodicAxis(0, 1)])
def test_values_slopes_and_gradients_in_the_coefficients(domain):
    a, elements = walk(domain)
    x = np.r_[np.random.default_rng(1).random(200), np.arange(64) / 64, np.nextafter(1, 0)]
    for order in 0, 1, 3:
        expected = elements.sample(x, order) @ a.coefficients
        assert_allclose(a.derivative(order)(x), expected, atol=1e-11 * abs(expected).max())
    assert_allclose(jax.jit(jax.jacrev(a))(0.3), a.derivative(1)(0.3), rtol=1e-10)
    gradient = jax.grad(lambda b: jnp.sum(b(x)[:, 1]))(a).coefficients
    assert_allclose(gradient[:, 1], elements.sample(x).sum(axis=0), atol=1e-10)


def test_single_precision_and_points_outside(single_precision):
    a, elements = walk(outside="extrapolate")
    x = np.float32([0, 0.25, 0.7312, 1])
    expected = elements.sample(x.astype(float)) @ np.asarray(a.coefficients, float)
    assert_allclose(a(x), expected, atol=0.01)
    assert_allclose(a(np.array([-1e-7, 1 + 1e-7])), expected[[0, -1]], atol=0.1)


@pytest.mark.parametrize("side", [(0, 1), jq.PeriodicAxis(0, 1)])
def test_all_samples_of_an_image(side):
    random = np.random.default_rng(0)
    x, y = np.arange(150) / 150, np.sort(random.random(120))
    a = jq.fit_grid((x, y), values := random.normal(size=(150, 120, 2)), domain=[side, (0, 1)])
    assert cheapest_sum(a._format.space, 2)[1] is local_sum
    assert_allclose(a(x, y[np.arange(150) % 120]), values[range(150), np.arange(150) % 120], 1e-6)
    points, indices = random.random((2, 20)), np.asarray(a.indices)
    for orders in (0, 0), (1, 2):
        matrices = []
        for t, order, rows in zip(points, orders, indices.swapaxes(0, 1)):
            rows, which = np.unique(rows, axis=0, return_inverse=True)
            matrices.append(Dictionary(a.frame, rows).sample(t, order)[:, which])
        expected = (matrices[0] * matrices[1]) @ a.coefficients
        assert_allclose(a.derivative(*orders)(*points), expected, atol=1e-9 * abs(expected).max())
