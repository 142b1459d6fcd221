import numpy as np
import pytest

import jaxquark as jq
from tests.support.battery import BATTERY, graded_rule, true_error


def legendre_error(case, terms):
    """The least relative error of any so many Legendre polynomials, or products of two."""
    (x, w), degrees = graded_rule((0,), 61), np.arange(30)
    analysis = np.polynomial.legendre.legvander(2 * x - 1, 29).T * np.sqrt(2 * degrees + 1)[:, None]
    series = case.f(*np.meshgrid(*[x] * len(case.rough), indexing="ij"))
    total = series**2
    for _ in case.rough:
        series, total = analysis * w @ series.T, total @ w
    return np.sqrt(1 - np.sort(series**2, axis=None)[-terms:].sum() / total)


@pytest.fixture(scope="module", params=["corner", "root"])
def built(request):
    case = BATTERY[request.param]
    return case, jq.approximate(case.f, tol=1e-7, norm="L2")


@pytest.mark.parametrize("refit", [True, False])
def test_a_looser_tolerance_needs_fewer_terms(built, refit):
    case, a = built
    b = a.truncate(tol=1e-3, refit=refit)
    assert b.converged and b.samples == a.samples
    assert b.error == pytest.approx(true_error(case, b), 0.05)
    assert 1e-4 < b.error <= 1e-3
    assert b.size < (1.5 * jq.approximate(case.f, tol=1e-3, norm="L2").size if refit else a.size)


def test_a_number_of_terms(built):
    case, a = built
    b = a.truncate(max_terms=10)
    assert 7 <= b.size <= 10 and b.converged is None
    assert b.error == pytest.approx(true_error(case, b), 0.05)
    assert b.error < 1.2 * legendre_error(case, b.size)
    assert a.truncate(max_terms=10**6).size == a.size


def test_what_cannot_be_met_is_reported(built):
    _, a = built
    with pytest.warns(jq.ConvergenceWarning, match="Raise max_terms"):
        assert not a.truncate(tol=1e-5, max_terms=5).converged
    with pytest.warns(jq.ConvergenceWarning, match="Build it anew"):
        assert a.truncate(tol=1e-9).size == a.size
    with pytest.raises(ValueError, match="needs tol, max_terms or both"):
        a.truncate()


def test_complex_outputs_of_any_scale_on_a_box():
    def f(x, y):
        return 1e200 * np.stack([np.exp(1j * x * y), np.sqrt(x - 1) + 0j], axis=-1)

    a = jq.approximate(f, [(1, 3), (0, 2)], outside="clamp")
    b = a.truncate(tol=1e-3)
    assert b.size < a.size / 2
    np.testing.assert_allclose(b(2.0, 5.0) / 1e200, f(2.0, 2.0) / 1e200, atol=1e-2)


def test_a_sum_and_zero():
    a = jq.approximate(np.sqrt, norm="L2")
    total = (a + jq.approximate(lambda x: 1 - np.sqrt(x), norm="L2")).truncate(tol=1e-4)
    assert (total.size, float(total(0.3))) == (1, pytest.approx(1, 1e-4))
    assert (0 * a).truncate(tol=1e-3)(0.3) == 0
