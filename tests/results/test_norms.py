"""A result records the norm of its error, and `truncate` and `tabulate` keep to one norm."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquark as jq
from jaxquark.tabulation import term_tables
from tests.support.energy import energy_error, graded_rule

DOMAIN = [(0, 2), (0, 0.5)]
FILES = Path(__file__).with_name("files")


def f(x, y):
    return (x + y) ** 0.8 + jnp.sin(3 * x * y)


def distance(g, h, slopes):
    """Relative, in L2 or in H1 on the domain, by autodiff and an independent rule."""
    t, w = graded_rule((0,), 4)
    x, y = (grid.ravel() for grid in np.meshgrid(2 * t, t / 2, indexing="ij"))

    def jet(function):
        value, gradient = jax.jit(jax.vmap(jax.value_and_grad(function, (0, 1))))(x, y)
        return np.array([value, *(gradient if slopes else ())])

    ours, truth, weights = jet(g), jet(h), np.outer(w, w).ravel()
    return np.sqrt(np.sum((ours - truth) ** 2 @ weights) / np.sum(truth**2 @ weights))


@pytest.fixture(scope="module")
def a():
    return jq.approximate(f, DOMAIN, tol=1e-4, norm="H1")


def test_each_verb_records_its_norm(a):
    x = np.linspace(0, 1, 50)
    batch = jq.approximate_batch(lambda p, x: p * x, [1.0, 2.0], (0, 1))
    results = [a, jq.approximate(np.exp), jq.fit_grid(x, np.exp(x)), batch[0], jq.solve(1, (0, 1))]
    assert [result.error_norm for result in results] == ["H1", "local", "L2", "local", "energy"]
    assert (2 * a).error_norm == (a + 1).error_norm == "H1"


@pytest.mark.parametrize("tol", [2.5e-4, 1e-2])
def test_truncation_stays_in_h1(a, tol):
    b = a.truncate(tol=tol)
    assert b.converged and b.error_norm == "H1" and b.size < a.size
    assert distance(b, f, slopes=True) == pytest.approx(b.error, rel=0.1)
    assert distance(b, f, slopes=True) < tol


def test_truncation_by_the_tree_stays_in_h1(a):
    b = a.truncate(tol=1e-2, refit=False)
    assert b.size < a.size and distance(b, f, slopes=True) == pytest.approx(b.error, rel=0.1)


def test_an_error_in_another_norm_counts_in_the_result_and_not_in_tol(a):
    b = a.truncate(tol=1e-5, norm="L2")
    assert b.converged and b.error_norm == "L2" and b.size < a.size
    assert distance(b, a, slopes=False) < 1e-5 and distance(b, f, slopes=False) < b.error < 1e-3
    with pytest.raises(ValueError, match="norm must be one of"):
        a.truncate(tol=1e-2, norm="H2")


@pytest.mark.parametrize("boundary", [0, 1])
def test_truncation_of_a_solution_keeps_energy_and_boundary(boundary):
    def exact(x):
        return boundary + 1 - jnp.cosh(30 * (x - 0.5)) / np.cosh(15)

    u = jq.solve(1 + boundary, (0, 1), diffusion=1 / 900, reaction=1, boundary=boundary, tol=1e-8)
    v = u.truncate(tol=1e-3)
    assert v.converged and v.error_norm == "energy" and v.size < u.size
    assert energy_error(v, exact, (0, 1), 1 / 900, 1) == pytest.approx(v.error, rel=0.1)
    np.testing.assert_allclose(v(np.r_[0.0, 1]), boundary, atol=2e-4 * boundary + 1e-14)


@pytest.mark.parametrize(("pieces", "factor"), [(0, 10), (np.inf, 5)], ids=["mesh", "tree"])
def test_a_table_keeps_its_tolerance_in_the_norm_that_it_names(a, monkeypatch, pieces, factor):
    monkeypatch.setattr(term_tables, "MANY_PIECES", pieces)
    assert 2e-6 < distance(a.tabulate(), a, slopes=True) < 1e-5
    table = a.tabulate(1e-5, norm="L2")
    assert distance(table, a, slopes=False) < 1e-5 < distance(table, a, slopes=True) / factor


@pytest.mark.parametrize(
    "build",
    [
        lambda: jq.solve(0, (0, 1), boundary=2),
        lambda: jq.solve(1, (0, 1e-3), boundary=300),
        lambda: jq.solve(1, (0, 1), boundary=300, tol=1e-10),
        lambda: jq.approximate(jnp.exp, norm="H1", tol=1e-12),
    ],
)
def test_slopes_at_their_rounding_errors_do_not_keep_a_table_from_ending(build):
    u = build()
    x = np.linspace(*u.domain[0], 11)
    np.testing.assert_allclose(u.tabulate()(x), u(x), rtol=1e-11)
    np.testing.assert_allclose(u.tabulate(1e-3)(x), u(x), rtol=1e-3)


def test_a_truncation_that_loses_the_boundary_values_says_so():
    with pytest.warns(jq.ConvergenceWarning, match="max_terms"):
        v = jq.solve(1, (0, 1), boundary=1e-3).truncate(1e-4, max_terms=1)
    assert not v.converged and v.error > 1e-3


def test_the_norm_survives_files_and_pickles(a, tmp_path):
    u = jq.solve(1, (0, 3), diffusion=0.01, reaction=2)
    for result in (a, u):
        result.save(tmp_path / "result.npz")
        error = result.truncate(tol=1e-2).error
        for copy in (jq.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
            assert copy.error_norm == result.error_norm
            assert copy.truncate(tol=1e-2).error == pytest.approx(error)


def test_a_file_that_names_no_norm_opens_whole():
    a = jq.load(FILES / "version_1_h1.npz")
    assert a.error_norm is None and a.converged and 5e-4 < a.error < 1e-3
    assert a(0.5) == pytest.approx(0.5**0.75, 1e-3)
