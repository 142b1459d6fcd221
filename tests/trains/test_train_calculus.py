"""Slices, integrals, sums, indices and extrema of trains, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxquark as jq
from tests.trains.examples import (
    BOX,
    coupled,
    four,
    gauss,
    l2_error,
    max_error,
    on_grid,
    scattered,
    steep,
    train,
    waves,
)

POINTS, UNIT = scattered(BOX), scattered([(0, 1)] * 4)


@pytest.mark.parametrize("fixed", [(0,), (3,), (1, 2), (0, 3), (0, 1, 2), (3, 1, 0)])
def test_a_slice_is_a_train_or_an_approximant(fixed):
    points = [x[0] if axis in fixed else x for axis, x in enumerate(UNIT)]
    part = train(four).slice({axis: points[axis] for axis in fixed})
    assert type(part) is (jq.TensorTrain if len(fixed) == 1 else jq.Approximant)
    assert_allclose(part(*np.delete(UNIT, fixed, 0)), four(*points), atol=1e-7)


def test_slices_chain_and_have_the_calculus_of_an_approximant():
    line = train(four).slice({-1: 0}).slice({2: 0.5}).slice({0: 0.25})
    assert_allclose(line.roots(), [(np.pi / 2 - 0.25) / 2], atol=1e-7)
    assert_allclose(train(waves).slice({1: 0.5})(0.2, 2), waves(0.2, 0.5, 2), atol=1e-7)
    assert_allclose(
        train(steep, 1e-6, norm="relative").slice({0: 1, 1: 1}).integral(),
        np.exp(-24) * -np.expm1(-8) / 4,
        1e-6,
    )


def test_a_slice_is_traceable_in_its_values():
    slope = jax.jit(jax.grad(lambda w, a: a.slice({3: w}).integral()))(0.0, train(four))
    assert_allclose(slope, (np.cos(1) + np.cos(2) - np.cos(3) - 1) / 4 + 0.5, atol=1e-6)


@pytest.mark.parametrize(
    "values", [{}, 0.5, {0: 0, 1: 0, 2: 1}, {3: 0}, {0: [0, 1]}, {2: 1, -1: 1}]
)
def test_bad_slices_are_refused(values):
    with pytest.raises(ValueError, match="slice takes|slice fixes|axis"):
        train(coupled).slice(values)


@pytest.mark.parametrize("f", [coupled, waves])
def test_integrals_and_norms(f):
    a, (lines, weights) = train(f), gauss(BOX)
    assert_allclose(a.integral(), 4 * np.tensordot(weights, on_grid(f, lines), 3), 1e-8)
    assert_allclose(
        a.norm() ** 2, np.tensordot(weights, abs(on_grid(f, lines)) ** 2, 3).sum(), 1e-8
    )
    (zs, xs), weights = gauss(box := [(1.5, 2), (0, 0.5)])
    exact = np.tensordot(weights, on_grid(f, [xs, [0.3], zs])[:, 0], 2) / 4
    assert_allclose(a.integral(box, axis=(2, 0))(0.3), exact, atol=1e-8)


def test_an_integral_along_one_of_four_axes_is_a_train():
    x, _, z, w = UNIT
    exact = (np.sin(x + 2) - np.sin(x)) / 2 * np.exp(z * w) + x * w
    assert_allclose(train(four).integral(axis=1)(x, z, w), exact, atol=1e-7)


def test_integrals_to_infinity_converge_or_are_refused():
    a = jq.approximate(
        lambda x, y, z: (1 + y * z) / (1 + x**2) + y - 0.5, [(0, np.inf), (0, 1), (0, 1)], tol=1e-8
    )
    assert_allclose(a.slice({1: 0.5}).integral(), 1.25 * np.pi / 2, 1e-5)
    assert_allclose(a.integral([(0, 1)] * 3), 1.25 * np.pi / 4, 1e-7)
    with pytest.raises(ValueError, match="diverges"):
        a.integral(axis=0)
    with pytest.raises(ValueError, match="infinite"):
        a.sobol_indices()


def test_sums_and_multiples():
    a, b = train(coupled), train(coupled, 1e-4)
    u, v = a(*POINTS), b(*POINTS)
    assert_allclose((2 - a / 4 + np.float64(3) * b)(*POINTS), 2 - u / 4 + 3 * v, atol=1e-12)
    assert_allclose((1j * a + b + 2j)(*POINTS), 1j * u + v + 2j, atol=1e-12)
    assert_allclose(
        ((2 + 1j) * train(waves) - 1)(*POINTS), (2 + 1j) * waves(*POINTS) - 1, atol=1e-6
    )
    assert (a - a).norm() < 1e-14 and (a - b).norm() / a.norm() == pytest.approx(b.error, rel=0.1)
    with pytest.raises(ValueError, match="one domain"):
        a + train(four)


def test_the_norm_of_a_sum_has_derivatives():
    a = train(coupled, 1e-4)
    squared = jax.jit(jax.value_and_grad(jax.grad(lambda s: (s * a + a).norm() ** 2)))
    assert_allclose(squared(2.0), np.array([6, 2]) * a.norm() ** 2)


def test_a_logarithm_takes_shifts_and_factors_and_has_integrals():
    a = train(steep, 1e-6, norm="relative")
    assert_allclose((-a / 2).derivative(1, 0, 0)(*POINTS), 10 * steep(*POINTS), 1e-5)
    assert_allclose((1 - a).minimum().value, 1 - np.exp(12), 1e-6)
    plain = train(steep, 1e-9)
    assert_allclose([a.integral(), a.norm()], [plain.integral(), plain.norm()], 1e-4)
    assert_allclose((a + a)(*POINTS), 2 * steep(*POINTS), 1e-5)


def test_truncation_lowers_the_ranks_of_a_sum():
    a = train(coupled)
    b = (a + a).truncate(1e-4)
    assert b.size < 1.15 * train(coupled, 1e-4).size
    assert l2_error(b / 2, coupled) == pytest.approx(b.error, rel=0.05) and b.error <= 1e-4
    c = a.truncate(max_terms=150)
    assert c.size <= 150 and l2_error(c, coupled) == pytest.approx(c.error, rel=0.05)
    with pytest.warns(jq.ConvergenceWarning, match="that much error before"):
        b.truncate(1e-6)
    with pytest.raises(ValueError, match="no fit in H1"):
        a.truncate(1e-3, norm="H1")


def test_truncation_in_the_maximum_norm():
    b = train(coupled).truncate(1e-3, norm="max")
    assert b.size < min(train(coupled).size / 2, 1.2 * train(coupled, 1e-3, "max").size)
    assert max_error(b, coupled) <= 1.05 * b.error <= 1.05e-3


def test_the_indices_of_the_ishigami_function():
    a = jq.approximate(
        lambda x, y, z: np.sin(x) * (1 + z**4 / 10) + 7 * np.sin(y) ** 2,
        [(-np.pi, np.pi)] * 3,
        tol=1e-9,
    )
    x, y, xz = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
    assert_allclose(
        a.sobol_indices(), np.array([[x, y, 0], [x + xz, y, xz]]) / (x + y + xz), atol=1e-8
    )
    assert_allclose(a.maximum().value, 8 + np.pi**4 / 10, 1e-7)


def test_the_indices_of_sobols_g_function_with_a_large_mean():
    offsets = np.array([0, 1, 4.5, 9])

    def g(*x):
        product = np.prod([(abs(4 * t - 2) + c) / (1 + c) for t, c in zip(x, offsets)], axis=0)
        return np.stack([product + 1e3, x[1] + 0 * product], axis=-1)

    first, total = jq.approximate(g, [(0, 1)] * 4, tol=1e-11, breaks=[[0.5]] * 4).sobol_indices()
    each = 1 / (3 * (1 + offsets) ** 2)
    variance = np.prod(1 + each) - 1
    assert_allclose(first, np.c_[each / variance, [0, 1, 0, 0]], atol=1e-7)
    assert_allclose(total[:, 0], each / (1 + each) * (1 + variance) / variance, atol=1e-7)


def test_indices_that_are_only_error_get_a_warning():
    with pytest.warns(UserWarning, match="no correct digit"):
        jq.approximate(lambda *x: 1e6 + coupled(*x), BOX, tol=1e-4, norm="L2").sobol_indices()
    assert not np.any((0 * train(coupled, 1e-4) + 1).sobol_indices())


@pytest.mark.parametrize(("axes", "place"), [(3, 0), (3, 7.3), (6, -11)])
def test_the_deepest_of_griewanks_pits(axes, place):
    """No step along one axis leads there from the next deepest, which are 0.007 higher."""

    def f(*x):
        waves = np.prod([np.cos((t - place) / np.sqrt(n)) for n, t in enumerate(x, 1)], axis=0)
        return 2 + sum((t - place) ** 2 for t in x) / 4000 - waves

    a = jq.approximate(f, [(-50, 50)] * axes)
    for value, point in a.minimum(), (2 - a).maximum():
        assert_allclose([value, *point], [1, *[place] * axes], atol=1e-3)


def test_a_narrow_pit_among_wide_ones():
    places = np.random.default_rng(0).uniform(0.2, 0.8, (4, 6))

    def f(*x):
        squares = ((np.stack(x, -1)[..., None, :] - places) ** 2).sum(axis=-1)
        return 3 - np.exp(-squares / np.array([0.02, 0.12, 0.1, 0.12]) ** 2) @ [1.1, 1, 1, 1]

    a = jq.approximate(f, [(0, 1)] * 6, points=places, norm="max", tol=1e-4)
    assert_allclose(a.minimum().point, places[0], atol=1e-3)


def test_thirty_two_variables(tmp_path):
    rates = 1 / np.arange(1, 33)
    a = jq.approximate(lambda *x: np.exp(-rates @ np.array(x)), [(0, 1)] * 32, sampling="frugal")
    a.save(tmp_path / "a.npz")
    a, x = jq.load(tmp_path / "a.npz"), np.random.default_rng(0).random((32, 50))
    assert_allclose(a(*x), np.exp(-rates @ x), 1e-5)
    assert_allclose(a.integral(), np.prod(-np.expm1(-rates) / rates), 1e-6)
    assert a.minimum().point == (1,) * 32


def test_the_minimum_at_the_end_of_a_slanting_valley():
    a = jq.approximate(
        lambda x, y, z: 1 + 100 * (x - y) ** 2 + (x + y - z / 2) ** 2 + (z - 1.7) ** 2,
        BOX,
        tol=1e-12,
    )
    value, point = a.minimum()
    assert_allclose((value, *point), (1, 0.425, 0.425, 1.7), atol=1e-6)
    assert a.maximum().point == (1, -1, 3)
    with pytest.raises(ValueError, match="one real output"):
        train(waves).minimum()


def test_minimize_fits_a_train_to_other_values():
    def other(x, y, z):
        return coupled(x, y, z) + x * z / 5

    lines, weights = gauss(BOX, 12)
    values = on_grid(other, lines)
    b = jq.minimize(
        lambda u: jnp.sum(weights * (u.on_grid(*lines) - values) ** 2), train(coupled, 1e-4)
    )
    assert l2_error(b, other) < 1e-3


def test_the_plot_of_slices():
    panels = jq.plot.slices(train(coupled), (0.2, 0.5, 2))
    y, values = panels[1].lines[0].get_data()
    assert len(panels) == 3
    assert_allclose(values, coupled(0.2, y, 2), atol=1e-7)
    pyplot.close(panels[0].figure)
    with pytest.raises(ValueError, match="must lie in the domain"):
        jq.plot.slices(train(coupled), (0.2, 0.5, 9))
