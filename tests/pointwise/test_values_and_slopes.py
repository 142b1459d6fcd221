"""With default settings, in both precisions: answers that a mean square gets wrong."""

import jax
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxquark as jq
from jaxquark import approximate as fit


@pytest.fixture(params=[True, False], ids=["64 bits", "32 bits"])
def tol(request):
    with jax.enable_x64(request.param):
        yield 1e-6 if request.param else 1e-4


@pytest.mark.parametrize(
    ("f", "domain", "point"),
    [
        (np.exp, (0, 20), [5.0]),
        (lambda t: 1e13 * np.exp(-15000 / t), (300, 2000), [600.0]),
        (lambda c: -(c**-4) / 4, (0.05, 10), [1.0]),
        (scipy.special.kv, [(0, 5), (1e-3, 50)], [1.0, 1.0]),
        (lambda t: (344 * t, 1.458e-6 * t**1.5 / (t + 110.4)), (200, 2000), [200.0]),
    ],
)
def test_wide_ranges_and_unlike_outputs_have_correct_digits(f, domain, point, tol):
    assert_allclose(fit(f, domain)(*point), f(*point), 2 * tol)


def test_a_well_beside_a_wall(tol):
    value, (place,) = fit(lambda r: 4 * (r**-12 - r**-6), (0.5, 3)).minimum()
    assert value == pytest.approx(-1, tol) and place == pytest.approx(2 ** (1 / 6), 10 * tol)


@pytest.mark.parametrize("norm", [None, "max"])
def test_a_singular_corner_and_the_slope_beside_it(norm, tol):
    a = fit(lambda x, y: np.sqrt(x + y), norm=norm)
    assert abs(a(0, 0)) < tol
    assert jax.grad(a, 1)(0.5, 0.0) == pytest.approx(0.5**0.5, 100 * tol)


def test_an_offset_leaves_the_slope_right(tol):
    x, slope = np.linspace(0, 10, 999), fit(lambda x: 300 + np.sin(x), (0, 10)).derivative()
    assert_allclose(slope(x), np.cos(x), atol=100 * tol)


def test_softplus_rises(tol):
    values = fit(lambda x: np.logaddexp(0, x), (-20, 20))(np.linspace(-20, 20, 9999))
    assert np.diff(values).min() > 0


def test_the_gamma_of_a_call_is_positive_wherever_it_exceeds_its_error(tol):
    def d(spot, expiry):
        return (np.log(spot) + 0.07 * expiry) / (0.2 * np.sqrt(expiry))

    def call(spot, expiry):
        first, second = d(spot, expiry), d(spot, expiry) - 0.2 * np.sqrt(expiry)
        return spot * scipy.special.ndtr(first) - np.exp(-expiry / 20) * scipy.special.ndtr(second)

    spot, expiry = np.linspace(0.5, 2, 301)[:, None], np.linspace(0.01, 1, 100)
    exact = np.exp(-(d(spot, expiry) ** 2) / 2) / (spot * 0.2 * np.sqrt(2 * np.pi * expiry))
    gamma = np.asarray(fit(call, [(0.5, 2), (0, 1)]).derivative(2, 0)(spot, expiry))
    assert abs(gamma - exact).max() < 1e3 * tol * exact.max()
    assert gamma[exact > 1e3 * tol * exact.max()].min() > 0


def test_an_integral_on_a_logarithmic_axis(tol):
    a = fit(lambda x: (1 + x) ** -2, jq.LogAxis(1e-6, 1e6))
    assert a.integral() == pytest.approx(1 / (1 + 1e-6) - 1 / (1 + 1e6), tol)


@pytest.mark.parametrize("norm", [None, "max"])
def test_an_integral_to_infinity(norm, tol):
    a = fit(lambda x: (1 + x) ** -3, (0, np.inf), norm=norm)
    assert a.integral() == pytest.approx(0.5, 10 * tol)


def test_formulas(tol):
    assert np.exp(fit(lambda x: x, (0, 15)))(2.0) == pytest.approx(np.exp(2), 5 * tol)
    d = fit(lambda x: 2 + np.sin(np.log(x)), jq.LogAxis(0.01, 10)).derivative()
    assert (d * d)(2.8) == pytest.approx((np.cos(np.log(2.8)) / 2.8) ** 2, 100 * tol)


def test_a_far_quantile(tol):
    quantile = fit(scipy.special.ndtr, (-8, 8)).inverse()
    assert quantile(1e-5) == pytest.approx(scipy.special.ndtri(1e-5), 5 * tol)


def test_roots(tol):
    assert_allclose(fit(lambda x: np.exp(x) - 2, (0, 12)).roots(), [np.log(2)], 2 * tol)
    assert not len(fit(lambda x: np.sqrt(x) + 1e-3).roots())
    assert_allclose(fit(np.tan, (0, 10)).roots(), np.pi * np.arange(4), atol=tol)
    assert not len(fit(lambda x: 1 / (x - 0.3)).roots())
    roots = fit(lambda x: np.cos(30 * x) / np.sqrt(x + 2), (-2, 7)).roots()
    assert_allclose(roots, (np.arange(-19, 67) + 0.5) * np.pi / 30, atol=tol)


@pytest.mark.parametrize(
    ("f", "domain", "integral"),
    [
        (lambda x: (1 - x) ** -0.7, (0, 1), 10 / 3),
        (lambda x: x**-0.5 * np.exp(-x), (0, np.inf), np.pi**0.5),
        (lambda x: x**-0.95, (0, 1), 20),
        (lambda x: (1 - x) ** -0.1 + 5, (0, 1), 1 / 0.9 + 5),
        (lambda x: abs(x - 0.3) ** -0.9, (0, 1), 10 * (0.3**0.1 + 0.7**0.1)),
        (np.log, (0, 1), -1),
        (lambda x, y: x**-0.8 * np.cos(5 * y), None, np.sin(5)),
        (lambda x, y: 1 / np.hypot(x, y), None, 2 * np.arcsinh(1)),
        (lambda x, y: (2 - x - y) ** -1.8, None, (2 - 2**0.2) / 0.16),
    ],
)
def test_an_integrable_pole(f, domain, integral, tol):
    assert fit(f, domain).integral() == pytest.approx(integral, tol)


@pytest.mark.parametrize(
    ("f", "domain"),
    [
        (lambda x: 1 / x, (0, 1)),
        (lambda x: np.exp(-x) + 1e-4 / (1 + x), (0, np.inf)),
        (np.tan, (0, 4)),
        (lambda x: 1 / (x - 1000.3), (1000, 1001)),
        (lambda x, y: 1 / (x * x + y * y), None),
    ],
)
def test_an_integral_that_diverges_is_said_to(f, domain, tol):
    a = fit(f, domain)
    for verb in [a.integral, a.antiderivative][: 3 - len(a.domain)]:
        with pytest.raises(ValueError, match="diverges"):
            verb()
