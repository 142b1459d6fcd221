"""The maximum and the relative norm, against closed forms and SciPy on graded points."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxquark as jq
from experiments.benchmarks import pointwise
from tests.support.battery import BATTERY, largest_error

X = np.linspace(0, 1, 5001)


@pytest.fixture(scope="module")
def bessel():
    f, domain, tol = pointwise.SPECIAL["K_ν(x)"]
    return jq.approximate(f, domain, tol=tol, norm="relative")


@pytest.fixture(scope="module")
def growth():
    return jq.approximate(lambda x: -np.exp(x * x), (0, 5), tol=1e-10, norm="relative")


@pytest.mark.parametrize("name", ["root", "cusp", "edge_y", "lshape", "layers", "voigt"])
def test_the_battery_in_the_maximum_norm(name):
    a = jq.approximate(BATTERY[name].f, norm="max", tol=1e-6)
    true = largest_error(BATTERY[name], a)
    assert a.converged and a.error_norm == "max" and a.error / 1.5 < true < 1.1 * a.error <= 1.1e-6


@pytest.mark.parametrize("norm", ["max", "relative"])
@pytest.mark.parametrize("seed", [0, 3, 4, 8, 10, 11])
def test_random_functions(seed, norm):
    case, tol, atol = pointwise.random_problem(seed, norm)
    a = jq.approximate(case.f, case.domain, tol=tol, atol=atol, norm=norm)
    assert a.converged and pointwise.true_share(case, a, norm, tol, atol) <= 1


def test_an_end_that_outruns_the_finest_level_spoils_nothing_else():
    with pytest.warns(jq.ConvergenceWarning, match="max_level.*x = 1"):
        a = jq.approximate(lambda x: (1 - x) ** 0.1, norm="max", tol=1e-4)
    assert a.error / 1.5 < abs(a(1)) < 1.5 * a.error
    assert abs(a(X[:-1]) - (1 - X[:-1]) ** 0.1).max() < 1e-4


def test_several_complex_outputs_with_atol():
    def f(x):
        return np.stack([np.exp(9j * x), 100 * np.sqrt(x) + 0j], axis=-1)

    a = jq.approximate(f, norm="max", tol=0, atol=1e-3)
    assert a.max_error / 1.5 < np.linalg.norm(a(X) - f(X), axis=-1).max() <= 1e-3


def test_a_budget_of_terms_gives_a_true_error():
    with pytest.warns(jq.ConvergenceWarning, match="max_terms=12"):
        a = jq.approximate(np.sqrt, norm="max", max_terms=12)
    true = largest_error(BATTERY["root"]._replace(f=np.sqrt), a)
    assert a.size <= 12 and a.error / 2 < true < a.error < 0.02


def test_truncation_holds_in_the_maximum_norm():
    a = jq.approximate(np.sqrt, norm="max", tol=1e-7)
    b, x = a.truncate(1e-3), np.r_[0, np.geomspace(1e-20, 1, 5000)]
    assert b.converged and b.error_norm == "max" and b.size < a.size / 2
    assert abs(b(x) - np.sqrt(x)).max() <= 1.01 * b.error <= 1.01e-3
    assert abs((2 * a).truncate(1e-3, norm="max")(x) - 2 * a(x)).max() <= 2e-3


def test_the_bessel_function_over_forty_decades(bessel):
    assert bessel.converged and bessel.size <= 1500
    assert pointwise.largest_relative_error(scipy.special.kv, bessel, 20_000) <= 1e-8
    np.testing.assert_allclose(bessel(1, 1), 0.6019072302, rtol=1e-8)
    for order in 1, 2:
        exact = scipy.special.kvp(2, 30, order)
        np.testing.assert_allclose(bessel.derivative(0, order)(2, 30), exact, rtol=1e-4)
    by_autodiff = jax.jit(jax.grad(jax.grad(bessel, 1), 0))(2.0, 30.0)
    np.testing.assert_allclose(bessel.derivative(1, 1)(2, 30), by_autodiff, rtol=1e-9)
    np.testing.assert_allclose(bessel.minimum().value, scipy.special.k0(50), rtol=1e-8)
    exact = scipy.special.k0(10) - scipy.special.k0(20)
    np.testing.assert_allclose(bessel.slice(x=1).integral((10, 20)), exact, rtol=1e-8)
    np.testing.assert_allclose(bessel.integral((10, 20), axis=1)(1), exact, rtol=1e-8)


def test_erfc_down_to_the_176th_decade():
    a = jq.approximate(scipy.special.erfc, (0, 20), tol=1e-10, norm="relative")
    assert pointwise.largest_relative_error(scipy.special.erfc, a, 20_000) <= 1e-10
    b = a.truncate(1e-4)
    assert b.size < a.size and pointwise.largest_relative_error(scipy.special.erfc, b, 999) <= 1e-4


def test_calculus_speaks_of_the_values_and_not_of_their_logarithm(growth):
    assert growth.size <= 3 and not len(growth.roots())
    np.testing.assert_allclose(growth.maximum().value, -1)
    np.testing.assert_allclose((np.e**4 + growth).roots(), [2])
    np.testing.assert_allclose((1 - growth / 2)(1), 1 + np.e / 2)
    np.testing.assert_allclose(growth.integral(), -np.exp(25) * scipy.special.dawsn(5))
    mean_square = np.exp(50) * scipy.special.dawsn(50**0.5) / 50**0.5
    np.testing.assert_allclose(growth.norm() ** 2, mean_square)
    np.testing.assert_allclose(growth.project(lambda x: -jnp.exp(3 * x))(4), -np.exp(12))
    with pytest.raises(TypeError, match="stored logarithm"):
        jax.jit(lambda a: a * a(1.0))(growth)


def test_files_pickles_and_exports_keep_the_link_and_the_norm(growth, tmp_path):
    growth.save(tmp_path / "a")
    exported = jax.export.export(jax.jit(lambda a: a(3.0)))(growth).serialize()
    for again in jq.load(tmp_path / "a"), pickle.loads(pickle.dumps(growth)):
        assert again(3) == growth(3) and again.error == growth.error
        assert again.tabulate().coefficients.shape == growth.tabulate().coefficients.shape
        assert again.truncate(0.1).error_norm == "relative"
        np.testing.assert_allclose(jax.export.deserialize(exported).call(again), -np.exp(9))


def test_each_output_has_its_own_sign_and_size():
    def f(x):
        return np.stack([1e30 * np.exp(40 * x), -1e-30 / (1e-3 + x)], axis=-1)

    a = jq.approximate(f, norm="relative")
    np.testing.assert_allclose(a(X), f(X), rtol=1e-6)
    with pytest.raises(ValueError, match="own sign"):
        jax.tree.map(lambda c: c[:, 0], a)(0.5)


@pytest.mark.parametrize(
    "f, side, atol",
    [
        (np.sin, (1, 5), 1e-10),
        (lambda x: (x - 1) * np.exp(x), (0, 100), 1e-9),
        (scipy.special.erfc, (0, 30), 1e-200),
        (lambda x: x * x, (0, 1), 1e-15),
        (lambda x: np.exp(1j * x) / (0.01 + x), (0, 20), 0),
    ],
)
def test_roots_underflow_and_complex_values(f, side, atol):
    a = jq.approximate(f, side, norm="relative", atol=atol)
    x = np.r_[np.linspace(*side, 20_001), np.pi, 1, side[0] + np.geomspace(1e-12, 1, 500)].clip(
        *side
    )
    assert a.converged and np.all(abs(a(x) - f(x)) <= np.maximum(1e-6 * abs(f(x)), atol))


@pytest.mark.parametrize(
    "f, place",
    [
        (lambda x: np.cos(3 * x), "x = 0.523599"),
        (lambda x: np.maximum(x - 0.25, 0), "x = 0.25"),
        (lambda x, y: x - 0.125 + 0 * y, r"\(0.125, "),
    ],
)
def test_a_root_without_atol_is_named(f, place):
    with pytest.warns(jq.ConvergenceWarning, match=f"atol.*{place}"):
        a = jq.approximate(f, norm="relative")
    point = (0.9,) * len(a.domain)
    assert not a.converged and a.error >= 1 and abs(a(*point) / f(*point) - 1) < 1e-5


def test_an_atol_that_rounding_cannot_meet_at_a_root_is_named():
    with pytest.warns(jq.ConvergenceWarning, match="larger one.*x = 3.14159"):
        jq.approximate(np.sin, (1, 5), norm="relative", atol=1e-30)


def test_the_relative_norm_in_single_precision(single_precision):
    a = jq.approximate(lambda x: np.exp(-x * x), (0, 7), norm="relative")
    with jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(jax.jit(a)(jnp.float32(6)), np.exp(-36), rtol=1e-4)
        np.testing.assert_allclose(a.integral(), np.sqrt(np.pi) / 2, rtol=1e-4)
    with pytest.raises(ValueError, match="32-bit numbers cannot hold. Pass atol"):
        jq.approximate(lambda x: np.exp(-x * x), (0, 20), norm="relative")


def test_truncation_after_a_shift_is_relative_to_the_shifted_values():
    a = jq.approximate(lambda x: 2 + np.sin(9 * x), norm="relative", tol=1e-9)
    np.testing.assert_allclose((a - 0.999).truncate(1e-3)(X), 1.001 + np.sin(9 * X), rtol=1e-3)
    with pytest.raises(ValueError, match="has a root"):
        (a - 2).truncate(1e-3)


@pytest.mark.parametrize("norm", ["max", "relative"])
def test_zero_is_exact(norm):
    with pytest.warns(jq.ConvergenceWarning, match="f is zero at all"):
        a = jq.approximate(lambda x: 0 * x, norm=norm)
    assert a.converged and a(0.5) == 0


def test_a_narrow_peak_is_not_taken_for_an_offset():
    a = jq.approximate(lambda x: np.exp(-((x - 100) ** 2)), (-np.inf, np.inf))
    assert abs(a(100) - 1) < 1e-6


def test_a_jump_along_a_curve_gives_a_fit_that_resembles_it():
    with pytest.warns(jq.ConvergenceWarning, match="along a curve"):
        a = jq.approximate(lambda x, y: x * x + y * y < 0.5, norm="max", max_samples=100_000)
    assert a.error > 0.4 and abs(a.integral() - np.pi / 8) < 0.01
