"""A train with patches has every method, under every transformation and in files."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxquark as jq
from tests.trains.examples import scattered

BOX, TOL = [(0, 1), (-2, 0), (1, 2)], 1e-5


def f(x, y, z, xp=np):
    """It is singular on the edge x = y = 0."""
    return xp.sqrt(x - y) * z + x


def along_the_plane(p, width=1.0, height=2.0):
    """The integral of (x - y)^p over a rectangle at the edge."""
    return ((width + height) ** (p + 2) - width ** (p + 2) - height ** (p + 2)) / (p + 1) / (p + 2)


SHRUNK = scattered(BOX, 600)
SHRUNK[:2] *= 10 ** -np.linspace(0, 14, 600)


def is_right(values, exact, times=1):
    assert_allclose(values, exact, times * TOL, times * TOL)


@pytest.fixture(scope="module")
def a():
    a = jq.approximate(f, BOX, tol=TOL)
    assert a.converged and "patches" in repr(a)
    return a


def test_values_at_points_on_grids_and_outside(a):
    is_right(a(*SHRUNK), f(*SHRUNK))
    is_right([a(*map(float, SHRUNK[:, n])) for n in (0, 300)], f(*SHRUNK[:, [0, 300]]))
    lines = [np.r_[own[::60], side] for own, side in zip(SHRUNK, BOX)]
    is_right(a.on_grid(*lines), f(*np.ix_(*lines)))
    assert np.isnan([a(-1, -1, 1), a.on_grid([0.5], [1], [1]).item()]).all()


def test_the_faces_of_the_patches_belong_to_one_of_them(a, single_precision):
    edges = 2.0 ** -np.arange(1, 22)
    lines = np.r_[edges, np.nextafter(edges, 0)], -np.r_[edges, np.nextafter(edges, 1)], [1.5]
    b = jq.approximate(f, BOX)
    is_right(b.on_grid(*lines), f(*np.ix_(*lines)), 10)
    x = [own.astype(np.float32) for own in np.ix_(lines[0], [-2.0, -0.5, -1 / 32], [1.5])]
    is_right(jax.jit(lambda b, x: b(*x))(b, x), f(*x), 10)


def test_slopes_under_jit_and_vmap(a):
    x, y, z = points = SHRUNK[:, :250]
    slopes = jax.jit(jax.vmap(jax.grad(a, (0, 1, 2))))(*points)
    assert_allclose(slopes[1], -z / 2 / np.sqrt(x - y), 0.02)
    assert_allclose(a.derivative(0, 1, 0)(*points), slopes[1], 1e-9)


def test_gradients_and_stacks_of_the_coefficients(a):
    def loss(b):
        return jnp.sum(b(*SHRUNK) ** 2) + b.norm() + b.integral()

    loss, step = (
        jax.jit(jax.value_and_grad(loss)),
        1e-7 * a.coefficients * np.cos(np.arange(a.size)),
    )
    up, down = (loss(jax.tree.map(lambda c, s=s: c + s * step, a))[0] for s in (1, -1))
    assert_allclose(loss(a)[1].coefficients @ step, (up - down) / 2, 1e-5)
    stack = jax.tree.map(lambda *c: jnp.stack(c), a, 2 * a)
    is_right(jax.vmap(lambda b: b(*SHRUNK))(stack), np.outer([1, 2], f(*SHRUNK)), 2)


def test_integrals(a):
    is_right(a.integral(), 1.5 * along_the_plane(0.5) + 1)
    small = [(0, 1e-3), (-2e-3, 0), (1, 2)]
    assert_allclose(a.integral(small), 1.5 * along_the_plane(0.5, 1e-3, 2e-3) + 1e-9, 1e-4)
    is_right(a.integral(axis=2)(*SHRUNK[:2]), f(*SHRUNK[:2], 1.5))
    is_right(a.integral(axis=(0, 1))(1.2), 1.2 * along_the_plane(0.5) + 1)
    x, y, z = SHRUNK
    is_right(a.antiderivative(2)(*SHRUNK), np.sqrt(x - y) * (z * z - 1) / 2 + x * (z - 1))
    is_right(a.antiderivative(0)(*SHRUNK), ((x - y) ** 1.5 - (-y) ** 1.5) * z / 1.5 + x * x / 2)


def test_moments_and_indices(a):
    b = a - jq.approximate(lambda x, y, z: x, BOX)
    mean, square = along_the_plane(0.5) / 2, along_the_plane(1) / 2
    variance = square * 7 / 3 - (1.5 * mean) ** 2
    assert_allclose([b.mean(), b.var(), b.norm() ** 2], [1.5 * mean, variance, square * 7 / 3], TOL)
    assert_allclose(b.sobol_indices().first_order[2], mean**2 / 12 / variance, 10 * TOL)
    assert (a - a).norm() < 1e-9
    laws = [stats.expon(0, 1e-3), stats.uniform(-1e-3, 1e-3), None]
    exact = integrate.dblquad(lambda y, x: np.sqrt(x + y) * np.exp(-x), 0, 50, 0, 1)[0] * 1e-3**0.5
    assert_allclose([b.mean(laws), b.var(laws)], [1.5 * exact, 3.5e-3 - (1.5 * exact) ** 2], 1e-3)


def test_slices_and_extrema(a):
    plane, line = a.slice({2: 1.5}), a.slice({1: 0, 2: 1.0})
    is_right(plane(*SHRUNK[:2]), f(*SHRUNK[:2], 1.5))
    assert_allclose((line - 0.01).roots(), [((1.04**0.5 - 1) / 2) ** 2], 1e-3)
    is_right(jax.jit(lambda y: a.slice({1: y})(0.0, 2.0))(-1e-6), 2e-3)
    is_right([(a + 1).minimum().value, a.maximum().value], [1, 2 * 3**0.5 + 1])
    assert_allclose((a + 1).minimum().point[:2], 0, atol=1e-9)


def test_sums_and_formulas(a):
    plain = jq.approximate(lambda x, y, z: x * y * z, BOX, norm="L2")
    x, y, z = SHRUNK
    is_right((1j * a + a / 2 - plain + 3)(*SHRUNK), (0.5 + 1j) * f(*SHRUNK) - x * y * z + 3, 2)
    b = np.sin(a)
    assert b.converged and b.error < 100 * TOL
    is_right(b(*SHRUNK), np.sin(f(*SHRUNK)), 20)


def test_smaller_and_faster_forms(a):
    smaller, table = a.truncate(1e-3), a.tabulate()
    assert smaller.size < 0.7 * a.size and smaller.converged
    is_right(smaller(*SHRUNK), f(*SHRUNK), 100)
    is_right(table(*SHRUNK), f(*SHRUNK))
    is_right(table.integral(), a.integral())
    fewest = a.truncate(1e-4, norm="L2")
    assert fewest.size < a.size / 10 and (fewest - a).norm() < 1e-4 * a.norm()


def test_files_pickles_and_exports(a, tmp_path):
    for b in a, a.tabulate(), a.derivative(1, 0, 0):
        b.save(tmp_path / "b.npz")
        for copy in jq.load(tmp_path / "b.npz"), pickle.loads(pickle.dumps(b)):
            assert type(copy) is type(b) and copy.error == b.error
            assert np.array_equal(copy(*SHRUNK), b(*SHRUNK))
    exported = jax.export.export(jax.jit(lambda b, x: b(*x)))(a, SHRUNK).serialize()
    is_right(jax.export.deserialize(exported).call(a, SHRUNK), f(*SHRUNK))


def test_minimize_moves_it_to_other_values(a):
    x = scattered(BOX, 3000)
    b = jq.minimize(lambda u: jnp.mean((u(*x) - 1.1 * f(*x)) ** 2), a, steps=40)
    assert abs(b(*x) - 1.1 * f(*x)).mean() < 2e-3
    assert a.misfit(lambda *x: f(*x, jnp)) < TOL
