import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Legendre, Polynomial
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxquark as jq
from jaxquark import Frame
from tests.results.examples import BOX, build, legendre, rough, scattered, spline, term_by_term

SQUARE = [(0, 1), (0, 1)]
PRODUCT = legendre(lambda x, y: x**2 * y, BOX)


def test_derivatives():
    a = legendre(lambda x, y: np.exp(x) * np.sin(y), BOX, degree=20)
    x, y = np.array([-1, 0.5, 3]), np.array([10, 11.5, 12])
    assert_allclose(a.derivative(2, 1)(x, y), np.exp(x) * np.cos(y), rtol=1e-6)
    assert_allclose(a.derivative(0, 1).on_grid(x, y), np.outer(np.exp(x), np.cos(y)), rtol=1e-9)
    parabola = spline(lambda x: x**2, (2, 6))
    assert jax.jit(jax.grad(lambda d, x: d(x), 1))(parabola.derivative(), 6.0) == pytest.approx(2)
    assert parabola.derivative(3)(3) == 0


@pytest.mark.parametrize("order", [1, 5, 10, 20, 30, 31, 1000])
def test_high_derivatives_of_a_polynomial(order):
    a, x = build([31 / np.sqrt(61)], [[(30, 0, 0, 2)]], (-3, 3)), np.linspace(-3, 3, 8)
    expected = Legendre.basis(30, domain=(-3, 3)).deriv(order)(x)
    assert_allclose(a.derivative(order)(x), expected, rtol=1e-10)


def test_high_derivatives_of_a_quark():
    """The first quark of order 2 and degree 12 is x¹² (1 - x), times √2, in cells of width 1/2."""
    frame, x = Frame(2), np.array([0.1, 0.4])
    quark = np.sqrt(2) * Polynomial([0] * 12 + [1, -1], domain=(0, 0.5), window=(0, 1))
    for order in 0, 3, 12, 13, 14:
        values = frame.evaluate([(12, 0, -1)], x, order)[:, 0]
        assert_allclose(values, quark.deriv(order)(x), rtol=1e-6)


def test_absurd_orders_give_zero_on_any_domain():
    a = legendre(lambda x, y: 1 + x * y, [(0, 1e-9), (0, 1e9)])
    assert_allclose(a.derivative(10**30, 2000)([5e-10, 1], 7), [0, np.nan])


def test_integrals():
    assert PRODUCT.integral() == pytest.approx(616 / 3, rel=1e-14)
    assert PRODUCT.integral([(0, 1), (10, 11)]) == pytest.approx(3.5, rel=1e-13)
    assert PRODUCT.integral([(1, 1), (10, 11)]) == 0
    assert PRODUCT.integral(axis=0)(11) == pytest.approx(28 / 3 * 11)
    assert PRODUCT.integral((11, 12), axis=-1)(2) == pytest.approx(46)
    hinge = spline(lambda x: np.maximum(x - 3, 0) ** 2, (0, 8))
    assert hinge.integral((0.3, 4.5), axis=0) == pytest.approx(1.5**3 / 3, rel=1e-13)
    wave = legendre(lambda x: np.exp(1j * np.pi * x[:, None] * np.array([1, 2])), degree=20)
    assert_allclose(wave.integral(), [2j / np.pi, 0], atol=1e-14)
    assert wave.norm() == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_norms_are_averages_at_any_scale(scale):
    assert (scale * PRODUCT).norm() / scale == pytest.approx(np.sqrt(61 / 5 * 364 / 3), rel=1e-14)


def test_integrals_on_boxes_whose_volume_overflows():
    a = legendre(lambda x, y: 1e-300 + 0 * x, [(0, 1e200), (0, 1e200)])
    assert a.integral() == pytest.approx(1e100)


def test_the_norm_survives_terms_that_cancel():
    quarks = [[(0, -1, k, 0)] for k in range(-5, 1)]  # these sum to 1
    a = build([*[1.0] * 6, -1 + 2.0**-33], [*quarks, [(0, 0, 0, 2)]], (0, 1))
    assert a.norm() == pytest.approx(2.0**-33, rel=1e-4, abs=0)


def test_norms_and_integrals_have_gradients():
    slopes = jax.jit(jax.jacrev(lambda s: ((s * PRODUCT).norm() ** 2, (s * PRODUCT).integral())))
    assert_allclose(slopes(0.5), [61 / 5 * 364 / 3, 616 / 3])
    assert_allclose(slopes(0.0), [0, 616 / 3])


def test_slices():
    a, (x, y) = rough(outputs=(2,)), scattered(rough(), 9)
    assert_allclose(a.slice(x=0.2)(y), term_by_term(a, np.full(9, 0.2), y), atol=1e-13)
    assert_allclose(a.slice(y=12)(x), term_by_term(a, x, np.full(9, 12)), atol=1e-13)
    assert a.slice(y=12).domain == ((-1, 3),)
    assert jax.jit(jax.grad(lambda x: PRODUCT.slice(x=x).integral()))(2.0) == pytest.approx(88)


def test_arithmetic_on_different_terms():
    a, b = rough(seed=1), rough(seed=2)
    points = scattered(a, 9)
    total = np.float64(2) * a - b / 4 + jnp.array(3) - (1 - a) * 1j
    at_a, at_b = term_by_term(a, *points), term_by_term(b, *points)
    assert_allclose(total(*points), 2 * at_a - at_b / 4 + 3 - (1 - at_a) * 1j, atol=1e-13)
    assert (a + b).size == len(np.unique(np.r_[a.indices, b.indices], axis=0)) < 2 * a.size
    assert sum([spline(lambda x, y: x * y, SQUARE)] * 2, 5)(0.5, 0.25) == pytest.approx(5.25)


@pytest.mark.parametrize(
    ("a", "expected", "accuracy"),
    [
        (legendre(np.sin, (0, 10 * np.pi), 45), np.arange(11) * np.pi, 1e-11),
        (spline(lambda x: (x - 1) * (x - 8), (0, 8)), [1, 8], 1e-13),
        (spline(lambda x: np.abs(x - 3), (0, 8), order=2), [3], 1e-13),
        (legendre(lambda x: (x - 0.3) ** 2 - 1e-12), [0.3 - 1e-6, 0.3 + 1e-6], 1e-9),
        (legendre(lambda x: (x - 0.3) ** 2 + 1e-12), [], 0),
        (legendre(lambda x: (x - 0.3) ** 2 * (x - 2) ** 2, (-1, 3)), [0.3, 2], 1e-7),
        (legendre(lambda x: 1e200 * (x - 0.3) ** 3), [0.3], 1e-4),
        (build([1.0], [[(200, 0, 0, 2)]], (-1, 1)), Legendre.basis(200).roots(), 1e-13),
    ],
    ids=["ends", "knots", "kink", "close pair", "near miss", "double", "triple", "many"],
)
def test_roots(a, expected, accuracy):
    assert_allclose(a.roots(), expected, rtol=0, atol=accuracy)


def test_roots_allow_for_the_error_of_the_fit():
    a = legendre(lambda x: x * (x - 0.5) ** 2 + 1e-8, error=1e-6, max_error=1e-7)
    assert_allclose(a.roots(), [0, 0.5], atol=1e-7)
    assert len(a.roots(atol=0)) == 0


def test_a_large_error_elsewhere_makes_no_roots():
    pole = build([2.0**-14], [[(0, 40, -5, 1)]], (0, 1))  # 64 at x = 0
    both = legendre(lambda x: x - 0.9) + pole
    a = build(both.coefficients, both.indices, (0, 1), error=1e-3, max_error=50.0)
    with pytest.warns(UserWarning, match="Near 0 "):
        roots = a.roots()
    assert_allclose(roots, [0, 0.9], atol=1e-12)
    assert roots[0] > 0


def test_a_stretch_of_zeros_is_reported():
    with pytest.warns(UserWarning, match="between 0 and 3"):
        assert not len(spline(lambda x: np.maximum(x - 3, 0) ** 2, (0, 8)).roots(1e-12))


def test_extrema_of_closed_forms():
    wave = legendre(lambda x: x * np.sin(x), (0, 10), 35)
    assert_allclose(wave.minimum().value, 10 * np.sin(10))
    assert wave.minimum().point == (10,)
    assert_allclose(wave.maximum().point, 7.978665712413241)  # tan x = -x
    assert_allclose(PRODUCT.maximum().value, 108)
    assert PRODUCT.maximum().point == (3, 12)
    bowl = legendre(lambda x, y: 1e-200 * ((x - 0.3) ** 2 + (x + y - 11) ** 2 - 1), BOX)
    assert_allclose(bowl.minimum().value, -1e-200)
    assert_allclose(bowl.minimum().point, (0.3, 10.7), atol=1e-6)


def test_extrema_along_valleys():
    assert PRODUCT.minimum().value == pytest.approx(0, abs=1e-12)
    valley = legendre(lambda x, y: (x - 0.7 * y - 0.1) ** 2, SQUARE)
    assert valley.minimum().value == pytest.approx(0, abs=1e-9)
    assert build(np.zeros(0), np.zeros((0, 2, 4), int), BOX).maximum().value == 0


def test_a_valley_that_cannot_be_searched_to_its_end_is_reported():
    a = jq.approximate(lambda x, y: np.cos(60 * x - 47 * y), SQUARE)
    with pytest.warns(UserWarning, match="not isolated"):
        found = a.minimum()
    assert found.value == pytest.approx(-1, abs=1e-6)


def test_the_global_maximum_beats_a_search_and_finds_a_needle():
    a = rough(depth=8)
    xs, ys = np.linspace(-1, 3, 400), np.linspace(10, 12, 400)
    i, j = np.unravel_index(np.argmax(a.on_grid(xs, ys)), (400, 400))
    local = minimize(lambda p: -a(*p), (xs[i], ys[j]), method="Nelder-Mead", bounds=BOX, tol=1e-10)
    assert a.maximum().value == pytest.approx(-local.fun, rel=1e-9)
    needle = build([1e-6], [[(0, 30, 2**28 - 3, 1)] * 2], BOX)
    assert_allclose((a + needle).maximum().point, (0, 10.5), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a: a.derivative(1), ValueError, "for each axis"),
        (lambda a: a.derivative(-1, 0.5), ValueError, "from 0 up"),
        (lambda a: a.integral((0, 1)), ValueError, "for each of the sides"),
        (lambda a: a.integral([(0, 4), (10, 11)]), ValueError, "within the domain"),
        (lambda a: a.integral((1, 0), axis=0), ValueError, "lower one first"),
        (lambda a: a.integral(axis=2), ValueError, "axis 2"),
        (lambda a: a.slice(x=0, y=11), ValueError, "leaves at least one"),
        (lambda a: a.slice(x=[0, 1]), ValueError, "one number"),
        (lambda a: a.roots(), ValueError, "one variable"),
        (lambda a: a.slice(y=11).roots(atol=-1), ValueError, "atol"),
        (lambda a: a.slice(y=99).roots(), ValueError, "finite"),
        (lambda a: (0 * a).slice(y=11).roots(), ValueError, "every point"),
        (lambda a: (1j * a).maximum(), ValueError, "one real output"),
        (lambda a: jax.jit(lambda a: a.minimum())(a), TypeError, "tracing"),
        (lambda a: jax.jit(lambda a: a * a)(a), TypeError, "tracing"),
        (lambda a: np.ones(25) * a, TypeError, "scalar"),
        (lambda a: a + rough(SQUARE), ValueError, "one domain"),
        (lambda a: a + spline(np.add, BOX), ValueError, "one frame"),
        (lambda a: a + rough(outputs=(2,)), ValueError, "one shape of outputs"),
    ],
)
def test_wrong_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(PRODUCT)
