import itertools

import numpy as np
import pytest
from scipy.special import eval_sh_legendre

import jaxquark as jq
from jaxquark.domain.box import as_domain
from jaxquark.formats.spaces import Space
from jaxquark.formats.terms import TermsFormat
from jaxquark.frame.boundary import pinned_polynomials, ramps, vanishes
from jaxquark.poly.dictionary import Dictionary

FRAME = jq.Frame(6, enriched=True)
X = np.r_[np.linspace(0, 1, 60), 1e-4, 1 - 1e-4]
ROWS = np.array(
    [(1, 0, 0, 3), (1, 0, 1, 3), (2, 0, 0, 3), (9, 0, 0, 3), (0, 3, -5, 4), (0, 12, 4095, 4)]
)


def formulas(x):
    def bubble(p):
        difference = eval_sh_legendre(p, x) - eval_sh_legendre(p - 2, x)
        return difference / np.sqrt(1 / (2 * p + 1) + 1 / (2 * p - 3))

    left = 1 - x - np.maximum(1 - 8 * x, 0) ** 5
    right = x - np.maximum(1 - 4096 * (1 - x), 0) ** 5
    return np.c_[np.sqrt(3) * x, np.sqrt(3) * (x - 1), bubble(2), bubble(9), left, right]


def test_pinned_polynomials_and_ramps_follow_their_formulas():
    np.testing.assert_allclose(FRAME.evaluate(ROWS, X), formulas(X), atol=1e-12)
    slopes = (formulas(X + 1e-9) - formulas(X - 1e-9)) / 2e-9
    on_host = Dictionary(FRAME, ROWS).sample(X, 1) * (ROWS[:, 0] + 1)
    np.testing.assert_allclose(on_host, slopes, 1e-5, 1e-5)


def test_they_tabulate_integrate_and_survive_a_file(tmp_path):
    coefficients = np.random.default_rng(0).normal(size=len(ROWS))
    a = jq.Approximant(coefficients, TermsFormat(Space(FRAME, as_domain((0, 1)), ROWS[:, None])))
    a.save(tmp_path / "a.npz")
    scaled = coefficients / (ROWS[:, 0] + 1)
    for function in (jq.load(tmp_path / "a.npz"), a.tabulate(1e-13)):
        np.testing.assert_allclose(function(X), formulas(X) @ scaled, atol=1e-11)
    integrals = [0.75**0.5, -(0.75**0.5), -(1.2**-0.5), 0, 1 / 2 - 1 / 48, 1 / 2 - 1 / 6 / 4096]
    assert a.integral() == pytest.approx(scaled @ integrals)


@pytest.mark.parametrize(
    ("row", "level", "shift"),
    [*((row, 0, 0) for row in ROWS[:4]), (ROWS[4], 2, 0), (ROWS[5], 11, 2047)],
)
def test_the_root_owns_pinned_polynomials_and_the_end_cells_own_ramps(row, level, shift):
    tree = jq.near_best_tree([row], [1], FRAME)
    assert tree.error == 0 and len(tree.nodes) == 2 * level + 1
    assert tree.degrees[tree.nodes.tolist().index([level, shift])] == row[0]


@pytest.mark.parametrize("order", [2, 3, 6])
def test_vanishes_agrees_with_the_values_at_the_ends(order):
    frame, levels = jq.Frame(order, enriched=True), range(int(order == 2), 5)
    rows = [(0, levels[0] - 1, k, 0) for k in range(1 - order, 2 ** levels[0])]
    rows += [(p, j, k, 0) for p in (0, 1) for j in levels for k in range(2**j)]
    rows += [(p, 3, k, 1) for p in (0, 1) for k in range(1 - order, 8)]
    rows = np.array([*rows, (2, 0, 0, 2), *ROWS[:4]])
    rows = np.r_[rows, ramps(frame, rows, 0), ramps(frame, rows, 1)]
    assert np.sum(rows[:, 3] == 4) == 2
    zero = np.abs(frame.evaluate(rows, [0, 1])) < 1e-10
    for ends in itertools.product((False, True), repeat=2):
        assert (vanishes(frame, rows, ends) == zero[np.array(ends)].all(axis=0)).all()


@pytest.mark.parametrize("ends", [(True, False), (False, True), (True, True)])
def test_pinned_polynomials_are_a_basis(ends):
    basis = np.asarray(FRAME.evaluate(pinned_polynomials(6, ends), X))
    truth = (X ** ends[0] * (1 - X) ** ends[1])[:, None] * np.vander(X, 7 - sum(ends))
    assert basis.shape == truth.shape
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, truth)[0], truth, atol=1e-12)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((0, 0, 0, 3), "a pinned polynomial"),
        ((2, 0, 1, 3), "a pinned polynomial"),
        ((1, 3, 7, 4), "a ramp"),
        ((0, 3, 2, 4), "a ramp"),
        ((0, 0, 0, 4), "a level above 0"),
    ],
)
def test_impossible_rows_are_named(row, message):
    with pytest.raises(ValueError, match=message):
        FRAME.evaluate([row], 0.5)
