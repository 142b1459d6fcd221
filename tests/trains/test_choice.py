"""The canonical form of a train, and the choice of the numbers that are stored."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq
from jaxquark._util.arrays import unfold
from jaxquark.domain.box import as_domain
from jaxquark.lowrank.cores import ascend, by_length
from jaxquark.lowrank.decompositions import Train
from jaxquark.poly.series import CellSeries
from tests.trains.examples import BOX, coupled, l2_error, max_error, steep, train, waves


def random_parts():
    random, mesh = np.random.default_rng(0), np.array([0, 0.25, 1])
    grading = 0.1 ** np.arange(5)
    factors = [CellSeries.on_meshes([mesh], random.normal(size=(24, 5)) * grading) for _ in "xyz"]
    return factors, [random.normal(size=shape) for shape in [(1, 5, 4), (4, 5, 6), (6, 5, 2)]]


def full(factors, cores):
    """The coordinates in the products of the cells' orthonormal polynomials."""
    matrices = (factor.matrix for factor in factors)
    return np.einsum("xi,yj,zk,aib,bjc,ckd->xyzd", *matrices, *cores, optimize=True)


def test_the_canonical_form_has_the_singular_values_of_the_unfoldings():
    tensor, f = full(*random_parts()), Train.of(*random_parts(), 0)
    assert_allclose(full(*f), tensor, atol=1e-11)
    assert_allclose(f.norm, np.linalg.norm(tensor))
    for axis in range(3):
        found = f.singular_values(axis)
        assert_allclose(
            found, np.linalg.svd(unfold(tensor, axis), compute_uv=False)[: len(found)], atol=1e-10
        )
    assert_allclose(
        f.split_values(1), np.linalg.svd(tensor.reshape(24**2, -1), compute_uv=False)[:6]
    )


@pytest.mark.parametrize("share", [1e-3, 0.1, 10])
def test_rounding_keeps_its_accuracy_and_lowers_the_ranks(share):
    tensor = full(*random_parts())
    f = Train.of(*random_parts(), accuracy := share * np.linalg.norm(tensor))
    assert np.linalg.norm(full(*f) - tensor) <= accuracy
    assert f.cores[1].size < 4 * 5 * 6


def test_the_search_along_fibres_finds_the_largest_entry():
    factors, cores = random_parts()
    found, sizes = (
        ascend([u.matrix for u in factors], cores, by_length),
        np.linalg.norm(full(factors, cores), axis=-1),
    )
    assert tuple(found.indices[0]) == np.unravel_index(sizes.argmax(), sizes.shape)
    assert np.all(found.profiles[0] <= sizes.max(axis=(1, 2)) * (1 + 1e-12))


@pytest.mark.parametrize(("f", "tol"), [(coupled, 1e-4), (coupled, 1e-9), (waves, 1e-9)])
def test_the_error_is_true_and_uses_up_the_tolerance(f, tol):
    a = train(f, tol)
    assert a.converged and a.error_norm == "L2"
    assert tol / 2 < l2_error(a, f) <= tol
    assert l2_error(a, f) == pytest.approx(a.error, rel=0.1)


def test_far_fewer_numbers_are_stored_than_dense_cores_have():
    a = train(coupled)
    dense = sum(
        array.size for block in a._format.space.masks[0] for array in block if array is not None
    )
    assert a.size == a.coefficients.size < 0.75 * dense


def test_a_product_has_ranks_of_one_and_only_its_factors_numbers():
    a = jq.approximate(lambda x, y, z: x * y**2 * z, BOX, tol=1e-10, norm="L2")
    assert (a.ranks, a.size) == ((1, 1), 6)


@pytest.mark.parametrize(("f", "norm"), [(coupled, "max"), (steep, "relative")])
def test_pointwise_norms_hold_everywhere(f, norm):
    a = train(f, 1e-6, norm=norm)
    assert a.converged and a.error_norm == norm
    assert max_error(a, f, norm == "relative") <= min(1.1 * a.error + 1e-13, 1e-6)


@pytest.mark.parametrize("most", [1, 12, 100])
def test_max_terms_bounds_the_size_and_the_error_stays_true(most):
    with pytest.warns(jq.ConvergenceWarning, match=f"max_terms={most}"):
        a = jq.approximate(coupled, BOX, tol=1e-7, max_terms=most, norm="L2")
    assert a.size <= most and not a.converged
    assert l2_error(a, coupled) == pytest.approx(a.error, rel=0.05)
    assert a.error < {1: 1.01, 12: 0.6, 100: 0.02}[most]


def test_zero_is_a_train_without_numbers():
    a = jq.approximate(lambda x, y, z: 0 * x * y * z, BOX, atol=1e-9, norm="L2")
    assert (a.size, a.converged, float(a(0.5, 0.5, 2)), float(a.norm())) == (0, True, 0, 0)


def test_a_constant_takes_one_number_for_each_axis():
    a = jq.approximate(lambda x, y, z: 0 * x * y * z - 3, BOX, norm="L2")
    assert a.size == 3 and a(0.5, 0.5, 2) == pytest.approx(-3)


def test_float32_meets_its_tolerance(single_precision):
    a = jq.approximate(coupled, BOX, tol=1e-5)
    assert a.converged and a.coefficients.dtype == a(0.5, 0.5, 2).dtype == np.float32
    assert l2_error(a, coupled) <= 1e-5


def test_only_approximate_takes_more_than_two_axes_and_none_more_than_ten():
    with pytest.raises(ValueError, match="at most 32 variables"):
        as_domain([(0, 1)] * 33, 32)
    for verb in (jq.adapt, jq.solve):
        with pytest.raises(ValueError, match="one or two variables"):
            verb(coupled, BOX)
    with pytest.raises(ValueError, match="one or two variables"):
        jq.approximate_batch(lambda p, x, y, z: p * x, np.ones(2), BOX)
