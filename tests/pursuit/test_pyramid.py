"""The pyramid algorithm against the values of the frame's own kernel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxquark.frame.indices import as_rows
from jaxquark.poly.dictionary import Dictionary
from jaxquark.pursuit.masks import FRAME
from jaxquark.pursuit.pyramid import AxisCandidates, InnerProducts

SITES = {
    "one": np.zeros(1),
    "few": np.linspace(0, 1, 5),
    "even": np.linspace(0, 1, 150),
    "graded": np.r_[0, np.geomspace(1e-9, 1, 25)],
    "clusters": np.r_[0, 0.3 + 1e-5 * np.arange(20), 1 - 1e-4 * np.arange(9)[::-1]],
}


@pytest.mark.parametrize("is_periodic", [False, True])
@pytest.mark.parametrize("name", SITES)
def test_sums_and_products_agree_with_the_matrix_of_values(name, is_periodic):
    random, sites = np.random.default_rng(0), SITES[name]
    points = random.permutation(np.r_[sites, (sites[1:] + sites[:-1]) / 2, random.random(100)])
    axis, weights = AxisCandidates(points, sites, is_periodic), random.random(len(points))
    matrix = Dictionary(FRAME, as_rows(FRAME, axis.rows)).sample(points)
    sizes = 2.0 ** (axis.rows[:, 1] / 2)
    scaled = matrix / sizes
    assert_allclose(axis.synthesise(np.diag(1 / sizes)), scaled, atol=1e-12)
    for some in np.arange(len(axis)), np.arange(len(axis) // 2, len(axis)):
        assert_allclose(axis.values(some).toarray() / sizes[some], scaled[:, some], atol=1e-12)
    assert_allclose(axis.analyse(np.eye(len(points))).T / sizes, scaled, atol=1e-12)

    products, gram = InnerProducts(axis, weights), scaled.T @ (weights[:, None] * scaled)
    assert_allclose(products.norms_sq / sizes**2, np.diag(gram), atol=1e-11)
    some = np.flatnonzero(random.random(len(axis)) < 0.7)
    found = products.gram(some).toarray() / np.outer(sizes[some], sizes[some])
    assert_allclose(found, gram[np.ix_(some, some)], atol=1e-11)


def test_periodic_elements_join_smoothly():
    elements = Dictionary(FRAME, AxisCandidates(SITES["even"], SITES["even"], True).rows)
    for derivative in range(3):
        first, last = elements.sample(np.array([0.0, 1.0]), derivative)
        assert_allclose(first, last, atol=1e-11 * abs(first).max())
