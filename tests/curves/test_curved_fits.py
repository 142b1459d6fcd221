"""Curves that are found or named, and domains between limits, against closed forms."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import j1

import jaxquark as jq
from tests.support.battery_curves import (
    CURVED,
    UNIT,
    CurvedCase,
    circle,
    diagonal,
    local_error,
    slope_error,
)
from tests.trials.random_curves import random_case

TRIANGLE = CURVED["triangle"]


@cache
def fit(name, **options):
    with np.errstate(all="ignore"):
        return jq.approximate(CURVED[name].f, CURVED[name].domain, **options)


@pytest.mark.parametrize("name", CURVED)
def test_values_and_slopes_are_right_beside_the_curves(name):
    a = fit(name)
    assert a.converged and a.size < 30_000 and len(a.curves) <= 2
    assert local_error(CURVED[name], a) < 1e-6 and slope_error(CURVED[name], a) < 1e-3


@pytest.mark.parametrize("seed", [0, 41, 95])
def test_random_curves(seed):
    """The second has a vague curve beside a sharp one, and the third an arc that loops."""
    case, tol = random_case(seed)
    assert local_error(case, jq.approximate(case.f, tol=tol)) < tol


@pytest.mark.filterwarnings("ignore::jaxquark.ConvergenceWarning")
def test_growth_ends_when_a_leaf_is_in_conflict_along_both_axes():
    case, tol = random_case(173)
    a = jq.approximate(case.f, tol=tol)
    assert local_error(case, a) < max(tol, 2 * a.error) < 0.01


def test_corners_and_junctions():
    def level(x, y):
        return (abs(x - 0.5) + abs(y - 0.45) - 0.3) / 1.5

    case = CurvedCase(
        lambda x, y: np.exp(x) + y * (level(x, y) < 0) + abs(x - y), [level, diagonal]
    )
    assert local_error(case, jq.approximate(case.f)) < 1e-6


def test_a_wide_band_of_nan():
    """It runs into two corners. Errors count from a band's width beyond it."""

    def level(x, y):
        return x - y - np.clip(x - y, -1.2e-4, 1.2e-4)

    case = CurvedCase(lambda x, y: np.where(abs(x - y) < 4e-5, np.nan, x + (x > y)), [level])
    assert local_error(case, jq.approximate(case.f)) < 1e-6


def test_in_32_bit_mode(single_precision):
    case = CURVED["inclusion"]
    assert local_error(case, a := jq.approximate(case.f)) < 1e-4 and a(0.5, 0.5).dtype == "float32"


def test_logarithmic_axes_and_several_complex_outputs():
    def f(x, y):
        return np.stack([np.minimum(x * y, 1), np.exp(1j * abs(np.log(x * y)))], axis=-1)

    a, (x, y) = jq.approximate(f, [jq.LogAxis(0.01, 100)] * 2), np.geomspace([0.02, 9], 90, 50).T
    assert_allclose(a(x, y), f(x, y), 3e-6)


def test_the_curve_that_is_found():
    (curve,) = fit("inclusion").curves
    assert_allclose(circle(*curve.T), 0, atol=1e-11)
    assert_allclose(np.hypot(*np.diff(curve.T)).sum(), 0.6 * np.pi, 1e-5)


def test_a_named_curve_saves_the_search():
    a = fit("kernel", breaks=((), (lambda x: x,)))
    assert local_error(CURVED["kernel"], a) < 1e-6 and a.samples < fit("kernel").samples / 4


def test_no_curve_is_looked_for_without_breaks():
    with pytest.warns(jq.ConvergenceWarning):
        assert not jq.approximate(CURVED["kink"].f, breaks=False, max_samples=100_000).curves


@pytest.mark.parametrize(
    ("name", "exact", "rtol"),
    [
        ("kink", 1 / 3, 1e-10),
        ("pole", -3 / 2, 3e-6),
        ("inclusion", 0.09 * np.pi * (1 + 0.5 * 0.45), 1e-7),
        ("triangle", (np.e - 1) / 2 - (np.e - np.exp(-2)) / 6, 1e-7),
        ("disc", 2 * np.pi * j1(5**0.5) / 5**0.5, 1e-7),
    ],
)
def test_integrals(name, exact, rtol):
    assert_allclose(fit(name).integral(), exact, rtol)


def test_an_integral_that_diverges_along_a_curve_is_refused():
    with np.errstate(all="ignore"), pytest.raises(ValueError, match="diverges"):
        jq.approximate(lambda x, y: 1 / abs(x - y), tol=1e-3).integral()


def test_partial_integrals_slices_and_means():
    x = np.linspace(0.01, 0.99, 9)
    assert_allclose(fit("kernel").integral(axis=1)(x), 2 - np.exp(-x) - np.exp(x - 1), 2e-6)
    assert_allclose(fit("kernel").slice(y=0.3)(x), np.exp(-abs(x - 0.3)), 2e-6)
    assert_allclose(fit("disc").slice(x=0.6).domain, [(-0.8, 0.8)], 1e-9)
    assert_allclose(fit("disc").mean(), 2 * j1(5**0.5) / 5**0.5, 1e-6)


def test_extrema_and_contours_stay_within_the_limits():
    assert_allclose(fit("triangle").minimum().value, np.exp(-2), 2e-6)
    (line,) = fit("triangle").contours(1)
    assert_allclose(line[:, 0], 2 * line[:, 1], atol=1e-5)
    assert 0.99 < line.sum(axis=1).max() < 1 + 1e-9


def test_a_jump_is_no_contour():
    case, pieces = CURVED["crossing"], fit("crossing").contours(0.9)
    assert_allclose(case.f(*np.concatenate(pieces).T), 0.9, 2e-6)


def test_derivatives_under_transformations():
    """The second point lies where the two limits meet."""
    points = jnp.array([[0.1, 0.2], [0.99, 0], [0.9, 0.9]])
    found = jax.jit(jax.vmap(jax.hessian(lambda p: fit("disc")(*p))))(points)
    exact = -np.multiply.outer(np.cos(points[:2] @ np.array([1, 2])), [[1, 2], [2, 4]])
    assert_allclose(found[:2], exact, 3e-3)
    assert np.isnan(found[2]).all()


def test_what_lies_beyond_the_limits():
    assert np.isnan(fit("triangle")(0.5, 0.51))
    assert_allclose(fit("triangle")(0.3, 0.7), np.exp(-1.1), 2e-6)
    assert_allclose(fit("triangle", outside="clamp")(0.5, 0.9), np.exp(-0.5), 2e-6)
    assert_allclose(fit("triangle", outside="extrapolate")(0.5, 0.6), 0.8 * np.exp(-0.5), 1e-4)


def test_f_is_called_only_within_the_limits():
    def f(x, y):
        assert np.all((y > x * x) & (y < np.sqrt(x)) | np.isclose(x * x, np.sqrt(x), 1e-12, 1e-12))
        return np.ones_like(x)

    assert_allclose(jq.approximate(f, [(0, 1), (np.square, np.sqrt)]).integral(), 1 / 3, 1e-7)


def test_formulas_find_their_kinks():
    def f(x, y):
        return np.sin(3 * x) + y

    a, (x, y) = jq.approximate(f, [(-1, 1)] * 2), np.random.default_rng(0).uniform(-1, 1, (2, 5000))
    for formula in abs, lambda v: np.maximum(v, 0.2):
        assert (b := formula(a)).converged and b.size < 5000
        assert_allclose(b(x, y), formula(f(x, y)), atol=3e-6)


def test_sums_of_results_with_other_curves():
    x, y = np.random.default_rng(0).random((2, 2000))
    exact = CURVED["kink"].f(x, y) + CURVED["inclusion"].f(x, y)
    assert_allclose((fit("kink") + fit("inclusion"))(x, y), exact, atol=3e-6)


def test_limits_survive_tables_and_files(tmp_path):
    x, y = np.random.default_rng(0).random((2, 200))
    for a in fit("triangle"), fit("triangle").tabulate():
        a.save(tmp_path / "a.npz")
        assert_allclose(jq.load(tmp_path / "a.npz")(x, y), TRIANGLE.f(x, y), 3e-6)


def test_pictures_draw_the_curves():
    assert len(jq.plot.function(fit("inclusion")).lines) == 1
    assert jq.plot.error(fit("triangle"), TRIANGLE.f).collections[0].get_array().max() < 3e-6
    pyplot.close("all")


def test_what_is_too_tangled_warns_and_is_right_elsewhere():
    def f(x, y):
        return np.exp(x) + ((r := np.hypot(x - 0.2, y - 0.3)) < 0.1) * (np.sin(1 / r) > 0)

    with pytest.warns(jq.ConvergenceWarning, match=r"The place is \(0.[12]"):
        a = jq.approximate(f)
    x, y = np.random.default_rng(0).uniform(0.5, 1, (2, 1000))
    assert a.error > 0.1
    assert_allclose(a(x, y), f(x, y), 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"domain": [(0, np.sin), (0, 1)]}, "only for y"),
        ({"domain": [(0, 2), (0, lambda x: 1 - x)]}, "in order"),
        ({"domain": [(0, np.inf), (0, np.exp)]}, "finite side"),
        ({"domain": TRIANGLE.domain, "norm": "L2"}, "pointwise norm"),
        ({"domain": UNIT, "breaks": [[np.sin], []]}, "only for y"),
    ],
)
def test_curves_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jq.approximate(np.add, **options)


def test_other_verbs_refuse_limits():
    with pytest.raises((ValueError, TypeError), match="approximate"):
        jq.adapt(jnp.add, TRIANGLE.domain)


def test_parts_with_other_limits_are_refused():
    with pytest.raises(ValueError, match="same limits"):
        fit("triangle") * jq.approximate(np.add, [(0, 1), (0, lambda x: x)])
