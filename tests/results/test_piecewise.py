"""Calls, calculus and files of a `Piecewise`, on a function that it holds exactly."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose, assert_array_equal

import jaxquark as jq
from jaxquark.results import piecewise
from tests.results.test_files import FIXTURES, rewrite

BOX = [(-1, 3), (10, 12)]
X, Y = np.random.default_rng(0).uniform(*np.transpose(BOX), (200, 2)).T


def f(x, y):
    """Polynomials that meet on dyadic lines."""
    return x**2 * y + abs(x) * abs(y - 11) + jnp.where(x < 2, 0, (x - 2) ** 11)


@pytest.fixture(scope="module")
def c():
    return jq.load(FIXTURES / "version_2_piecewise.npz")


def test_a_new_build_is_the_stored_file(c, tmp_path):
    new = jq.adapt(f, BOX, tol=1e-12, norm="L2", max_cells=16)
    assert new.converged and (new.num_cells, new.size) == (c.num_cells, c.size)
    new.save(tmp_path / "c.npz")
    for copied in jq.load(tmp_path / "c.npz"), pickle.loads(pickle.dumps(new)), copy.deepcopy(new):
        assert jax.tree.structure(copied) == jax.tree.structure(new)
        assert_array_equal(copied(X, Y), new(X, Y))
        assert (copied.error, copied.converged) == (new.error, True)
        assert_array_equal(copied.cells, new.cells)


def test_the_cells_tile_the_box_and_hold_the_documented_series(c):
    cells, degrees = np.asarray(c.cells), np.asarray(c.degrees)
    assert np.diff(cells).prod(axis=1).sum() == 8 and c.coefficients.shape == (16, 12, 12)
    assert c.size == (degrees + 1).prod(axis=1).sum() >= np.count_nonzero(c.coefficients)
    for (x, y), block in zip(cells[: c.num_cells], np.asarray(c.coefficients)):
        scales = np.sqrt(2 * np.arange(12) + 1)
        value = legendre.legval2d(0.2, -0.6, block * np.outer(scales, scales))
        share = np.ptp(x) * np.ptp(y) / 8
        assert value / np.sqrt(share) == pytest.approx(float(f(x @ [0.4, 0.6], y @ [0.8, 0.2])))


def test_values_broadcast_and_reach_the_ends(c):
    assert_allclose(c(X, Y), f(X, Y), atol=1e-11)
    x, y = np.array([-1, 0, 2, 3.0]), np.array([10, 11, 12.0])
    assert_allclose(c.on_grid(x, y), f(x[:, None], y[None]), atol=1e-11)
    assert c(np.zeros((0, 1)), y).shape == (0, 3) and c(2, 11).shape == ()
    assert np.isnan(c(np.array([3.1, np.nan]), 11)).all()
    many = np.resize(X, 5000), np.resize(Y, 5000)
    assert_allclose(jax.jit(lambda c, x, y: c(x, y))(c, *many), f(*many), atol=1e-11)


def test_derivatives(c):
    for axis in (0, 1):
        exact = jax.vmap(jax.grad(f, axis))(X, Y)
        assert_allclose(jax.vmap(jax.grad(c, axis))(X, Y), exact, atol=1e-9)
        assert_allclose(c.derivative(1 - axis, axis)(X, Y), exact, atol=1e-9)
    assert c.derivative(2, 1)(1, 10.5) == pytest.approx(2)
    assert c.derivative(11, 0)(2.5, 10.5) == pytest.approx(39_916_800, 1e-6)
    assert c.derivative(12, 0)(2.5, 10.5) == c.derivative(1000, 0)(2.5, 10.5) == 0
    assert c.derivative(1, 0).on_grid([0.0], [12.0])[0, 0] == pytest.approx(1)  # from the right
    assert jax.jit(lambda d: d(1.0, 10.5))(c.derivative(0, 1)) == pytest.approx(0, abs=1e-10)


def test_integrals(c):
    assert c.integral() == pytest.approx(616 / 3 + 5 + 1 / 6)
    assert c.integral([(0, 1), (10, 10.5)]) == pytest.approx(10.25 / 6 + 3 / 16)
    up_to = jax.jit(jax.value_and_grad(lambda b: c.integral([(-1, b), (10, 12)])))
    for b in (0.0, 0.7, 2.0, 3.0):
        assert up_to(b)[1] == pytest.approx(22 * b**2 + b + 2 * max(b - 2, 0) ** 11, abs=1e-9)
    assert np.isnan(up_to(3.5)[0]) and np.isnan(jax.jit(c.integral)(jnp.array([(1, 0), (10, 12)])))
    with pytest.raises(ValueError, match="must lie within"):
        c.integral([(0, 4), (10, 12)])


def test_an_optimiser_moves_the_coefficients_and_not_the_cells(c, tmp_path):
    gradient = jax.grad(lambda c: c(np.resize(X, 3000), np.resize(Y, 3000)).sum())(c)
    assert np.vdot(gradient.coefficients, c.coefficients) == pytest.approx(15 * f(X, Y).sum())
    moved = optax.apply_updates(c, gradient)
    assert_array_equal(moved.cells, c.cells)
    moved.save(tmp_path / "moved.npz")
    assert_array_equal(jq.load(tmp_path / "moved.npz").coefficients, moved.coefficients)


def test_arithmetic_on_all_leaves_is_not_silent(c, tmp_path):
    doubled = jax.tree.map(lambda leaf: 2 * leaf, c)
    assert np.isnan([doubled(1.0, 11.0), doubled.integral()]).all()
    with pytest.raises(ValueError, match="arithmetic"):
        doubled.save(tmp_path / "c.npz")


def test_a_mean_of_two_results_is_not_silent(c):
    other = jq.load(FIXTURES / "version_2_batch.npz")
    mean = jax.tree.map(lambda a, b: (a + b) / 2, other[0], other[1])
    assert np.isnan(mean(np.linspace(0, 1, 9))).any() and np.isnan(mean.integral()).all()


def test_copies_keep_any_leaves(c):
    for change in jnp.negative, jnp.sum, jnp.zeros_like, lambda a: a[None][:0], np.shape:
        odd = jax.tree.map(change, c)
        np.testing.assert_equal(
            jax.tree.leaves(jax.device_get(pickle.loads(pickle.dumps(odd)))),
            jax.tree.leaves(jax.device_get(odd)),
        )
        assert "Piecewise" in repr(odd)
    assert jax.jit(lambda c: copy.deepcopy(c)(1.0, 11.0))(c) == pytest.approx(11)


def test_eager_calls_pass_the_transfer_guard(c):
    with jax.transfer_guard("disallow"):
        results = c.num_cells, c.size, c.converged, c.degrees, c.cells, c(X, Y), c.integral()
    assert results[0] == 8


def test_a_stack_has_diagnostics_and_works_under_vmap(c):
    stack = pickle.loads(pickle.dumps(jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), c)))
    assert stack.size.tolist() == [c.size] * 3 and stack.converged.all() and "stack" in repr(stack)
    assert_allclose(jax.vmap(lambda c, x: c(x, 11.5))(stack, X[:3]), f(X[:3], 11.5))
    with pytest.raises(ValueError, match="under jax.vmap"):
        stack(1.0, 11.0)


def test_arrays_of_many_lengths_share_compilations(c, compilations):
    for length in range(70, 120):
        c(X[:length], Y[:length])
    assert len(compilations) <= 1


def test_loading_in_32_bit_mode_warns_and_reports_the_loss(single_precision):
    with pytest.warns(UserWarning, match="64-bit mode"):
        c = jq.load(FIXTURES / "version_2_piecewise.npz")
    assert not c.converged and 1e-8 < c.error < 1e-6
    assert_allclose(c(X, Y), f(X, Y), atol=1e-4)


def changed(column, row, value):
    def change(splits):
        splits[row, column] = value
        return splits

    return change


@pytest.mark.parametrize(
    ("header", "name", "change", "message"),
    [
        ({"max_cells": 10**9}, "counts", np.copy, "out of range"),
        ({"max_cells": 2}, "counts", np.copy, "do not fit max_cells"),
        ({"domain": [[0, 1]]}, "counts", np.copy, "do not fit"),
        ({}, "counts", lambda a: a * 1.0, "not all integers"),
        ({}, "counts", lambda a: np.r_[a - 1, 1], "do not fit"),
        ({}, "degrees", lambda a: a + 1, "from 0 to 11"),
        ({}, "coefficients", lambda a: a[1:], "do not fit"),
        ({}, "splits", changed(0, 0, 2), "do not form a tree"),
        ({}, "splits", changed(1, 1, 0), "do not form a tree"),
        ({}, "splits", changed(1, 0, 99), "beyond its cells"),
        ({}, "splits", changed(1, 0, -1), "each cell once"),
    ],
)
def test_inconsistent_files_are_refused(c, tmp_path, header, name, change, message):
    c.save(path := tmp_path / "c.npz")
    with np.load(path) as file:
        array = change(file[name])
    rewrite(path, header, **{name: array})
    with pytest.raises(ValueError, match=f"c.npz.*{message}"):
        jq.load(path)


@pytest.fixture(scope="module")
def edges():
    """Two results whose singular edges cross, from one compilation."""
    build = jax.jit(lambda s: jq.adapt(lambda x, y: jnp.sqrt(s * x + (1 - s) * y), max_cells=64))
    return build(1.0), build(0.0)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_sum_is_exact_on_the_common_cells(edges, transform, tmp_path):
    c, d = edges
    x, y = np.random.default_rng(0).random((2, 500)) ** 9
    s = transform(lambda c, d: 1j * c - d / 4 + 2)(c, d)
    assert isinstance(s, jq.Piecewise) and s.converged
    assert s.error is None if transform is jax.jit else s.error < 1e-5
    assert s.num_cells == c.num_cells * d.num_cells
    assert_allclose(s(x, y), 1j * c(x, y) - d(x, y) / 4 + 2, rtol=1e-13)
    assert_allclose(s.derivative(0, 1)(x, y), -d.derivative(0, 1)(x, y) / 4, rtol=1e-6)
    assert_allclose([s.integral(), s.var()], [2j / 3 - 1 / 6 + 2, 17 / 16 / 18], rtol=1e-6)
    s.save(tmp_path / "sum.npz")
    loaded = jq.load(tmp_path / "sum.npz")
    assert loaded.converged and np.array_equal(loaded(x, y), s(x, y))


def test_a_multiple_keeps_the_error_and_scales_the_floor(edges):
    c, m = edges[0], jax.jit(lambda c, s: c / s)(edges[0], -4.0)
    assert (m.error, m.converged, m.floor, m(0.3, 0.3)) == (
        c.error,
        True,
        c.floor / 4,
        -c(0.3, 0.3) / 4,
    )


def test_a_traced_sum_that_has_no_room_is_nan_and_not_converged(edges, monkeypatch):
    monkeypatch.setattr(piecewise, "CROSSING", 1)
    s = jax.jit(lambda c, d: c + d)(*edges)
    assert not s.converged and np.isnan([s(0.3, 0.4), s(1e-9, 1e-9), s.integral(), s.norm()]).all()


def test_sums_norms_and_variances_under_vmap_and_grad(single_precision):
    def results(s):
        c = jq.adapt(lambda x: abs(x - s) ** 1.5, max_cells=32, norm="L2")
        d = jax.lax.stop_gradient(c)
        return jnp.stack([(s * c + d - d).integral(), (c - d).norm(), c.mean(), c.norm() ** 2])

    s = np.array([0.3, 0.62])
    area, slope = (s**2.5 + (1 - s) ** 2.5) / 2.5, s**1.5 - (1 - s) ** 1.5
    exact = area + s * slope, 0 * s, slope, s**3 - (1 - s) ** 3
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(results)))(s).T, exact, atol=2e-3)


def test_methods_that_need_concrete_cells_say_so_under_jit(edges):
    with pytest.raises(TypeError, match="slice .* tracing"):
        jax.jit(lambda c: c.slice(x=0.5))(edges[0])
    line = jax.jit(lambda x: edges[0].slice(x=x))(0.25)
    assert line(0.7) == pytest.approx(0.5, 1e-6)
