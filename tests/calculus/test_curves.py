"""Contours and common roots in two variables, against curves and points in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq
from tests.results.examples import legendre

SQUARE = [(-1, 1), (-1, 1)]


def exact(f):
    return legendre(f, SQUARE, degree=6)


def length(curve):
    return np.hypot(*np.diff(curve, axis=0).T).sum()


def is_closed(curve):
    return np.array_equal(curve[0], curve[-1])


def critical_points(a):
    return jq.common_roots(a.derivative(1, 0), a.derivative(0, 1))


def waves(x, y):
    return np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)


def bell(x, y):
    return np.exp(-50 * (x * x + y * y))


@pytest.mark.parametrize("options", [{}, {"low_rank": True, "norm": "L2"}])
def test_a_circle_is_one_closed_curve(options):
    (circle,) = jq.approximate(lambda x, y: x**2 + y**2, SQUARE, **options).contours(0.25)
    assert is_closed(circle) and length(circle) == pytest.approx(np.pi, abs=1e-5)
    assert_allclose(np.hypot(*circle.T), 0.5, 1e-12)


def test_a_circle_of_a_default_train():
    a = jq.approximate(lambda x, y: x**2 + y**2, SQUARE, low_rank=True)
    (circle,) = a.contours(0.25)
    assert is_closed(circle) and length(circle) == pytest.approx(np.pi, abs=1e-5)
    assert_allclose(np.hypot(*circle.T), 0.5, 1e-10)


def test_in_32_bit_mode(single_precision):
    (circle,) = jq.approximate(lambda x, y: x**2 + y**2, SQUARE).contours(0.25)
    assert is_closed(circle) and length(circle) == pytest.approx(np.pi, abs=1e-4)
    assert len(critical_points(jq.approximate(waves, [(0.1, 0.9)] * 2))) == 5


def test_a_curve_far_smaller_than_the_grid():
    (circle,) = exact(lambda x, y: (x - 0.123) ** 2 + (y - 0.4567) ** 2).contours(1e-8)
    assert is_closed(circle) and length(circle) == pytest.approx(2e-4 * np.pi, 1e-5)


def test_every_island_is_found():
    islands = jq.approximate(waves, SQUARE).contours(0.999)
    assert len(islands) == 8 and all(map(is_closed, islands))
    assert_allclose(waves(*np.concatenate(islands).T), 0.999, atol=1e-5)


def test_the_branches_at_a_near_saddle_are_not_mixed_up():
    branches = exact(lambda x, y: (x - 0.1) * (y - 0.23) - 1e-7).contours()
    assert sorted(set(np.sign(curve[:, 0] - 0.1)).pop() for curve in branches) == [-1, 1]
    assert all(np.ptp(np.sign(curve - [0.1, 0.23])) == 0 for curve in branches)


def test_a_side_or_a_seam_at_the_level_is_a_curve(default_tol):
    def ends(f, domain=None, level=0):
        curves = jq.approximate(f, domain).contours(level)
        return sorted(sorted(curve[[0, -1]].round(4).tolist()) for curve in curves)

    assert ends(lambda x, y: x * (2 + y)) == [[[0, 0], [0, 1]]]
    assert ends(lambda x, y: 3 + np.exp(x) * (2 - y), [(0, 1), (1, 2)], 3) == [[[0, 2], [1, 2]]]
    seam = ends(lambda x, y: np.sin(np.pi * x) * (1 + y), [jq.PeriodicAxis(0, 2), (0, 1)])
    assert seam == [[[0, 0], [0, 1]], [[1, 0], [1, 1]]]
    assert len(ends(lambda x, y: np.sin(2 * np.pi * x) * np.sin(np.pi * y))) == 5


def test_no_curve_and_none_along_a_jump():
    assert exact(lambda x, y: x * x + y * y).contours(-1) == []
    pieces = jq.approximate(lambda x, y: y + 0.5 * (x > 0.2), SQUARE).contours()
    assert_allclose(sorted(map(length, pieces)), [0.8, 1.2])


def test_other_axes_and_norms():
    plane = jq.approximate(lambda x, y: 1 / ((1 + x * x) * (1 + y * y)), [(-np.inf, np.inf)] * 2)
    (curve,) = plane.contours(0.1)
    assert is_closed(curve)
    assert_allclose((1 + curve**2).prod(axis=1), 10, 1e-4)
    (circle,) = jq.approximate(bell, SQUARE, norm="relative").contours(np.exp(-32))
    assert length(circle) == pytest.approx(1.6 * np.pi, 1e-5)
    (hyperbola,) = jq.approximate(
        np.multiply, [jq.LogAxis(1e-3, 1e3)] * 2, norm="relative"
    ).contours(1)
    assert_allclose(hyperbola.prod(axis=1), 1)


def test_a_loose_fit_keeps_its_curves_and_points():
    a = jq.approximate(waves, [(0.1, 0.9)] * 2, tol=1e-2)
    assert len(a.contours(0.8)) == 2 and len(critical_points(a)) == 5


def test_noise_in_a_tail_gives_a_warning_and_no_curves_or_points():
    a = jq.approximate(bell, SQUARE)
    with pytest.warns(UserWarning, match="cannot be told from the level") as caught:
        assert a.contours() == []
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="not isolated"):
        assert_allclose(critical_points(a), [[0, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("side", "quarters"),
    [
        ((0.1, 0.9), [(1, 1), (1, 3), (2, 2), (3, 1), (3, 3)]),
        ((0, 1), [(i, j) for i in range(5) for j in range(5) if (i + j) % 2 == 0]),
        (jq.PeriodicAxis(0, 1), [(i, j) for i in range(4) for j in range(4) if (i + j) % 2 == 0]),
    ],
)
def test_each_critical_point_is_found_once(side, quarters):
    points = critical_points(jq.approximate(waves, [side, side]))
    assert points.shape == (len(quarters), 2)
    assert abs(points[:, None] - np.array(quarters) / 4).max(axis=2).min(axis=0).max() < 1e-4


@pytest.mark.parametrize("seed", [1, 5])
def test_random_waves_have_the_critical_points_of_newtons_method_on_their_formula(seed):
    random = np.random.default_rng(seed)
    k, phases, heights = 5 * random.normal(size=(6, 2)), 7 * random.random(6), random.normal(size=6)
    points = random.uniform(-1, 1, (3000, 2))
    for _ in range(40):
        angles = points @ k.T + phases[None]
        slopes = (heights[None] * np.cos(angles)) @ k
        bends = np.einsum("i,ni,ij,ik->njk", heights, -np.sin(angles), k, k)
        points -= np.linalg.solve(bends, slopes[..., None])[..., 0].clip(-0.05, 0.05)
    is_root = (abs(slopes).max(axis=1) < 1e-9) & (abs(points).max(axis=1) < 1)

    def f(x, y):
        return sum(h * np.sin(p * x + q * y + s) for h, (p, q), s in zip(heights, k, phases))

    expected = np.unique(points[is_root].round(6), axis=0)
    assert_allclose(critical_points(jq.approximate(f, SQUARE)), expected, atol=1e-4)


@pytest.mark.parametrize(("gap", "xs"), [(-1e-3, []), (0, [0]), (1e-8, [-1e-4, 1e-4])])
def test_a_line_that_misses_touches_and_cuts_a_circle(gap, xs):
    circle, line = exact(lambda x, y: x * x + y * y - 0.25), exact(lambda x, y: y - 0.5 + gap)
    points = jq.common_roots(circle, line)
    assert points.shape == (len(xs), 2)
    assert_allclose(points[:, 0], xs, atol=1e-6)


def test_a_common_curve_is_left_out_with_a_warning():
    a = jq.approximate(lambda x, y: (x - y) * (x - 0.5), SQUARE)
    b = jq.approximate(lambda x, y: (x - y) * np.sin(y + 0.3), SQUARE)
    with pytest.warns(UserWarning, match="not isolated"):
        assert_allclose(jq.common_roots(a, b), [[0.5, -0.3]], atol=1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a: a.slice(y=0).contours(), ValueError, "two variables"),
        (lambda a: (1j * a).contours(), ValueError, "one real output"),
        (lambda a: a.contours(np.nan), ValueError, "one finite number"),
        (lambda a: (0 * a).contours(), ValueError, "every point"),
        (lambda a: jq.common_roots(a, np.add), TypeError, "two results"),
        (lambda a: jq.common_roots(a, legendre(np.add, [(0, 1)] * 2)), ValueError, "one domain"),
    ],
)
def test_wrong_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(exact(np.add))
