"""Antiderivatives, inverses and integrals between traced limits, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose

import jaxquark as jq
from experiments.benchmarks import calculus
from tests.results.examples import legendre, rough, scattered

LINE, PERIOD = (-np.inf, np.inf), jq.PeriodicAxis(0, 2 * np.pi)
U = np.linspace(0, 1, 401)


def test_the_beta_distribution_and_its_quantiles_agree_with_scipy():
    _, _, miss, fall, error, quantile_miss, quantile_error, _ = calculus.distribution_row(1e-6)
    assert max(miss, quantile_miss) <= 1e-6
    assert max(miss, fall) <= error and quantile_miss <= quantile_error


@pytest.mark.parametrize("axis", [0, 1])
def test_an_antiderivative_is_exact_for_random_terms(axis, tmp_path):
    a = rough(outputs=(2,), terms=60, depth=20)
    a.antiderivative(axis).save(tmp_path / "a.npz")
    total, points = jq.load(tmp_path / "a.npz"), scattered(a, 4)
    assert_allclose(total.derivative(1 - axis, axis)(*points), a(*points), atol=1e-11)
    for point in zip(*points):
        line = a.slice({1 - axis: point[1 - axis]})
        assert_allclose(total(*point), line.integral((a.domain[axis][0], point[axis])), atol=1e-13)


@pytest.mark.parametrize(
    ("f", "exact", "domain", "options"),
    [
        (np.sqrt, lambda x: x**1.5 / 1.5, (0, 2), {"frame": jq.Frame(order=3), "tol": 1e-4}),
        (lambda x: np.sign(x - 0.3), lambda x: abs(x - 0.3) - 0.3, (0, 1), {}),
        (lambda x: x**0.5 - x, lambda x: x**1.5 / 1.5 - x * x / 2, (0, 1), {"zero_boundary": True}),
        (lambda x: np.exp(5j * x), lambda x: (np.exp(5j * x) - 1) / 5j, (0, 1), {}),
        (scipy.stats.cauchy.pdf, scipy.stats.cauchy.cdf, LINE, {}),
        (lambda x: 1 / x, lambda x: np.log(1e6 * x), jq.LogAxis(1e-6, 1e3), {"norm": "relative"}),
        (np.cos, np.sin, PERIOD, {}),
        (lambda x: 1 + np.cos(x), lambda x: x + np.sin(x), PERIOD, {}),
    ],
)
def test_kinds_of_terms_and_axes(f, exact, domain, options):
    total = jq.approximate(f, domain, **options).antiderivative()
    x = total.domain[0].point(U[1:-1])
    error = abs(total(x) - exact(x)).max() / abs(exact(x)).max()
    most = {"max": 10, "local": 50}[total.error_norm]  # the latter counts the digits of a tail
    assert error <= total.error <= most * options.get("tol", 1e-6)


def test_an_antiderivative_stays_periodic_only_if_the_mean_is_zero():
    a = jq.approximate(np.cos, PERIOD)
    assert a.antiderivative()(20.0) == pytest.approx(np.sin(20))
    assert np.isnan((a + 1).antiderivative()(20.0))


def test_repeated_antiderivatives_up_to_their_limit():
    a = jq.approximate(np.sqrt, tol=1e-3)
    for _ in range(3):
        a = a.antiderivative()
    assert a(1.0) == pytest.approx(1 / (1.5 * 2.5 * 3.5), a.error) and a.error < 1e-2
    with pytest.raises(ValueError, match="32 times"):
        for _ in range(30):
            a = a.antiderivative()


def test_an_antiderivative_is_traceable():
    square = legendre(np.square)
    assert jax.grad(lambda s: (s * square).antiderivative()(0.5))(2.0) == pytest.approx(1 / 24)


def test_the_antiderivative_of_a_train():
    a = jq.approximate(lambda x, y, z: np.sqrt(x) + np.cos(y + z), tol=1e-5)
    x, y, z = np.random.default_rng(0).random((3, 100))
    total = a.antiderivative(0)
    assert total.ranks == a.ranks
    assert_allclose(total(x, y, z), x**1.5 / 1.5 + x * np.cos(y + z), atol=total.max_error)
    assert_allclose(total.derivative(1, 0, 0)(x, y, z), a(x, y, z), atol=1e-11)


def test_a_drifting_tail_counts_in_32_bit_mode(single_precision):
    total = jq.approximate(scipy.stats.cauchy.pdf, LINE, tol=1e-5).antiderivative()
    x = np.tan(np.pi * (U[1:-1] - 0.5))
    assert abs(total(x) - scipy.stats.cauchy.cdf(x)).max() <= total.error < 1e-3
    with pytest.warns(jq.ConvergenceWarning, match="pole"):  # these quantiles have no mean square
        assert total.inverse()(0.75) == pytest.approx(1, 1e-2)


@pytest.mark.parametrize(
    ("f", "exact", "domain", "options"),
    [
        (np.sinh, np.arcsinh, (0.3, 1.7), {}),
        (np.cos, np.arccos, (0.1, 3), {"norm": "max"}),
        (lambda x: x**3, np.cbrt, (-1, 1), {"tol": 1e-5}),
        (lambda x: x * np.exp(x), lambda y: scipy.special.lambertw(y).real, (-0.9, 3), {}),
        (np.exp, np.log, (0, 30), {"norm": "relative"}),
        (lambda x: 1e-30 * (x - 1e6), lambda y: 1e30 * y + 1e6, (1e6, 1e6 + 1), {}),
    ],
)
def test_an_inverse_covers_the_true_range(f, exact, domain, options):
    inverse = jq.approximate(f, domain, **options).inverse()
    assert np.isfinite(inverse(f(np.array(domain, float)))).all()
    y = inverse.domain[0].point((np.arange(2000) + 0.5) / 2000)
    order = np.inf if inverse.error_norm == "max" else 2
    error = np.linalg.norm(inverse(y) - exact(y), order) / np.linalg.norm(exact(y), order)
    assert error <= 1.05 * inverse.error < 1e-3 and inverse.converged


def test_jumps_and_plateaus_change_places_in_an_inverse():
    a = jq.approximate(lambda x: np.minimum(x, 0.3) + np.maximum(x - 0.5, 0) + (x > 0.8))
    inverse = a.inverse()
    assert_allclose(inverse(np.array([0.1, 0.29, 0.31, 1.0, 1.7])), [0.1, 0.29, 0.51, 0.8, 0.9])
    assert inverse.error < 1e-6


def test_quantiles_on_an_infinite_axis():
    quantile = jq.approximate(lambda x: np.exp(-x), (0, np.inf)).antiderivative().inverse()
    assert_allclose(quantile(U[:-20]), -np.log1p(-U[:-20]), atol=1e-5)


def test_an_inverse_with_poles_is_a_miss_but_holds_between_them():
    with pytest.warns(jq.ConvergenceWarning, match="flat stretch"):
        tangent = jq.approximate(np.arctan, LINE).inverse()
    assert_allclose(tangent(1.5 * U), np.tan(1.5 * U), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: legendre(lambda x: x * (0.5 - x)).inverse(), r"turns back near x = 0\.2[45]"),
        (lambda: legendre(lambda x: 1 + 0 * x).inverse(), "constant"),
        (lambda: legendre(np.add, [(0, 1), (0, 1)]).inverse(), "one variable"),
        (lambda: legendre(lambda x: 1j * x).inverse(), "one real output"),
        (lambda: legendre(np.exp).antiderivative(1), "out of bounds"),
        (lambda: jq.approximate(lambda x: 1 / (1 + x), (0, np.inf)).antiderivative(), "diverges"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_traced_limits_have_the_integrand_as_their_slope():
    a = jq.approximate(np.sqrt, (0, 2))
    between = jax.jit(jax.vmap(jax.value_and_grad(a.integral), out_axes=0))
    values, slopes = between(jnp.array([[0.25, 1], [0, 2], [1, 0.5], [1, 3]]))
    assert_allclose(values, [7 / 12, 2**1.5 / 1.5, np.nan, np.nan], 1e-6)
    assert_allclose(slopes[0], [-0.5, 1], 1e-5)


@pytest.mark.parametrize(
    ("f", "domain", "options", "limits", "exact"),
    [
        (lambda x: 1 / (1 + x * x), LINE, {}, (-np.inf, 1.0), 3 * np.pi / 4),
        (lambda x: 1 + np.cos(x), PERIOD, {}, (-7.0, 20.0), 27 + np.sin(20) + np.sin(7)),
        (lambda x: 1 / x, jq.LogAxis(1e-3, 1e3), {"norm": "relative"}, (0.1, 7.0), np.log(70)),
    ],
)
def test_traced_limits_on_other_axes(f, domain, options, limits, exact):
    a = jq.approximate(f, domain, **options)
    assert jax.jit(lambda *box: a.integral(box))(*limits) == pytest.approx(exact, 1e-5)


def test_traced_limits_in_more_variables():
    a = legendre(lambda x, y: x**2 * y, [(-1, 3), (10, 12)])
    assert jax.jit(lambda x: a.integral([(0, x), (10, 11)]))(1.0) == pytest.approx(3.5)
    assert jax.jit(lambda x: a.integral((0, x), axis=0)(11))(3.0) == pytest.approx(99)
    train = jq.approximate(lambda x, y, z: x + y * z)
    assert jax.jit(lambda z: train.integral((0, z), axis=2)(1, 1))(0.5) == pytest.approx(0.625)
