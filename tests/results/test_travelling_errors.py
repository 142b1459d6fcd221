"""Errors pass through exact operations, files and pickles, or are said to be unknown."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq

X = np.linspace(0, 1, 1001)


def wave(x):
    return np.exp(np.sin(5 * x))


def rebuilt(a):
    return jax.jit(lambda a: a)(a)


def pickled(a):
    return pickle.loads(pickle.dumps(a))


def test_touching_roots_survive_arithmetic_and_transformations(default_tol):
    for norm in ("local", "L2"):
        found = pickled(jq.approximate(np.sin, (0, 10), norm=norm) - 1).roots()
        assert_allclose(found, [np.pi / 2, 5 * np.pi / 2], atol=3 * default_tol**0.5)
    assert_allclose((jq.approximate(np.exp) - 1).roots(), [0], atol=default_tol)
    a = jq.approximate(lambda x: np.sin(np.pi * x) ** 2, (0, 3))
    for same in (-a, rebuilt(-a)):
        assert_allclose(same.roots(), [0, 1, 2, 3], atol=default_tol**0.5)


@pytest.mark.parametrize("norm", ["local", "max", "relative", "L2"])
def test_no_later_result_claims_less_than_its_true_error(norm, default_tol, tmp_path):
    a = jq.approximate(wave, tol=1e-2, norm=norm)
    plane = jq.approximate(lambda x, y: wave(x) * (1 + y), tol=1e-2, norm=norm)
    parts = [(2 * a, 2, 0), (a + 1, 1, 1), (plane.slice(y=0.5), 1.5, 0), (a.tabulate(), 1, 0)]
    for part, factor, shift in parts:
        part.save(tmp_path / "part.npz")
        truth = factor * wave(X) + shift
        for b in (part, pickled(part), jq.load(tmp_path / "part.npz")):
            for later, exact in ((b, truth), (b * b, truth**2)):
                true = np.linalg.norm(later(X) - exact) / np.linalg.norm(exact)
                assert 0.9 * true <= later.error < 0.5


def test_an_error_that_is_lost_stays_unknown(default_tol):
    a = jq.approximate(wave, tol=1e-2)
    for lost in (rebuilt(a), a.project(jax.numpy.exp), pickled(rebuilt(a) + a)):
        formulas = (
            lost * a,
            np.exp(lost * lost),
            jq.compose(lost, a / 4),
            (lost + 2).antiderivative(),
        )
        for later in (*formulas, lost.truncate(0.1), lost.tabulate(), (lost * a).truncate(0.1)):
            assert later.error is None and later.max_error is None
    assert_allclose((rebuilt(a) * a)(X), wave(X) ** 2, rtol=3e-2)


@pytest.mark.parametrize("norm", ["local", "L2"])
def test_truncation_after_a_cancellation_includes_what_it_inherits(norm, default_tol):
    a = jq.approximate(lambda x: 300 + 0.1 * np.sin(20 * x), norm=norm)
    small, truth = (a - 300).truncate(1e-3), 0.1 * np.sin(20 * X)
    assert np.linalg.norm(small(X) - truth) / np.linalg.norm(truth) <= small.error


def test_truncation_in_another_norm_includes_the_error_of_the_fit():
    a = jq.approximate(np.sqrt, tol=1e-3, norm="L2")
    assert a.truncate(1e-5, norm="max").error >= abs(a(X) - np.sqrt(X)).max()
    assert a.truncate(1e-2, norm="H1").error is None
