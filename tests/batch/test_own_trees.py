"""Batches with a tree for each member."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquark as jq
from jaxquark.batch import batches, own_trees
from tests.results.test_files import FIXTURES
from tests.support.battery import Case, error_on_cells

S = np.linspace(0.2, 0.8, 300)  # three chunks, the last of them padded
X = np.array([0, 0.1, 0.9, 1])


def cusp(s, x):
    return abs(x - s) ** 0.5


@pytest.fixture(scope="module")
def b():
    return jq.approximate_batch(cusp, S, tol=1e-6, norm="L2", shared=False)


def test_every_member_follows_its_cusp(b, compilations):
    assert isinstance(b, jq.Batch) and len(b) == 300 and b.converged.all() and b.size.max() < 170
    for s, c, error, size in zip(S, b, b.error, b.size):
        true = error_on_cells(Case(lambda x, s=s: cusp(s, x), ((s,),)), c, 61, 8, 34)
        assert true < 1e-6 and 0.7 < error / true < 1.6
        assert isinstance(c, jq.Piecewise) and (c.error, c.size, c.converged) == (error, size, True)
    del compilations[:]
    again = jq.approximate_batch(
        lambda s, x: cusp(s, x), S[::-1], tol=1e-5, norm="L2", shared=False
    )
    assert not compilations and again.size.sum() < b.size.sum()


def test_calls_maps_and_indices(b, monkeypatch):
    exact, areas = cusp(S[:, None], X), (S**1.5 + (1 - S) ** 1.5) * 2 / 3
    assert_allclose(b(X), exact, atol=3e-5)
    assert_allclose(jax.jit(lambda b, x: b(x))(b, X), b(X), atol=1e-14)
    assert_allclose(jax.jacfwd(b)(0.1), -0.5 / exact[:, 1], rtol=1e-3)
    assert_allclose(b.map(lambda c, x: c(x), S / 2), (S / 2) ** 0.5, atol=1e-5)
    monkeypatch.setattr(batches, "PADDED_FLOATS", 50_000)
    assert_allclose(b.map(lambda c: c.integral()), areas, rtol=1e-6)
    for index in slice(5, 200, 7), S > 0.7, np.array([299, 0, 0]), slice(0):
        part = b[index]
        assert_array_equal(part(X), b(X)[index])
        assert part.map(lambda c: c.size).shape == (len(part),)
        assert_array_equal([part.error, part.size], [b.error[index], b.size[index]])
    traced = jax.jit(lambda b, i: b[i](0.1))
    assert traced(b, -1) == pytest.approx(float(b[-1](0.1))) and np.isnan(traced(b, 300))
    with pytest.raises(IndexError):
        b[300]
    with pytest.raises(AttributeError, match="shared=False"):
        _ = b.indices


def test_files_and_pickles(b, tmp_path):
    b.save(tmp_path / "b.npz")
    assert (tmp_path / "b.npz").stat().st_size < 11 * b.size.sum()
    for copy in jq.load(tmp_path / "b.npz"), pickle.loads(pickle.dumps(b)):
        assert jax.tree.structure(copy) == jax.tree.structure(b)
        assert_array_equal(copy(X), b(X))
        assert_array_equal([copy.error, copy.converged], [b.error, b.converged])
    b[7].save(tmp_path / "member.npz")
    assert_array_equal(jq.load(tmp_path / "member.npz")(X), b[7](X))
    b[:0].save(tmp_path / "none.npz")
    assert len(jq.load(tmp_path / "none.npz")) == 0


def test_a_stored_batch_of_version_2_opens():
    b = jq.load(FIXTURES / "version_2_batch.npz")
    exact = [[[np.exp(1j * k * x), abs(x - k / 8)] for x in X] for k in (0, 3)]
    assert_allclose(b(X)[:2], exact, atol=1e-8)
    assert b.converged.tolist() == [True, True, False] and np.isnan(b(0.5)[2]).all()
    assert_allclose(b[1](1.5), b[1](1.0))  # it clamps


@pytest.fixture
def calls(monkeypatch):
    """The members and the capacity of each round."""
    calls, original = [], own_trees._round

    def spy(family, members, program, capacity, *rest):
        calls.append((members.tolist(), capacity.cells))
        return original(family, members, program, capacity, *rest)

    monkeypatch.setattr(own_trees, "_round", spy)
    return calls


def test_only_hard_members_stay_for_later_rounds(calls, monkeypatch):
    build = partial(jq.approximate_batch, lambda k, x: jnp.cos(k * x), norm="L2", shared=False)
    k = np.array([1, 900, 2, np.nan, 3, 1e5])
    with pytest.warns(
        jq.ConvergenceWarning, match="not finite for member 3.*member 5.*max_cells=256"
    ):
        b = build(k, max_cells=256)
    assert calls == [([0, 1, 2, 3, 4, 5], 64), ([1, 5], 256)]
    assert b.converged.tolist() == [True, True, True, False, True, False]
    assert np.isnan(b.error[3]) and b.error[5] > 0.5
    assert_allclose(b(0.3)[:5], np.cos(0.3 * k[:5]), atol=1e-5)
    assert len(b.coefficients) < 2 * 256 + 4  # the easy members are not padded

    monkeypatch.setattr(own_trees, "RESULT_FLOATS", 1000)
    with pytest.warns(jq.ConvergenceWarning, match="Memory allows them only 64 cells"):
        build(k)
    with pytest.raises(ValueError, match="not finite on the domain for any"):
        build(k * np.nan)


def test_members_go_on_for_a_lower_floor_and_keep_it(calls, tmp_path):
    def f(rate, x):
        return jnp.stack([jnp.exp(-rate * x**2), 1e-9 * jnp.sqrt(1 + x)])

    rates = np.array([1, 220, np.nan])
    with pytest.warns(jq.ConvergenceWarning, match="not finite for member 2"):
        b = jq.approximate_batch(f, rates, tol=1e-8, shared=False)
    assert calls == [([0, 1, 2], 64), ([1], 256)] and b.converged.tolist() == [True, True, False]
    assert_allclose(b(0.9)[:2], [f(rate, 0.9) for rate in rates[:2]], rtol=1e-6)
    floors = np.array([c.floor for c in b])
    assert floors.shape == (3, 2) and floors[1, 0] < 1e-90 and np.isnan(floors[2]).all()
    b.save(tmp_path / "b.npz")
    for copy in jq.load(tmp_path / "b.npz"), pickle.loads(pickle.dumps(b)):
        assert_array_equal(copy.map(lambda c: c.floor), floors)

    short = jq.approximate_batch(f, rates[[0, 1, 1]], tol=1e-8, shared=False, max_cells=64)
    assert short.converged.all() and 1e-90 < short[1].floor[0] < 1e-20
    assert_array_equal(b[1:][0].floor, floors[1])


def test_a_cone_with_keys_closures_and_progress_in_32_bit_mode(single_precision, capsys):
    weights, key = jnp.array([1.0, -2.0]), jax.random.key(1)

    def f(p, x, y):
        shift = jax.random.uniform(p["key"]) + jax.random.uniform(key)
        return weights * jnp.hypot(x - p["n"] / 7, y - shift)

    parameters = {"key": jax.random.split(key, 5), "n": np.arange(5)}
    b = jq.approximate_batch(f, parameters, [(0, 1), (0, 2)], shared=False, progress=True)
    assert b.converged.all() and "member" in capsys.readouterr().err
    assert_allclose(b(0.9, 0.1), jax.vmap(f, (0, None, None))(parameters, 0.9, 0.1), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": False, "frame": jq.Frame()}, "frame has no meaning"),
        ({"shared": False, "max_terms": 50}, "max_terms has no meaning"),
        ({"max_cells": 50}, "Pass shared=False too"),
        ({"shared": False, "max_cells": 0.5}, "whole number"),
        ({"shared": "no"}, "True or False"),
    ],
)
def test_options_of_the_other_kind_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jq.approximate_batch(cusp, S, **options)


def test_a_traced_batch_names_adapt():
    for build in (
        lambda s: jq.approximate_batch(cusp, s, shared=False),
        lambda s: jq.approximate_batch(lambda p, x: p * s[0] * x, S, shared=False),
    ):
        with pytest.raises(TypeError, match="vmap over adapt"):
            jax.jit(build)(S)


def test_shared_terms_that_fail_on_a_moving_cusp_name_the_option():
    with pytest.warns(jq.ConvergenceWarning, match="shared=False"):
        jq.approximate_batch(cusp, S[::15], tol=1e-4, max_candidates=400)
