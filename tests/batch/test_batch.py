"""`approximate_batch` and `Batch`, against closed forms and an independent error rule."""

import pickle
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquark as jq
from experiments.benchmarks.batches import errors, family, local_errors
from jaxquark.batch import batches

S = np.linspace(0.5, 2, 1000)


def power(p, x):
    return x**p


@pytest.fixture(scope="module")
def powers():
    return jq.approximate_batch(power, S[::50], tol=1e-9)


def test_in_l2_a_thousand_members_meet_the_tolerance_and_know_their_errors():
    b = jq.approximate_batch(family, S, [(0, 1), (0, 1)], tol=1e-6, norm="L2")
    true = errors(b, family, S, lambda s: ((0,), (0,)), panels=7)
    assert b.converged.all()
    assert true.max() < 1e-6
    np.testing.assert_allclose(b.error, true, rtol=0.3)


@pytest.mark.parametrize("norm", [None, "L2"])
def test_members_that_differ_enlarge_the_terms(norm):
    """Only one member has a narrow peak and one a thin layer, and nothing marks them out."""

    def f(n, x):
        peak, layer = np.e ** -(((x - 0.6137) / 0.001) ** 2), np.e ** (-x / 1e-7)
        return 1 + n * x / 100 + (n == 41) * peak + (n == 58) * layer

    b = jq.approximate_batch(f, np.arange(100), tol=1e-6, norm=norm)
    judge = partial(errors, panels=997) if norm else local_errors
    assert b.converged.all()
    assert judge(b, f, np.arange(100), lambda n: ((0, 0.6137),)).max() < 1e-6


def test_in_l2_a_moving_singularity_names_the_members_that_miss():
    def cusp(s, x):
        return abs(x - s) ** 0.5

    s = np.linspace(0.2, 0.8, 30)
    with pytest.warns(jq.ConvergenceWarning, match=r"tolerance for members \d.*max_terms=120"):
        b = jq.approximate_batch(cusp, s, tol=1e-3, norm="L2", max_terms=120)
    true = errors(b, cusp, s, lambda s: ((s,),), panels=997)
    assert 0 < b.converged.sum() < len(s)
    assert true[b.converged].max() < 1e-3
    np.testing.assert_allclose(b.error, true, rtol=0.5)


@pytest.mark.parametrize("norm", [None, "L2"])
def test_members_that_are_not_finite_spoil_no_others(norm):
    s = np.array([np.nan, *np.linspace(0.5, 1, 20)])
    s[13] = -0.3
    with pytest.warns(jq.ConvergenceWarning, match="not finite for members 0, 13,"):
        b = jq.approximate_batch(lambda s, x: jnp.sqrt(x + s), s, norm=norm)
    assert np.flatnonzero(~b.converged).tolist() == np.flatnonzero(np.isnan(b.error)).tolist()
    np.testing.assert_allclose(b(0.5), np.sqrt(0.5 + np.where(s > 0, s, np.nan)), rtol=1e-5)


@pytest.mark.parametrize("norm", [None, "L2"])
def test_a_member_that_cannot_be_resolved_spoils_no_others(norm):
    def f(xp, n, x):
        return (1 + n) * x**0.5 + (n == 0) * 1e-2 * xp.sin(1e9 * x * x)

    with pytest.warns(jq.ConvergenceWarning, match="tolerance for member 0[.]"):
        b = jq.approximate_batch(partial(f, jnp), np.arange(20), norm=norm, max_samples=20_000)
    assert b.converged.tolist() == [False] + [True] * 19
    judge = partial(errors, panels=997) if norm else local_errors
    true = judge(b, partial(f, np), np.arange(20), lambda n: ((0,),))
    assert true[1:].max() < 1e-6
    assert b.error[0] == pytest.approx(true[0], rel=0.5) if norm else b.error[0] > true[0]


@pytest.mark.parametrize("norm", [None, "max", "L2"])
def test_any_pytree_any_scale_and_trailing_outputs(norm):
    def f(p, x):
        return p["scale"] * jnp.array([jnp.exp(1j * p["k"][0] * x), jax.random.uniform(p["key"])])

    scales, keys = [1e-200, 0, 1e200], jax.random.split(jax.random.key(0), 3)
    parameters = {"scale": scales, "k": (np.array([9, 2, 1]),), "key": keys}
    b = jq.approximate_batch(f, parameters, (2, 3), norm=norm)
    exact = np.c_[np.exp(2.5j * np.array([9, 2, 1])), jax.vmap(jax.random.uniform)(keys)]
    assert b.converged.all()
    np.testing.assert_allclose(b(2.5), np.array(scales)[:, None] * exact, rtol=1e-5)


def test_single_precision_and_progress(single_precision, capsys):
    b = jq.approximate_batch(power, S[::50], progress=True)
    assert b.converged.all()
    assert b.coefficients.dtype == np.float32
    np.testing.assert_allclose(b(0.3), 0.3 ** S[::50], atol=3e-4)
    assert "/20" in capsys.readouterr().err


def test_a_second_call_sees_what_f_closes_over():
    def f(p, x):
        return p * height

    for height in (0, 3):
        assert jq.approximate_batch(f, [1.0])(0.5) == pytest.approx(height)


def test_members(powers):
    p, x = S[::50], np.array([[0.2, 0.9]])
    np.testing.assert_allclose(powers(x), x[None] ** p[:, None, None], atol=1e-8)
    np.testing.assert_allclose(powers.map(lambda a: a.integral()), 1 / (p + 1), atol=1e-9)
    last, some = powers[-1], powers[p > 1.8]
    assert (last.error, last.converged, last.size) == (powers.error[-1], True, powers.size)
    assert [a.error for a in some] == powers.error[-2:].tolist()
    assert repr(some).startswith("Batch(2 members")
    with pytest.raises(IndexError):
        powers[20]
    with pytest.raises(ValueError, match="b.map"):
        jax.vmap(lambda b: b(0.5))(powers)


def test_large_batches_go_in_groups(powers, monkeypatch):
    monkeypatch.setattr(batches, "MAPPED_FLOATS", 3000)
    p, x, keys = S[::50], np.linspace(0.1, 0.9, 20), jax.random.split(jax.random.key(0), 20)

    def results(b):
        return b(x), b.map(lambda a, x, _: {"value": a(x), "twice": 2 * a}, x, keys)

    for values, mapped in results(powers), jax.jit(results)(powers):
        np.testing.assert_allclose(values, x[None] ** p[:, None], rtol=1e-8)
        np.testing.assert_allclose(mapped["value"], x**p, rtol=1e-8)
        np.testing.assert_array_equal(mapped["twice"].coefficients, 2 * powers.coefficients)
    with pytest.raises(ValueError, match="inconsistent sizes"):
        powers.map(lambda a, x: a(x), x[1:])


def test_many_members_at_once_have_slopes_and_gradients(powers):
    at, x = np.arange(200) % 20, np.linspace(0.1, 0.9, 30)
    b, p = powers[at], S[::50][at, None]
    values, slopes = jax.jvp(b, (x,), (np.ones(30),))
    np.testing.assert_allclose(values, x[None] ** p, rtol=1e-8)
    np.testing.assert_allclose(slopes, p * x[None] ** (p - 1), rtol=1e-5)
    gradient = jax.grad(lambda b: b(x).sum())(b).coefficients
    np.testing.assert_allclose((gradient * b.coefficients).sum(axis=1), values.sum(axis=1))
    assert np.isnan(b(np.array([0.5, 2]))).tolist() == [[False, True]] * 200


def test_a_frame_means_l2_which_has_no_floor():
    b = jq.approximate_batch(lambda p, x: p * x, [1.0, 2.0], frame=jq.Frame(order=3))
    assert b.error_norm == "L2" and b.floor is None and b[0].floor is None


def test_it_is_a_pytree_with_one_trace(powers):
    @jax.jit
    @chex.assert_max_traces(n=1)
    def slope(b, member):
        return jax.grad(b[member])(0.25)

    doubled = jax.tree.map(lambda c: 2 * c, powers)
    assert (slope(powers, 0), slope(doubled, 0)) == pytest.approx((1, 2), rel=1e-6)
    assert doubled.error is None


def test_files_and_pickles(powers, tmp_path):
    powers.save(tmp_path / "b.npz")
    for copy in jq.load(tmp_path / "b.npz"), pickle.loads(pickle.dumps(powers)):
        chex.assert_trees_all_equal(copy, powers)
        assert copy.error.tolist() == powers.error.tolist()
        assert copy.floor.tolist() == powers.floor.tolist()
    with jax.enable_x64(False), pytest.warns(UserWarning, match="accuracy is lost") as caught:
        rounded = jq.load(tmp_path / "b.npz")
    assert len(caught) == 1
    assert ((rounded.error > 1e-8) & (rounded.error < 1e-5)).all()
    np.testing.assert_allclose(rounded(0.3), 0.3 ** S[::50], atol=1e-6)
    assert not rounded.converged.any()


@pytest.mark.parametrize(
    ("f", "parameters", "options", "message"),
    [
        (power, 0.5, {}, "first axis"),
        (power, (S, S[1:]), {}, "first axis"),
        (power, S[:0], {}, "must be a member"),
        (power, np.array(["a"]), {}, "arrays of numbers"),
        (power, np.ma.masked_less(S, 1), {}, "masked entries"),
        (power, S, {"mesh": 4}, "mesh must be"),
        (power, S, {"outside": "zero"}, "outside must be"),
        (lambda p, x: np.sin(p * x), S, {}, "must be traceable"),
        (lambda p, x: jnp.log(-p * x), S[:3], {}, "not finite on the domain for any"),
    ],
)
def test_bad_input(f, parameters, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jq.approximate_batch(f, parameters, **options)


def test_traced_values_are_refused():
    with pytest.raises(TypeError, match="project"):
        jax.jit(lambda c: jq.approximate_batch(lambda p, x: c * x**p, S))(2.0)
    with pytest.raises(TypeError, match="project"):
        jax.jit(lambda p: jq.approximate_batch(power, p))(S)


def test_in_l2_a_layer_where_float32_is_coarse_fails_only_its_own_member(single_precision):
    with pytest.warns(jq.ConvergenceWarning, match="member 1. Rounding to 32 bits"):
        b = jq.approximate_batch(lambda p, x: jnp.exp((x - 1) * p), jnp.array([1, 1e5]), norm="L2")
    assert b.converged.tolist() == [True, False] and 1e-3 < b.error[1] < 3e-3
    assert b[0](0.5) == pytest.approx(np.exp(-0.5), 1e-4)
