"""Formulas of results agree with closed forms, within the error that they report."""

import math
import pickle
from functools import cache

import jax
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import jaxquark as jq
from experiments.benchmarks import calculus
from tests.support.battery import Case, largest_error, true_error
from tests.support.local_rule import local_error

TOL = 1e-6
X = np.linspace(0, 1, 1001)[1:-1]


def wave(x):
    return np.sin(10 * x)


def line(x):
    return x


def step(x):
    return np.where(x < 0.3, -1 - x, 2 + x)


def three(x):
    return np.stack([wave(x), np.sqrt(x), 1 + x], axis=-1)


@cache
def fit(f, domain=(0, 1), tol=TOL, **options):
    return jq.approximate(f, domain, tol=tol, **options)


def assert_honest(result, f, rough=((0,),), most=10 * TOL):
    """The true error is at most the reported one, which is small."""
    measure = {"max": largest_error, "local": local_error}.get(result.error_norm, true_error)
    assert measure(Case(f, rough), result) <= 1.05 * result.error <= most


@pytest.mark.parametrize(
    "g",
    [
        lambda a, b: a * b,
        lambda a, b: a / (b + 0.5),
        lambda a, b: 1 / (2 + a),
        lambda a, b: b**3,
        lambda a, b: (a + 2) ** -1.5,
        lambda a, b: (a + 2) ** b,
        lambda a, b: 2**a,
        lambda a, b: np.exp(a) - b * b,
        lambda a, b: scipy.special.erf(a),
    ],
)
def test_operators_and_ufuncs(g):
    def exact(x):
        return g(wave(x), np.sqrt(x))

    assert_honest(g(fit(wave, norm="L2"), fit(np.sqrt, norm="L2")), exact)
    assert_honest(g(fit(wave), fit(np.sqrt)), exact, most=50 * TOL)  # relative to where it cancels


def test_a_product_keeps_its_tolerance_from_the_product_of_the_parts():
    def f(x, y):
        return (x * x + y * y) ** 0.25

    def g(x, y):
        return np.cos(3 * x - y)

    a, b = jq.approximate(f, tol=1e-5, norm="L2"), jq.approximate(g, tol=1e-8, norm="L2")
    product, rough = a * b, ((0,), (0,))
    assert product.converged and product.error_norm == "L2"
    assert true_error(Case(lambda x, y: np.asarray(a(x, y) * b(x, y)), rough), product) <= 1e-5
    assert_honest(product, lambda x, y: f(x, y) * g(x, y), rough, 5e-5)


def test_a_chain_of_twenty_stays_within_its_error_and_near_a_direct_fit():
    assert len(calculus.STEPS) == 20
    _, _, error, reported, _, _, ratio = calculus.chain_row(("root", "wave"))
    assert error <= reported <= 10 * error and ratio <= 1.5


def test_the_least_accurate_part_sets_the_accuracy():
    loose = fit(wave, tol=1e-3) * fit(np.sqrt)
    assert_honest(loose, lambda x: wave(x) * np.sqrt(x), most=5e-3)
    assert loose.size < (fit(wave) * fit(np.sqrt)).size


def test_the_error_includes_what_a_formula_magnifies():
    steep = fit(wave, tol=1e-4, norm="L2") ** 30
    assert true_error(Case(lambda x: wave(x) ** 30, ((),)), steep) > 2e-4
    assert_honest(steep, lambda x: wave(x) ** 30, most=1e-2)


def test_layers_and_peaks_that_lie_between_the_parts_points():
    assert_honest(fit(line) ** 1000, lambda x: x**1000, ((1,),))
    square = jq.approximate(lambda x, y: (x - 0.31) ** 2 + (y - 0.67) ** 2)
    assert (np.e ** (-4e4 * square)).integral() == pytest.approx(np.pi / 4e4, 1e-5)


def test_the_largest_error_includes_a_singular_point_of_a_part():
    product = fit(np.sqrt, tol=1e-4, norm="L2") * fit(np.exp, norm="L2")
    assert 1e-3 < abs(product(0.0)) <= product.max_error


def test_a_given_tolerance_bounds_the_whole_error():
    loose = jq.compose(np.exp, fit(wave), tol=1e-3)
    assert loose.converged and loose.size < np.exp(fit(wave)).size
    assert_honest(loose, lambda x: np.exp(wave(x)), most=1.05e-3)
    with pytest.warns(jq.ConvergenceWarning, match="parts bring that much") as caught:
        tight = jq.compose(np.exp, fit(wave, tol=1e-3), tol=1e-8)
    assert not tight.converged and caught[0].filename == __file__
    assert_honest(tight, lambda x: np.exp(wave(x)), most=5e-3)


def test_an_outer_result_brings_its_own_error():
    inner = jq.compose(fit(wave, tol=1e-3, norm="L2"), fit(np.sqrt, norm="L2"))
    assert true_error(Case(lambda x: wave(np.sqrt(x)), ((0,),)), inner) > 1e-4
    assert_honest(inner, lambda x: wave(np.sqrt(x)), most=5e-3)
    on_a_line = jq.compose(
        jq.approximate(lambda x, y: x * np.exp(y), norm="L2"), fit(np.sqrt, norm="L2"), 0.5
    )
    assert_honest(on_a_line, lambda x: np.sqrt(x) * np.exp(0.5))


def test_kinks_become_breaks_at_the_roots():
    roots = np.pi / 10 * np.arange(1, 4)
    for result in abs(fit(wave)), jq.compose(lambda v: max(v, -v), fit(wave)):
        assert_allclose(result.breaks[0], roots, atol=TOL)
        assert_honest(result, lambda x: abs(wave(x)), (tuple(roots),))
        assert result.size < 50


def test_a_jump_that_moves_with_the_error_counts():
    signs = np.sign(fit(wave, norm="L2"))
    assert_honest(signs, lambda x: np.sign(wave(x)), (tuple(np.pi / 10 * np.arange(1, 4)),), 1e-2)


def test_the_breaks_of_parts_stay_and_a_jump_across_zero_is_no_pole():
    quotient = fit(wave) / fit(step)
    assert_allclose(quotient.breaks[0], [0.3])
    assert_honest(quotient, lambda x: wave(x) / step(x), ((0.3,),))


def test_a_part_may_leave_the_domain_of_g_by_its_error():
    square = fit(lambda x: np.sin(x - 0.4) ** 2, tol=1e-4, norm="L2") - 1e-6
    assert square(0.4) < 0
    assert_allclose((square**0.5)(X), abs(np.sin(X - 0.4)), atol=1e-2)


def test_complex_values():
    z = fit(lambda x: np.exp(5j * x))
    for result, exact in [
        (z * z, np.exp(10j * X)),
        (1 / z, np.exp(-5j * X)),
        (np.conj(z), np.exp(-5j * X)),
        (abs(z), 1),
        (np.real(z), np.cos(5 * X)),
        (z.imag, np.sin(5 * X)),
    ]:
        assert_allclose(result(X), exact, atol=2e-5)
    root = (fit(line) - 2 + 0j) ** 0.5
    assert root.error < TOL
    assert_allclose(root(X), 1j * np.sqrt(2 - X), atol=1e-5)


def test_several_outputs():
    v, exact = fit(three), three(X)
    assert_allclose((v * fit(np.exp))(X), exact * np.exp(X)[:, None], atol=1e-4)
    assert_allclose(jq.compose(np.linalg.norm, v)(X), np.linalg.norm(exact, axis=1), atol=1e-4)
    assert_allclose(jq.compose(lambda u: u[::-1], v)(X), exact[:, ::-1], atol=1e-4)


def test_the_relative_norm_keeps_its_digits_over_many_decades():
    side, x = jq.LogAxis(1e-3, 50), np.geomspace(1e-3, 50, 200)
    k, own = fit(scipy.special.k1, side, norm="relative"), fit(line, side, norm="relative")
    exact = scipy.special.k1(x)
    for result, values in (k * own, x * exact), (1 / k, 1 / exact), (k + k, 2 * exact):
        assert result.error_norm == "relative" and result.error < 10 * TOL
        assert_allclose(result(x), values, result.error)
    logarithm = np.log(k)  # it has a root
    assert logarithm.error_norm == "local"
    assert_allclose(logarithm(x), np.log(exact), atol=logarithm.max_error)


def test_infinite_and_periodic_axes():
    bell = fit(lambda x: np.exp(-x * x), (-np.inf, np.inf))
    square = bell * bell
    assert square.error_norm == "local"
    assert square.integral() == pytest.approx(math.sqrt(np.pi / 2), 1e-5)
    rectified = abs(fit(np.sin, jq.PeriodicAxis(0, 2 * np.pi)))
    assert_allclose(rectified.breaks[0], [0, np.pi], atol=1e-9)
    assert_allclose(rectified(40 * X), abs(np.sin(40 * X)), atol=1e-5)


def test_trains():
    def f(x, y, z):
        return 1 / (1 + x + y + z)

    def g(x, y, z):
        return np.sqrt(x) + np.cos(y + z)

    a, b = jq.approximate(f, tol=1e-4), jq.approximate(g, tol=1e-4)
    points = np.random.default_rng(0).random((3, 20_000))
    for result, exact in [
        (a * b, f(*points) * g(*points)),
        (jq.compose(np.arctan2, a, b + 2), np.arctan2(f(*points), g(*points) + 2)),
    ]:
        assert isinstance(result, jq.TensorTrain)
        error = np.linalg.norm(result(*points) - exact) / np.linalg.norm(exact)
        assert error <= result.error < 1e-3
    with pytest.raises(ValueError, match="divisor has a root"):
        a / (b - 1)


def test_a_train_and_an_approximant_of_two_variables_give_a_train():
    total = jq.approximate(np.add, low_rank=True) + jq.approximate(np.multiply)
    assert isinstance(total, jq.TensorTrain) and total(0.5, 0.25) == pytest.approx(0.875)


def test_slices_and_integrals_pass_their_errors_on():
    a = jq.approximate(lambda x, y: np.sqrt(x + y), tol=1e-3)
    assert_honest(a.slice(y=0.5) ** 2, lambda x: x + 0.5, most=2e-2)
    assert_honest(
        a.integral(axis=1) ** 2, lambda x: ((x + 1) ** 1.5 - x**1.5) ** 2 / 2.25, most=2e-2
    )


def test_in_32_bit_mode(single_precision):
    result = jq.approximate(wave) / (1 + jq.approximate(np.sqrt))
    assert result.coefficients.dtype == np.float32 and result.converged
    assert_honest(result, lambda x: wave(x) / (1 + np.sqrt(x)), most=1e-3)


def test_a_result_is_an_ordinary_approximant(tmp_path):
    product = fit(wave, outside="clamp") * fit(np.exp, outside="clamp")
    product.save(tmp_path / "product.npz")
    for copy in jq.load(tmp_path / "product.npz"), pickle.loads(pickle.dumps(product)):
        assert copy.error == product.error and copy(2.0) == product(1.0)
    parts = fit(wave), fit(np.exp)
    slope = jax.jit(jax.grad(lambda x: (parts[0] * parts[1])(x)))(0.5)
    assert slope == pytest.approx(np.exp(0.5) * (wave(0.5) + 10 * np.cos(5)), abs=1e-3)


def test_scales_and_zero():
    a, b = fit(wave), fit(np.sqrt)
    assert_honest(1e200 * ((1e-200 * a) * b), lambda x: wave(x) * np.sqrt(x))
    assert not ((a - a) * b).coefficients.any()


def test_a_pole_that_the_formula_makes_is_a_miss():
    with pytest.warns(jq.ConvergenceWarning, match="pole"):
        assert not np.tan(2 * fit(line)).converged


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a, x: x / (a - 0.5), ValueError, "divisor has a root"),
        (lambda a, x: (x - 0.3) ** -2, ValueError, r"near x = 0\.3,"),
        (lambda a, x: 1 / (x - 0.3) ** 2, ValueError, r"near x = 0\.3,"),
        (lambda a, x: np.reciprocal(x), ValueError, "divisor has a root"),
        (lambda a, x: a * fit(np.sin, (0, 2)), ValueError, "one domain"),
        (lambda a, x: a**0.5, ValueError, "is nan at x = "),
        (lambda a, x: jax.jit(lambda p: a**p)(2.0), TypeError, "cannot be traced"),
        (lambda a, x: a * np.sin, TypeError, "Make a callable an approximant"),
        (lambda a, x: a(x), TypeError, r"compose\(a, b\)"),
        (lambda a, x: jq.compose(a, x, x), ValueError, "as many parts"),
        (lambda a, x: jq.compose(2, a), TypeError, "must be callable"),
        (lambda a, x: jq.compose(np.exp, np.sin), TypeError, "use approximate"),
        (lambda a, x: jq.compose(np.exp, a, tol=-1), ValueError, "tol must be positive"),
    ],
)
def test_wrong_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(fit(wave), fit(line))


def test_a_divisor_of_wide_range_and_a_result_that_is_constant():
    assert_allclose((1 / fit(np.exp, (0, 100)))(100 * X), np.exp(-100 * X), 1e-5)
    one = fit(np.sin) ** 2 + fit(np.cos) ** 2
    assert np.sqrt(one).error < 10 * TOL
