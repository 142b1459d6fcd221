import contextlib
import itertools

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquark as jq
from jaxquark.formats.horner import MIN_POINTS, HornerKernel
from jaxquark.frame.indices import Kind, as_rows
from jaxquark.frame.parameters import BREAK_BITS
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.mesh import ExponentSearch, Mesh, RadixSearch
from jaxquark.poly.pieces import exact_mesh, pieces
from jaxquark.tabulation import term_tables
from tests.results.examples import (
    BOX,
    ENRICHED,
    build,
    legendre,
    rough,
    scattered,
    spline,
    term_by_term,
)

MANY = 2**19 + 1
GRADED = 2.0 ** -np.arange(1, 51)


def distance(f, g, domain):
    """The relative L2 distance, by a Gauss rule that is graded toward 0 and 1/3."""
    steps = 0.02 * 1.7 ** -np.arange(25.0)
    breaks = np.unique(
        np.r_[np.linspace(0, 1, 42 if domain[1:] else 998), steps, 1 / 3 - steps, 1 / 3 + steps]
    )
    nodes, weights = np.polynomial.legendre.leggauss(5)
    t = (breaks[:-1, None] + np.diff(breaks)[:, None] * (nodes + 1) / 2).ravel()
    mass = np.prod(np.meshgrid(*[np.outer(np.diff(breaks), weights).ravel()] * len(domain)), 0)
    points = np.meshgrid(*(low + (high - low) * t for low, high in domain))
    ours, theirs = (np.asarray(h(*points)).reshape(mass.size, -1) for h in (f, g))
    squares = [mass.ravel() @ np.sum(np.abs(v) ** 2, axis=1) for v in (ours - theirs, theirs)]
    return np.sqrt(squares[0] / squares[1])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("breaks", "search", "compared"),
    [
        (np.r_[GRADED, 1 - GRADED, np.floor(1 / 3 / GRADED) * GRADED], RadixSearch, 0),
        (np.r_[GRADED, 1.25 * GRADED], ExponentSearch, 0),
        (np.r_[GRADED[:30], 0.7, 0.9], ExponentSearch, 2),
        (np.r_[0.25, 0.5, 0.7], RadixSearch, 1),
        (np.linspace(0.5, 1, 24), RadixSearch, 0),
        (np.zeros(0), RadixSearch, 0),
    ],
)
def test_the_locator_agrees_with_a_binary_search(breaks, search, compared, dtype):
    mesh = Mesh(np.union1d([0, 1], breaks), 4)
    locator = mesh.locator(np.dtype(dtype))
    assert isinstance(locator.search.digits, search) and len(locator.search.compared) >= compared
    near = mesh.breaks.astype(dtype)
    t = np.r_[near, np.nextafter(near[1:], dtype(0)), np.nextafter(near, dtype(1))]
    cell, u, _ = jax.jit(lambda locate, t: locate(t))(locator, t)
    assert_array_equal(cell, np.searchsorted(mesh.breaks[1:-1], t, side="right"))
    assert_allclose(u, (t - mesh.centres[cell]) / mesh.radii[cell], atol=4 * np.finfo(dtype).eps)
    assert_array_equal(locator(np.array([-3, 7], dtype))[0], [0, mesh.cells - 1])


@pytest.mark.parametrize("kind", Kind)
def test_pieces_are_the_elements_of_every_kind(kind):
    rows, levels, shifts = [], (-1, 0, 3, 45), (-5, 0, 1, 5)
    if kind >= Kind.SEGMENT:  # these rows hold the places of breaks
        shifts = tuple(round(place * 2**BREAK_BITS) for place in (-0.2, 0, 0.3, 0.7, 1))
        levels = shifts if kind <= Kind.RISE else levels
    for row in itertools.product((0, 1, 2, 9), levels, shifts, [kind]):
        with contextlib.suppress(ValueError):
            rows.append(as_rows(ENRICHED, [row])[0])
    assert len(rows) > 1
    axis = Dictionary(ENRICHED, np.array(rows))
    mesh = exact_mesh(axis)
    truth = axis.sample(mesh.centres + mesh.radii / 2)
    found, scale = 0.5 ** np.arange(mesh.powers) @ pieces(axis), np.abs(truth).max(axis=0) + 1
    assert_allclose(found / scale, truth / scale, atol=1e-12)


def takes_a_table(a, count, outputs):
    kernel = a._format.kernel(np.zeros((a.size, outputs)), count, ((0,) * len(a.domain),))
    return isinstance(kernel, HornerKernel)


@pytest.mark.parametrize("domain", [(0, 2), [(0, 2), (0, 1)]])
def test_the_call_on_many_points_is_exact_with_its_derivatives(domain):
    a = rough(domain, depth=20)
    points, axes = scattered(a, MANY), len(a.domain)
    assert takes_a_table(a, MANY, outputs=1)
    each_term = build(np.diag(a.coefficients), a.indices, domain)
    for orders in (0, 0), (2, 1):
        terms = term_by_term(each_term, *(x[:2000] for x in points), orders=orders)
        found = a.derivative(*orders[:axes])(*points)[:2000]
        allowed = (1e-10 if any(orders) else 1e-14) * np.abs(terms).sum(axis=1)
        assert np.all(np.abs(found - terms.sum(axis=1)) <= allowed)


def test_value_and_gradient_on_many_points():
    a = legendre(lambda x, y: np.sin(3 * x - 2 * y), [(0, 1), (0, 2)], degree=20)
    x, y = scattered(a, MANY)
    assert takes_a_table(a, MANY, outputs=1)
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(a, (0, 1))))(x, y)
    assert_allclose(value, np.sin(3 * x - 2 * y), atol=1e-12)
    assert_allclose(slopes, np.outer([3, -2], np.cos(3 * x - 2 * y)), atol=1e-10)


def test_slopes_stay_accurate_on_tiny_cells():
    a = legendre(np.sin, degree=15) + build([0.0], [[(0, 50, -2, 1)]], (0, 1))
    x = np.resize(2.0 ** -np.arange(60), MANY)
    assert takes_a_table(a, MANY, outputs=1)
    assert_allclose(jax.vmap(jax.grad(a))(x), np.cos(x), rtol=1e-11)


def test_many_points_with_high_degrees_complex_outputs_and_traced_coefficients():
    a = legendre(lambda x: np.exp(150j * x), degree=130, outside="clamp")
    x = np.linspace(-0.1, 1.1, 4 * MIN_POINTS)
    assert takes_a_table(a, len(x), outputs=2)
    assert_allclose(a(x), np.exp(150j * x.clip(0, 1)), atol=1e-10)
    slope = jax.jit(jax.grad(lambda s: (s * a)(x).real.sum()))(1.0)
    assert slope == pytest.approx(np.cos(150 * x.clip(0, 1)).sum())


@pytest.fixture(params=["tree", "mesh"])
def layout(request, monkeypatch):
    monkeypatch.setattr(term_tables, "MANY_PIECES", {"tree": np.inf, "mesh": 0}[request.param])


@pytest.mark.parametrize(("domain", "tol"), [((2, 5), 1e-11), (BOX, 1e-3), (BOX, 1e-8)])
def test_a_table_meets_its_tolerance_without_waste(domain, tol, layout):
    a = rough(domain, outputs=(2,), depth=20) * (1 + 1j)
    assert tol / 30 < distance(a.tabulate(tol), a, a.domain) < 1.1 * tol


@pytest.mark.parametrize(("error", "tol"), [(1e-5, 1e-6), (None, 1e-10), (0.0, 1e-14)])
def test_the_default_tolerance(error, tol, layout):
    a = legendre(np.exp, (0, 3), degree=20, error=error)
    assert tol / 100 < distance(a.tabulate(), a, a.domain) < tol


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_tables_at_any_scale(scale, layout):
    table = legendre(lambda x: scale * np.exp(x), degree=15).tabulate(1e-9)
    assert table(0.3) / scale == pytest.approx(np.exp(0.3), rel=1e-8)


def test_a_table_under_transformations():
    a = legendre(lambda x, y: x**2 * y, BOX, outside="clamp")
    gradient = chex.assert_max_traces(lambda table, x: jax.grad(table, (0, 1))(x, 11.0), n=1)
    gradients, x = jax.jit(jax.vmap(gradient, (None, 0))), np.array([-1.0, 2, 3, 4])
    expected = np.array([[-22, 44, 66, 0], [1, 4, 9, 9]])
    assert_allclose(gradients(a.tabulate(), x), expected)
    assert_allclose(gradients((2 * a).tabulate(), x), 2 * expected)
    table = a.tabulate()
    assert repr(table) == "Table(1 cell of degree 5 on (-1.0, 3.0) × (10.0, 12.0))"
    adjoint = jax.jit(jax.grad(lambda table: table(2, 11)))(table)
    assert adjoint.coefficients @ table.coefficients == pytest.approx(44)


def test_tables_in_32_bit_mode(single_precision):
    table = spline(lambda x: 1 + 2 * x, outside="extrapolate").tabulate(1e-5)
    assert table(1.5).dtype == np.float32
    assert table(1.5) == pytest.approx(4, rel=1e-4)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        rough().tabulate(1e-9)


def test_the_table_of_no_terms(layout):
    assert build(np.zeros(0), np.zeros((0, 2, 4), int), BOX).tabulate()(0, 11) == 0


def test_tables_that_cannot_be_made(monkeypatch, layout):
    for tol in 0, -1, np.nan, "tight":
        with pytest.raises(ValueError, match="positive number"):
            rough().tabulate(tol)
    with pytest.raises(TypeError, match="tracing"):
        jax.jit(lambda a: a.tabulate())(rough())
    monkeypatch.setattr(term_tables, "MAX_CELLS", 4)
    monkeypatch.setattr(term_tables, "MAX_FLOATS", 16)
    with pytest.raises(ValueError, match="larger tol"):
        rough().tabulate(1e-9)


def test_the_spline_through_a_grid_of_data_has_a_table_by_default():
    x = np.arange(100.0)
    z = 500 + np.random.default_rng(0).normal(size=(100, 100)).cumsum(0).cumsum(1)
    table = jq.fit_grid([x, x], z).tabulate()
    assert_allclose(table.on_grid(x, x), z, 1e-11)
    assert "128 × 128 cells" in repr(table)
