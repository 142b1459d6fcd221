"""Jumps and kinks along an axis are found, located to rounding, and fitted exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquark as jq
from jaxquark.frame.indices import Kind

X = np.linspace(0, 1, 10_001)


def saw(x):
    return np.where(x < 0.6, x, x - 1)


@pytest.mark.parametrize("norm", ["L2", "H1", "max"])
def test_a_jump_is_exact_on_both_of_its_floats(norm):
    a, x = jq.approximate(saw, norm=norm), np.r_[X, 0.6, np.nextafter(0.6, 0)]
    assert a.breaks[0].tolist() == [0.6] and a.size <= 4 and a.domain == ((0, 1),)
    for values in a(x), jax.jit(a)(x), a(np.tile(x, 2))[: len(x)]:
        np.testing.assert_allclose(values, saw(x), atol=1e-11)
    np.testing.assert_allclose(a.derivative(1)(x), 1, atol=1e-10)


def test_extrema_roots_and_integrals_at_a_jump():
    a = jq.approximate(saw)
    for (value, point), exact in (a.minimum(), -0.4), (a.maximum(), 0.6):
        np.testing.assert_allclose([value, a(*point), *point], [exact, exact, 0.6])
    np.testing.assert_allclose((a - 0.1).roots(), [0.1])  # the jump across zero is no root
    np.testing.assert_allclose(a.integral((0.5, 0.7)), 0.02)


@pytest.mark.parametrize(
    "f, side, place",
    [
        (lambda x: x > 0.5, (0, 1), np.nextafter(0.5, 1)),
        (lambda x: np.exp(x) * (x >= 0), (-1, 2), 0),
        (lambda x: 2 + jnp.sign(x - 1e-7) * jnp.cos(x), (0, 1), 1e-7),
        (lambda x: np.where(x < 1e9 + 0.3, 1, 2), (1e9, 1e9 + 1), 1e9 + 0.3),
        (lambda x: np.where(x < 70, 1, 2) / (1 + x), jq.LogAxis(1e-3, 1e3), 70),
    ],
)
def test_the_break_is_the_first_float_of_the_right_side(f, side, place):
    a = jq.approximate(f, side, norm="max", tol=1e-5)
    assert a.converged and a.breaks[0].tolist() == [place]


@pytest.mark.parametrize("place", [1 / 3, 0.5, 0.2501])
def test_a_kink_is_located_and_stays_continuous(place):
    a = jq.approximate(lambda x: abs(x - place) * np.exp(x) + np.sin(3 * x), tol=1e-5)
    (found,) = a.breaks[0]
    assert abs(found - place) < 1e-14 and a.size < 20
    assert abs(a(found) - a(np.nextafter(found, 0))) < 1e-13


def test_many_jumps():
    def f(x):
        return np.round(2 * np.exp(x) * np.sin(8 * x))

    a, x = jq.approximate(f, (-1, 1), norm="max"), np.linspace(-1, 1, 200_001)
    assert (
        len(a.breaks[0]) == np.count_nonzero(np.diff(f(x))) and a.size == 2 * len(a.breaks[0]) + 2
    )
    np.testing.assert_allclose(a(x), f(x), atol=1e-11)


def test_a_table_with_linear_interpolation_takes_a_term_for_each_entry():
    knots, values = np.linspace(0, 1, 21) ** 2, np.cos(np.arange(21.0) ** 2)
    a = jq.approximate(lambda x: np.interp(x, knots, values), norm="max")
    assert a.size == len(knots)
    np.testing.assert_allclose(a(X), np.interp(X, knots, values), atol=1e-11)


def test_a_rectangle_a_layer_beside_a_jump_and_a_relative_jump():
    def rectangle(x, y):
        return (x >= 0.3) * (y < 0.7) * np.exp(x * y)

    def layer(x):
        return (x >= 0.3) * np.exp(-abs(x - 0.3) / 1e-4) + np.sin(9 * x)

    a, x = jq.approximate(rectangle, norm="max"), X[::50]
    assert [b.tolist() for b in a.breaks] == [[0.3], [0.7]] and a.size < 60
    np.testing.assert_allclose(a.on_grid(x, x), rectangle(x[:, None], x), atol=2e-6)
    np.testing.assert_allclose(a.slice(y=0.7)(0.5), 0, atol=2e-6)
    b = jq.approximate(layer, norm="max")
    assert b.size < 80 and abs(b(X) - layer(X)).max() < 1.5e-6
    c = jq.approximate(lambda x: np.where(x < 0.3, 1e-30, np.exp(x)), norm="relative")
    np.testing.assert_allclose(c(np.array([0.29, 0.3])), [1e-30, np.exp(0.3)], rtol=1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.tanh((x - 0.4) / 1e-6),
        lambda x: abs(x - 0.4) ** 1.5,
        lambda x: abs(x - 0.4) ** 0.5,
        lambda x, y: abs(x - y / 2 - 0.2),
    ],
)
def test_other_features_are_no_breaks(f):
    assert not any(map(len, jq.approximate(f, tol=1e-3).breaks))


def test_known_breaks_and_switching_detection_off():
    def pulse(x):
        return 1.0 * (x >= 0.3) * (x < 0.3 + 1e-9)  # far too narrow to be seen

    a = jq.approximate(pulse, breaks=[0.3, 0.3 + 1e-9], norm="max")
    np.testing.assert_allclose(a(0.3 + np.array([-1e-12, 0, 5e-10, 2e-9])), [0, 1, 1, 0], atol=1e-6)
    b = jq.approximate(lambda x, y: x * y, breaks=[[0, 0.25], []])
    assert [own.tolist() for own in b.breaks] == [[0.25], []] and b.size <= 6
    smooth = jq.approximate(saw, tol=1e-3, breaks=False, norm="L2")
    assert not len(smooth.breaks[0]) and smooth.indices[..., 3].max() < Kind.SEGMENT


def test_sums_truncation_trees_and_projection_keep_the_breaks():
    a, b = jq.approximate(saw), jq.approximate(lambda x: abs(x - 0.25) * np.exp(x), tol=1e-10)
    total = (a + b).truncate(1e-5)
    np.testing.assert_allclose(total.breaks[0], [0.25, 0.6])
    np.testing.assert_allclose(total(X), saw(X) + abs(X - 0.25) * np.exp(X), atol=1e-4)
    assert b.tree.kept.all()
    np.testing.assert_allclose(a.project(lambda x: 1.0 * (x >= 0.6))(X), X >= 0.6, atol=1e-10)


def test_zero_boundary_values_with_a_kink():
    a = jq.approximate(lambda x: np.minimum(x / 0.3, (1 - x) / 0.7), zero_boundary=True, norm="max")
    np.testing.assert_allclose(a(np.array([0, 1])), 0, atol=1e-14)
    assert a.converged and abs(a(0.3) - 1) < 1e-6


def test_single_precision_keeps_each_point_on_its_side(single_precision):
    a = jq.approximate(lambda x: np.where(x < 0.7, x, x - 1), norm="max")
    doubles, singles = 0.7 + np.array([-1e-12, 0]), np.float32(0.7) + np.float32([0, 6e-8])
    for values in a(doubles), jax.jit(a)(singles):
        np.testing.assert_allclose(values, [0.7, -0.3], atol=1e-5)
    for value, point in a.minimum(), a.maximum():
        np.testing.assert_allclose(jax.jit(a)(*point), value, atol=1e-5)


@pytest.mark.parametrize(
    "breaks, message",
    [
        ([1.5], "outside"),
        ([np.nan], "outside"),
        ([[0.1], [0.2]], "one array"),
        ("auto", "one array"),
        (True, "one array"),
        (np.linspace(0, 1, 1000), "at most"),
    ],
)
def test_bad_breaks_are_refused(breaks, message):
    with pytest.raises(ValueError, match=message):
        jq.approximate(np.exp, breaks=breaks)
