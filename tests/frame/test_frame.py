import json
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.special import eval_sh_legendre

from jaxquark import Frame
from jaxquark.frame.splines import cdf_mask

FRAMES = [Frame(m) for m in range(2, 7)] + [Frame(2, 4), Frame(3, 5), Frame(2, 8), Frame(4, 6, 3)]
MARBURG = Path(__file__).parents[3] / "shared" / "reference" / "marburg_values.json"


def gauss(cells, points=12):
    nodes, weights = np.polynomial.legendre.leggauss(points)
    x = (np.arange(cells)[:, None] + (nodes + 1) / 2) / cells
    return x.ravel(), np.tile(weights / 2 / cells, cells)


X, W = gauss(64)


def quarks(order, level, degree=0):
    frame = Frame(order, enriched=True)
    label = (level, 1) if level > frame.coarsest_level else (level - 1, 0)
    return frame, [(degree, label[0], k, label[1]) for k in range(1 - order, 2**level)]


def quarklets(frame, degrees, finest=5):
    levels = range(frame.coarsest_level, finest + 1)
    return [(p, j, k) for p in degrees for j in levels for k in range(2**j)]


def values(frame, rows, x=X, derivative=0):
    return np.asarray(frame.evaluate(rows, x, derivative))


def distance_from_span(basis, targets):
    return np.abs(basis @ np.linalg.lstsq(basis, targets)[0] - targets).max()


@pytest.mark.parametrize("order", range(2, 7))
class TestBSplines:
    def test_agree_with_scipy_and_sum_to_one(self, order):
        x = np.linspace(0, 1, len(X) + 1)[np.r_[:100, 101 : len(X) + 1]]
        for level in (1, 5):
            knots = np.clip(np.arange(1 - order, 2**level + order) / 2**level, 0, 1)
            truth = BSpline(knots, np.eye(2**level + order - 1), order - 1)
            ours = values(*quarks(order, level), x) / 2 ** (level / 2)
            np.testing.assert_allclose(ours, truth(x), atol=1e-14)
            np.testing.assert_allclose(ours.sum(axis=1), 1, atol=1e-14)
        slopes = values(*quarks(order, 5), x, derivative=1) / 2**2.5
        np.testing.assert_allclose(slopes, truth(x, 1), atol=1e-11)

    def test_refine_with_binomial_weights(self, order):
        coarse, fine = values(*quarks(order, 4)), values(*quarks(order, 5))
        mask = np.polynomial.polynomial.polypow([0.5, 0.5], order) * np.sqrt(2)
        inner = fine[:, order - 1 + 6 :][:, : order + 1] @ mask
        np.testing.assert_allclose(coarse[:, order - 1 + 3], inner, atol=1e-13)
        assert distance_from_span(fine, coarse) < 1e-12

    def test_quarks_reproduce_polynomials_of_higher_degree(self, order):
        basis = np.hstack([values(*quarks(order, 5, p)) for p in range(3)])
        assert distance_from_span(basis, X[:, None] ** np.arange(order + 2)) < 1e-11

    def test_quarks_follow_the_papers_formula(self, order):
        plain, cubic = values(*quarks(order, 5)), values(*quarks(order, 5, 3))
        for column, k in enumerate(range(1 - order, 32)):
            if k < 0:
                factor = 32 * X / (k + order)
            elif k <= 32 - order:
                factor = (32 * X - k - order // 2) / np.ceil(order / 2)
            else:
                factor = 32 * (1 - X) / (32 - k)
            np.testing.assert_allclose(cubic[:, column], factor**3 * plain[:, column], atol=1e-13)


@pytest.mark.parametrize("frame", FRAMES, ids=lambda f: f"{f.order}-{f.vanishing_moments}")
class TestQuarklets:
    def test_moments_vanish_at_the_boundary_too(self, frame):
        rows = np.array(quarklets(frame, range(4)))
        psi = values(frame, rows)
        legendre = eval_sh_legendre(np.arange(frame.vanishing_moments)[:, None], X)
        assert np.abs((legendre * W) @ psi).max() < 1e-12
        assert (W @ psi**2)[(rows[:, 0] == 0) | (rows[:, 1] > 0)].min() > 1e-5

    def test_right_boundary_mirrors_the_left_and_has_unit_norm(self, frame):
        count = (frame.order + frame.vanishing_moments - 2) // 2
        left = values(frame, [(p, 5, k) for p in range(3) for k in range(count)])
        right = values(frame, [(p, 5, 31 - k) for p in range(3) for k in range(count)])
        np.testing.assert_allclose(left, right[::-1], atol=1e-11)
        np.testing.assert_allclose(W @ left**2, 1)

    def test_wavelets_complete_the_coarse_splines_to_a_basis(self, frame):
        j0 = frame.coarsest_level
        coarse = [(0, j0 - 1, k) for k in range(1 - frame.order, 2**j0)]
        basis = values(frame, coarse + quarklets(frame, [0], finest=4))
        splines = values(*quarks(frame.order, 5))
        assert basis.shape == splines.shape
        assert distance_from_span(basis, splines) < 1e-7

    def test_inner_support(self, frame):
        half = (frame.order + frame.vanishing_moments) // 2
        support = X[values(frame, [(2, 5, 16)])[:, 0] != 0]
        np.testing.assert_allclose(
            [support[0], support[-1]], np.r_[17 - half, 16 + half] / 32, 1e-3
        )

    def test_smoothness_is_that_of_the_splines(self, frame):
        rows, knots = quarklets(frame, range(3), finest=3), np.arange(1, 16) / 16
        for derivative in (frame.order - 2, frame.order - 1):
            sides = values(frame, rows, [np.nextafter(knots, 0), knots], derivative)
            jump = np.abs(sides[0] - sides[1]).max() / np.abs(sides).max()
            assert (jump < 1e-12) == (derivative == frame.order - 2)


def test_masks_are_the_published_ones():
    assert cdf_mask(2, 2) == [Fraction(n, 4) for n in (1, 2, -6, 2, 1)]
    assert cdf_mask(3, 3) == [Fraction(n, 32) for n in (3, 9, -7, -45, 45, 7, -9, -3)]


def test_polynomials_are_orthonormal_legendre():
    degrees = np.arange(40)
    ours = values(Frame(enriched=True), [(p, 0, 0, 2) for p in degrees])
    truth = eval_sh_legendre(degrees, X[:, None]) * np.sqrt(2 * degrees + 1)
    np.testing.assert_allclose(ours, truth, atol=1e-11)


def test_level_50_keeps_its_digits_at_both_ends():
    frame, t = Frame(4), np.arange(0, 64) / 8
    shallow = values(frame, [(1, 5, 0), (1, 5, 5)], t / 2**5) * 2**22.5
    np.testing.assert_allclose(values(frame, [(1, 50, 0), (1, 50, 5)], t / 2**50), shallow, 0, 1e-6)
    mirrored = values(frame, [(1, 50, 2**50 - 1)], 1 - t / 2**50)
    np.testing.assert_allclose(mirrored, shallow[:, :1], 0, 1e-6)  # of values near 3e7


def test_evaluation_is_traceable_and_zero_outside(single_precision):
    square = jax.jit(lambda x: Frame(3).evaluate([(0, -1, 0)], x)[0])
    assert square(0.5).dtype == np.float32
    assert [square(x) for x in (-0.5, 0.5, 1.0, 1.5)] == [0, 0.25, 1, 0]
    assert jax.grad(square)(1.0) == 2


@pytest.mark.skipif(not MARBURG.exists(), reason="the Marburg library's values are not at hand")
def test_agrees_with_the_marburg_software_library():
    for case in json.loads(MARBURG.read_text()):
        quark = case["kind"] == "quark"
        frame = Frame(case["m"], case["mt"], case["j"] if quark else case["j0"])
        row = [(case["p"], case["j"] - quark, case["k"])]
        ours = np.array([values(frame, row, case["x"], d)[:, 0] for d in (0, 1)])
        sign = 1 if quark else np.sign(ours[0] @ case["value"])
        np.testing.assert_allclose(sign * ours, [case["value"], case["deriv"]], 1e-7, 1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 1}, "order must be one of the integers 2, 3, 4, 5, 6"),
        ({"order": 3.0}, "order must be"),
        ({"order": 3, "vanishing_moments": 4}, "integers 3, 5, 7"),
        ({"order": 4, "vanishing_moments": 2}, "integers 4, 6"),
        ({"order": 2, "coarsest_level": 0}, "coarsest_level .* integers 1, 2"),
        ({"delta": 1}, "above 1"),
        ({"enriched": "no"}, "True or False"),
    ],
)
def test_impossible_frames_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Frame(**arguments)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((-1, 0, 0, 0), "at least 0"),
        ((0, -2, 0, 0), "at least -1"),
        ((0, 51, 0, 0), "at most 50"),
        ((0, 2, 4, 0), "a quarklet needs"),
        ((0, -1, -3, 0), "a quark needs"),
        ((0, 0, 0, 2), "only an enriched frame"),
    ],
)
def test_impossible_rows_are_named(row, message):
    with pytest.raises(ValueError, match=f"Row 1 .*{message}"):
        Frame(3).evaluate([(0, 0, 0, 0), row], 0.5)
