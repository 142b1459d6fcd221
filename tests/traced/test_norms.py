"""`adapt` in the maximum norm and in the relative norm."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.scipy.special import erfc

import jaxquark as jq
from tests.results.test_files import rewrite
from tests.support.battery import Case, largest_error_on_cells
from tests.trials import random_trees

X = np.unique(np.r_[np.linspace(0, 1, 5001), 0.3, 2.0 ** -np.arange(60)])
LINE = {
    "cusp": lambda x, s, p, h: 2 + jnp.sin(3 * x) + h * abs(x - s) ** p,
    "cubic": lambda x, *_: 1 + x**3,
    "zero": lambda x, *_: 0 * x,
    "erfc": lambda x, *_: erfc(20 * x),
    "power": lambda x, s, p, h: abs(x - s) ** p,
    "wave": lambda x, *_: jnp.sin(20 * x),
    "jump": lambda x, s, *_: jnp.where(x < s, 2, 3) + jnp.sin(20 * x),
    "other end": lambda x, s, *_: jnp.where(x == s, 2, 1) + 0 * x,
    "removable": lambda x, *_: 1 + x * jnp.log(x) + jnp.expm1(x - 0.5) / (x - 0.5),
    "undefined": lambda x, *_: jnp.sqrt(x - 1e-5),
}


@partial(jax.jit, static_argnums=0)
def _build(norm, index, tol, atol, *parameters):
    def f(x):
        branches = [lambda x, g=g: g(x, *parameters).astype(x.dtype) for g in LINE.values()]
        return jax.lax.switch(index, branches, x)

    return jq.adapt(f, tol=tol, atol=atol, norm=norm, max_cells=512)


def line(norm, name, tol=1e-6, atol=0.0, s=0.3, p=0.5, h=1.0):
    return _build(norm, list(LINE).index(name), *map(float, (tol, atol, s, p, h)))


def test_a_cone_and_a_singular_edge():
    def f(xp, x, y):
        return xp.hypot(x - 0.4, y - 0.55) + y**0.75 * (1 + x)

    c = jq.adapt(partial(f, jnp), tol=1e-6, norm="max")
    true = largest_error_on_cells(Case(partial(f, np), ((0.4,), (0.55,))), c)
    assert c.converged and c.error_norm == "max" and c.error <= 1e-6
    assert 0.5 < true / c.error < 1.05 and true <= 1e-6


def test_no_random_function_claims_a_relative_tolerance_that_it_misses():
    converged, misses, _ = random_trees.trials(range(40), 1, 512, "relative").T
    assert converged.mean() > 0.3 and misses[converged == 1].max() <= 1


@pytest.mark.parametrize("norm", ["max", "relative"])
def test_the_tip_of_a_faint_sharp_cusp_is_found(norm):
    """Most of its height lies between the points of any grid."""
    random, claims = np.random.default_rng(0), 0
    for s, p, height in random.uniform((0, 0.04, 0.5), (1, 0.15, 2), (300, 3)):
        c = line(norm, "cusp", s=s, p=p, h=-1e-6 * 10**height)
        exact, claims = 2 + np.sin(3 * s), claims + bool(c.converged)
        assert not c.converged or abs(c(s) - exact) <= 1e-6 * (3 if norm == "max" else exact)
    assert claims > 100


@pytest.mark.parametrize("norm", ["max", "relative"])
def test_polynomials_and_points_without_a_value(norm):
    cubic, zero, c = (line(norm, name) for name in ("cubic", "zero", "removable"))
    assert (cubic.size, zero.size, zero.error) == (4, 1, 0) and cubic.converged and zero.converged
    assert c.converged and c(0) == pytest.approx(3 - 2 * np.exp(-0.5), 3e-6)
    assert c(0.5) == pytest.approx(2 - np.log(2) / 2, 3e-6)
    assert np.isnan(line(norm, "undefined").error)


def test_the_ends_count():
    assert not any(line("max", "other end", s=end).converged for end in (0, 1))
    assert not line("max", "power", 1e-2, s=0, p=-0.01).converged


def test_a_jump_costs_the_other_cells_no_accuracy():
    c, x = line("max", "jump"), X[abs(X - 0.3) > 1e-9]
    assert not c.converged and c.error > 0.1
    assert abs(c(x) - LINE["jump"](x, 0.3)).max() < 4e-6
    assert line("max", "jump", s=0.375).converged


def test_erfc_keeps_ten_digits_over_176_decades():
    c = line("relative", "erfc", 1e-10)
    true = largest_error_on_cells(Case(lambda x: scipy.special.erfc(20 * x), ((),)), c, 0)
    assert c.converged and true <= 1e-10 and 0.5 < true / c.error < 1.05


@pytest.mark.parametrize(("s", "p"), [(0, 1), (1, 3), (0.3, 1), (0.3, 2), (0.3, 8), (0.5, 2)])
def test_a_root_needs_atol(s, p):
    assert not line("relative", "power", 1e-3, s=s, p=p).converged
    c, exact = line("relative", "power", 1e-6, 1e-13, s=s, p=p), abs(X - s) ** p
    assert c.converged and np.all(abs(c(X) - exact) <= np.maximum(1e-6 * exact, 1e-13))


def test_32_bit_mode(single_precision):
    x = X.astype(np.float32).astype(float)
    c, exact = line("relative", "wave", 1e-3, 1e-5), np.sin(20 * x)
    assert c.converged and c.coefficients.dtype == np.float32
    assert np.all(abs(np.asarray(c(x)) - exact) <= np.maximum(1e-3 * abs(exact), 1e-5))
    assert not line("relative", "wave", 1e-3).converged


def test_each_output_has_its_own_relative_error_and_the_warning_names_a_root():
    def exact(xp, s, x, y):
        spiral = xp.exp((9j - 20) * (x + 0j)) * ((2 + y) + 0j)
        return xp.stack([1e150 * spiral, 1e-150 * ((x - s) * (1 + y) + 0j)], axis=-1)

    def build(s):
        s = jnp.asarray(s)
        with jax.numpy_dtype_promotion("standard"):
            return jq.adapt(partial(exact, jnp, s), [(0, 1)] * 2, norm="relative", max_cells=128)

    c, grid = build(-1e-13), np.meshgrid(X[::7], X[::200], indexing="ij")
    assert c.converged and abs(np.asarray(c(*grid)) / exact(np, -1e-13, *grid) - 1).max() < 1e-6
    with pytest.warns(jq.ConvergenceWarning, match=r"Pass atol.*The place is \(0.3, "):
        assert not build(0.3).converged


def test_a_batch_names_the_member_and_the_place_and_keeps_its_norm(tmp_path):
    with pytest.warns(jq.ConvergenceWarning, match=r"for member 1\. .*atol.*place is x = 0.7\."):
        b = jq.approximate_batch(
            lambda s, x: (x - s) * jnp.exp(-40 * x),
            np.array([-1, 0.7]),
            norm="relative",
            shared=False,
            max_cells=64,
            tol=1e-3,
            max_level=22,
        )
    assert b.converged.tolist() == [True, False]
    assert b[0](1.0) == pytest.approx(2 * np.exp(-40), rel=1e-3, abs=0)
    b.save(tmp_path / "b.npz")
    assert jq.load(tmp_path / "b.npz")[0].error_norm == "relative"
    assert pickle.loads(pickle.dumps(b))[1].error_norm == "relative"


def test_files_keep_the_norm_and_float32_is_judged_in_it(tmp_path):
    c, path = line("relative", "erfc", 1e-3), tmp_path / "c.npz"
    c.save(path)
    for copied in jq.load(path), pickle.loads(pickle.dumps(c)):
        assert copied.error_norm == "relative" and copied.converged
        assert jax.tree.structure(copied) == jax.tree.structure(c)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="64-bit mode"):
        assert not jq.load(path).converged  # its tail has underflowed
    rewrite(path, {"norm": {"name": "H1", "values": 1, "slopes": []}})
    with pytest.raises(ValueError, match="its norm 'H1'"):
        jq.load(path)


def test_norms_that_are_refused():
    with pytest.raises(ValueError, match="not continuous.*H1"):
        jq.adapt(jnp.sin, norm="H1")
    with pytest.raises(ValueError, match="an infinite one has none"):
        jq.adapt(jnp.sin, (0, np.inf), norm="L2")
