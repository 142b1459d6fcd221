"""Features that the first look misses, and functions that are hard to call."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq

HALF, LINE = (0, np.inf), (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("f", "domain", "integral"),
    [
        (lambda x: np.exp(-abs(x)), (-1e7, 1e7), 2),
        (lambda x: np.exp(-abs(x)), (-3e9, 1e10), 2),
        (lambda x: np.exp(-((x - 2e6) ** 2)), (0, 3e7), np.pi**0.5),
        (lambda x: np.exp(-((x - 5000) ** 2) / 50) / 5 / np.sqrt(2 * np.pi), HALF, 1),
        (lambda x: np.exp(-((x - 3000) ** 2) / 8), LINE, np.sqrt(8 * np.pi)),
        (lambda x: np.exp(-((x + 7345.6) ** 2) / 8), LINE, np.sqrt(8 * np.pi)),
        (lambda x: 1e4 * (abs(x - 0.3137) < 5e-5), None, 1),
        (lambda x: 1 + 1e4 * (abs(x - 0.7719) < 2e-5), None, 1.4),
        (lambda x, y: np.exp(-x * x - y * y), [(-1e5, 3e5)] * 2, np.pi),
        (lambda x, y: 1e4 * (abs(x - 0.314) < 2e-3) * (abs(y - 0.421) < 2e-3), None, 0.16),
    ],
)
def test_a_look_that_sees_nothing_is_repeated_more_closely(f, domain, integral, default_tol):
    assert_allclose(jq.approximate(f, domain).integral(), integral, rtol=10 * default_tol)


def test_a_traced_build_looks_more_closely_too(default_tol):
    c = jq.adapt(lambda x: jnp.maximum(1 - ((x - 0.3137) / 4e-5) ** 2, 0) ** 4, norm="L2", tol=1e-2)
    assert_allclose(c.integral(), 4e-5 * 256 / 315, rtol=1e-2)


def test_only_zeros_are_reported_unless_atol_is_given(default_tol):
    with pytest.warns(jq.ConvergenceWarning, match="f is zero at all .* name its place"):
        jq.approximate(lambda x: 1.0 * (abs(x - 0.31371234) < 1e-9))
    assert jq.approximate(lambda x: 0 * x, atol=1e-9, max_samples=6000).samples <= 6000


def test_solve_finds_a_thin_film_and_a_small_heater(default_tol):
    def film(x):
        return np.where(abs(x - 0.3137) < 1e-4, 2e-6, 1)

    u = jq.solve(0, (0, 1), diffusion=film, boundary={"right": 1})
    assert_allclose(u(0.5), 1 - 0.5 / (100 + 1 - 2e-4), rtol=1e-4)

    def heater(x, y):
        return (abs(x - 0.3137) < 0.002) * (abs(y - 0.4213) < 0.002) / 0.004**2

    n = np.pi * np.arange(1, 100)  # Green's function, as a series in y
    along = np.sinh(0.3137 * n) * np.sinh(0.5 * n) / np.sinh(n) / n
    exact = 2 * np.sum(np.sin(0.4213 * n) * np.sin(0.5 * n) * along)
    assert_allclose(jq.solve(heater, tol=1e-2)(0.5, 0.5), exact, rtol=1e-2)


@pytest.mark.parametrize(
    ("f", "domain", "integral"),
    [
        (lambda x: x**25 * np.exp(-x * x / 2), HALF, 4096 * math.factorial(12)),
        (lambda x: np.exp(x) / (1 + np.exp(x)) ** 2, LINE, 1),
        (lambda x: 1 / math.cosh(x), LINE, np.pi),
        (lambda x, y: y * np.exp(x) * np.exp(-3 * x), [HALF, (0, 1)], 1 / 4),
    ],
)
def test_f_may_overflow_where_it_has_reached_its_limit(f, domain, integral, default_tol):
    assert_allclose(jq.approximate(f, domain).integral(), integral, rtol=10 * default_tol)


def test_f_must_be_finite_before_it_has_reached_its_limit():
    with pytest.raises(ValueError, match="not finite beside that point"):
        jq.approximate(lambda x: np.sqrt(1000 - x) / (1 + x), HALF)


@pytest.mark.parametrize("f", [lambda x: x, np.log1p, lambda x: -(x**0.3)])
def test_growth_toward_infinity_is_refused(f, default_tol):
    with pytest.raises(ValueError, match="grows without bound.*finite limit"):
        jq.approximate(f, HALF)


def test_jax_code_with_a_carry_in_float32(single_precision):
    start = jnp.ones(3, jnp.float32)

    def by_loop(x):
        return jax.lax.fori_loop(0, 3, lambda _, y: y * x + 1, start).sum() + jnp.sqrt(x)

    def by_scan(x, y):
        return jax.lax.scan(lambda z, _: (z * x + y, None), start[0], length=2)[0]

    assert_allclose(jq.approximate(by_loop)(0.25), 3 * (1 + 1 / 4 + 1 / 16 + 1 / 64) + 0.5, 1e-4)
    assert_allclose(jq.approximate(by_scan)(0.5, 0.3), 0.7, 1e-4)
