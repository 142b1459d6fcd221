"""A train as a pytree: calls, transformations, tables and files."""

import copy
import pickle
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquark as jq
from jaxquark.results import archive
from tests.trains.examples import (
    BOX,
    coupled,
    gauss,
    l2_error,
    max_error,
    on_grid,
    scattered,
    steep,
    train,
    waves,
)

POINTS = scattered(BOX)
traceable = partial(coupled, xp=jnp)


@pytest.mark.parametrize("f", [coupled, waves])
def test_calls_broadcast_and_agree_with_grids(f):
    a, lines = train(f), [x[:n] for x, n in zip(POINTS, (3, 4, 5))]
    assert_allclose(a(*POINTS), f(*POINTS), atol=1e-7)
    assert_allclose(a(*np.ix_(*lines)), on_grid(f, lines), atol=1e-7)
    assert_allclose(a.on_grid(*lines), on_grid(f, lines), atol=1e-7)
    assert a([], [], []).shape[0] == 0


def test_many_points_take_little_memory_and_export_for_cuda():
    a, x = train(coupled), jax.ShapeDtypeStruct((10**6,), float)
    call = jax.jit(lambda a, *points: a(*points))
    compiled, points = call.lower(a, x, x, x).compile(), scattered(BOX, 10**6)
    assert compiled.memory_analysis().temp_size_in_bytes < 3e7
    assert_allclose(compiled(a, *points), coupled(*points), atol=1e-7)
    (x,) = jax.export.symbolic_args_specs([x], ["n"])
    exported = jax.export.export(call, platforms=["cpu", "cuda"])(a, x, x, x)
    assert_allclose(jax.export.deserialize(exported.serialize()).call(a, *POINTS), a(*POINTS))


def test_eager_calls_of_other_lengths_compile_nothing(compilations):
    a = train(coupled)
    a(*POINTS)
    compilations.clear()
    for count in (40, 77, 499):
        a(*POINTS[:, :count])
    assert not compilations


def test_diagnostics_neither_retrace_nor_come_back_stale():
    a, traces = train(coupled), []
    same = jax.jit(lambda a: traces.append(a) or a)
    b = same(same(a))
    assert len(traces) == 1 and b.ranks == a.ranks
    assert a.error and (b.error, b.converged, b.samples, b.error_norm) == (None,) * 4
    assert [leaf.shape for leaf in jax.tree.leaves(a)] == [(a.size,)]
    assert repr(a).startswith(f"TensorTrain({a.size} numbers on") and "error" not in repr(b)


def test_gradients_in_points_are_those_of_the_function():
    def gradients(f):
        return jax.jit(jax.vmap(jax.grad(f, (0, 1, 2))))(*POINTS)

    assert_allclose(gradients(train(coupled)), gradients(traceable), atol=1e-5)
    mixed = jax.vmap(jax.grad(jax.grad(traceable, 1), 2))(*POINTS)
    assert_allclose(train(coupled).derivative(0, 1, 1)(*POINTS), mixed, atol=1e-4)


def test_gradients_in_coefficients_match_differences_even_beside_points_outside():
    a, points = train(waves), np.c_[POINTS, [5.0, 0, 2]]
    step = np.random.default_rng(0).normal(size=a.size)

    def loss(a):
        return jnp.sum(jnp.nan_to_num(a(*points).imag) ** 2)

    ahead, behind = (loss(jax.tree.map(lambda c, h=h: c + h * step, a)) for h in (1e-7, -1e-7))
    assert_allclose(jax.jit(jax.grad(loss))(a).coefficients @ step, (ahead - behind) / 2e-7, 1e-6)


def test_vmap_takes_a_stack_of_trains():
    a = train(coupled)
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), a, 3 * a)
    assert_allclose(jax.vmap(lambda a: a(*POINTS))(stack), np.outer([1, 3], a(*POINTS)), atol=1e-13)
    with pytest.raises(ValueError, match="under jax.vmap"):
        stack(*POINTS)


def test_the_policy_outside():
    a, clamped = train(coupled, 1e-4), train(coupled, 1e-4, outside="clamp")
    assert np.isnan(a(0.5, 1.5, 2)) and clamped(0.5, 1.5, 2) == clamped(0.5, 1, 2)
    assert_array_equal(np.isnan(a.on_grid([0.5], [0, 1.5], [2])).ravel(), [False, True])
    with pytest.raises(TypeError, match="one argument for each axis"):
        a(0.5, 0.5)


def test_kinds_of_axes_and_breaks(tmp_path):
    def f(r, angle, x):
        return np.log(r) * np.cos(angle) + (x >= 0.3) * np.exp(x) / (1 + r)

    domain = [jq.LogAxis(0.01, 10), jq.PeriodicAxis(0, 2 * np.pi), (0, 1)]
    jq.approximate(f, domain, tol=1e-7, breaks=[[], [], [0.3]]).save(tmp_path / "a")
    a, points = jq.load(tmp_path / "a"), scattered([(0.01, 10), (-9, 9), (0, 1)])
    assert a.domain == tuple(domain) and a.breaks[2].tolist() == [0.3]
    assert_allclose(a(*points), f(*points), atol=1e-5)
    assert_allclose(a.tabulate()(*points), f(*points), atol=1e-5)
    assert_allclose(a.derivative(1, 0, 0)(2, 1, 0.1), np.cos(1) / 2, atol=1e-5)
    assert_allclose(a.integral(), 2 * np.pi * (np.e - np.exp(0.3)) * np.log(11 / 1.01), 1e-6)


@pytest.mark.parametrize(("f", "tol"), [(coupled, 1e-4), (waves, 1e-8)])
def test_a_table_keeps_its_distance(f, tol):
    a = train(f)
    table, (lines, weights) = a.tabulate(tol), gauss(BOX, 40)
    misses = abs(on_grid(table, lines) - a.on_grid(*lines)).T
    assert tol / 100 < np.sqrt(np.sum(weights.T * np.asarray(misses) ** 2)) / a.norm() <= tol


@pytest.mark.parametrize(("f", "norm"), [(coupled, "max"), (steep, "relative")])
def test_a_pointwise_table_keeps_the_tolerance_of_its_fit(f, norm):
    assert max_error(train(f, 1e-6, norm=norm).tabulate(), f, norm == "relative") <= 1e-6


def test_a_table_is_a_pytree():
    table = train(coupled).tabulate()
    slopes = jax.jit(jax.grad(lambda table, *x: table(*x), (1, 2, 3)))(table, 0.3, 0.2, 2.0)
    assert_allclose(slopes, jax.grad(traceable, (0, 1, 2))(0.3, 0.2, 2.0), atol=1e-5)
    assert jax.export.export(jax.jit(lambda t: t(0.3, 0.2, 2.0)), platforms=["cuda"])(
        table
    ).serialize()


@pytest.mark.parametrize("a", [lambda: train(waves), lambda: train(steep, 1e-6, norm="relative")])
def test_files_pickles_and_copies_keep_everything(a, tmp_path):
    (a := a()).save(tmp_path / "a.npz")
    for b in (jq.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(a)), copy.deepcopy(a)):
        assert jax.tree.structure(b) == jax.tree.structure(a)
        assert_array_equal(b.coefficients, a.coefficients)
        assert (b.error, b.error_norm, b.samples) == (a.error, a.error_norm, a.samples)


def test_a_train_of_version_2_keeps_opening():
    a = jq.load(Path(__file__).parents[1] / "results" / "files" / "version_2_train.npz")
    assert_allclose(a(*POINTS), waves(*POINTS), atol=1e-3)


def test_loading_in_float32_says_what_is_lost(tmp_path):
    train(coupled).save(tmp_path / "a")
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="accuracy is lost"):
            a = jq.load(tmp_path / "a")
        assert a.error / 3 < l2_error(a, coupled) < 3 * a.error


@pytest.mark.parametrize("name", ["coefficients", "elements", "stored"])
@pytest.mark.parametrize("is_signed", [False, True])
def test_a_file_whose_parts_do_not_fit_is_refused(name, is_signed, tmp_path):
    train(coupled, 1e-4).save(path := tmp_path / "a")
    arrays = archive.read(path.read_bytes())
    digest, arrays[name] = arrays.pop("sha256"), arrays[name][1:]
    archive.write(path, arrays | {"sha256": archive.digest(arrays) if is_signed else digest}, set())
    with pytest.raises(ValueError, match="not fit" if is_signed else "checksum"):
        jq.load(path)
