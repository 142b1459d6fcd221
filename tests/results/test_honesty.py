"""What a fit in the mean square says about the things that it cannot resolve."""

import numpy as np
import pytest

import jaxquark as jq


def test_an_offset_hides_no_variation():
    def f(x):
        return 1e9 + np.sin(5 * x)

    assert abs(jq.approximate(f, atol=1e-3)(0.3) - f(0.3)) < 1e-3
    assert abs(jq.approximate(f, tol=0, atol=1e-3, norm="L2")(0.3) - f(0.3)) < 5e-3


def test_an_extremum_below_the_error():
    with pytest.warns(UserWarning, match="smaller than the fit's error"):
        jq.approximate(np.exp, (0, 20), norm="L2").minimum()
    a = jq.approximate(np.exp, (0, 20))
    assert abs(a.minimum().value - 1) < 1e-6 and not len(a.roots())


def test_a_decaying_tail_has_no_roots():
    a = jq.approximate(lambda x: (x - 1) * np.exp(-x * x), (-10, 10), norm="L2")
    with pytest.warns(UserWarning, match="cannot be told from zero"):
        np.testing.assert_allclose(a.roots(), [1], atol=1e-5)


@pytest.mark.parametrize(
    "f, worst",
    [
        (lambda x: x**0.1 - 0.05, (0,)),
        (lambda x: (1 - x) ** 0.1, (1,)),
        (lambda x: abs(x - 1 / 3) ** 0.5, (1 / 3,)),
        (lambda x, y: np.hypot(x, 1 - y) ** 0.5, (0, 1)),
        (lambda x, y: np.hypot(x - 0.4, y - 0.55), (0.4, 0.55)),
    ],
)
def test_the_largest_error_includes_ends_and_tips(f, worst):
    a = jq.approximate(f, tol=1e-5, norm="L2")
    assert a.max_error / 1.5 < abs(a(*worst) - f(*worst)) < 1.1 * a.max_error


@pytest.mark.parametrize("sampling", ["thorough", "frugal"])
def test_a_root_that_hides_in_the_error_gets_a_warning(sampling):
    with pytest.warns(UserWarning, match="Near 0 .*roots may be missing"):
        jq.approximate(lambda x: x**0.1 - 0.05, sampling=sampling, norm="L2").roots()


def test_a_fast_wave_takes_about_a_term_for_each_radian_of_half_the_interval():
    a, x = jq.approximate(lambda x: np.cos(4400 * x), tol=1e-4, norm="L2"), np.linspace(0, 1, 999)
    assert a.converged and 2100 < a.size < 2300 and np.std(a(x) - np.cos(4400 * x)) < 1e-3
