"""`project` and `misfit`, against a dense least-squares fit on an independent rule."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquark as jq
from jaxquark.linalg import traced_least_squares
from jaxquark.projection import projector
from tests.results.examples import BOX, build, legendre
from tests.support.battery import Case, graded_rule, relative_error

CORNER = ((0,), (0,))


def power(p, x, y):
    return (x * x + y * y) ** p


def root(x, y):
    return power(0.25, x, y)


def error_of(a, g):
    return relative_error(Case(g, CORNER), lambda x, y: a.on_grid(x[:, 0], y[0]))


def least_error(a, g):
    x, w = graded_rule((0,), 7)
    u, v = (np.asarray(a.frame.evaluate(a.indices[:, n], x)) * w[:, None] ** 0.5 for n in (0, 1))
    columns = (u[:, None] * v[None]).reshape(-1, a.size)
    target = (g(x[:, None], x) * np.outer(w, w) ** 0.5).ravel()
    solution = np.linalg.lstsq(columns / np.linalg.norm(columns, axis=0), target)
    return np.sqrt(solution[1][0]) / np.linalg.norm(target)


@pytest.fixture(scope="module")
def corner():
    return jq.approximate(root, tol=1e-5, norm="L2")


@pytest.fixture(params=[traced_least_squares.Direct, traced_least_squares.Rows])
def each_solver(request, monkeypatch, corner):
    """The small space on the solver for small spaces, and on that for large ones."""
    if request.param is traced_least_squares.Rows:
        monkeypatch.setattr(traced_least_squares, "CHEAP", 0)
    projector.projector.cache_clear()
    assert isinstance(
        projector.projector(corner._format.space, np.dtype(float)).solver, request.param
    )
    yield corner
    projector.projector.cache_clear()


@pytest.mark.parametrize("g", [lambda x, y: power(0.3, x, y), lambda x, y: 1 / (1.2 - x * y)])
def test_the_fit_is_near_best_and_knows_its_error(each_solver, g):
    fit = each_solver.project(g)
    assert error_of(fit, g) < 1.05 * least_error(each_solver, g)
    assert fit.misfit(g) == pytest.approx(error_of(fit, g), rel=0.15)


def test_it_is_a_linear_projection(each_solver):
    a, g = each_solver, lambda x, y: jnp.cos(3 * x + y)
    combined = a.project(lambda x, y: 2 * g(x, y) - 3 * a(x, y))
    assert (combined - (2 * a.project(g) - 3 * a)).norm() < 1e-10


def test_gradients_reach_the_parameters_in_one_trace(each_solver):
    @chex.assert_max_traces(n=1)
    def value(a, p):
        return a.project(lambda x, y: power(p, x, y))(0.3, 0.4)

    chex.clear_trace_counter()
    both, p = jax.jit(jax.vmap(jax.value_and_grad(value, 1), (None, 0))), np.array([0.25, 0.3])
    values, slopes = both(each_solver, p)
    np.testing.assert_allclose(values, 0.25**p, rtol=1e-4)
    np.testing.assert_allclose(slopes, 0.25**p * np.log(0.25), rtol=1e-3)
    above, below = (both(2 * each_solver, p + step)[0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(slopes, (above - below) / 2e-4, rtol=1e-6)


def test_the_dependent_terms_of_a_sum(corner, monkeypatch):
    monkeypatch.setattr(traced_least_squares, "CHEAP", 0)
    total = corner + jq.approximate(lambda x, y: np.cos(9 * x * y) + abs(x - 0.5) ** 3, tol=1e-4)
    assert error_of(total.project(root), root) < corner.error


def test_constant_data():
    a = legendre(np.exp)
    slope = jax.jit(jax.grad(lambda c: a.project(lambda x: c)(0.3)))
    np.testing.assert_allclose([slope(0.0), slope(4.0), a.project(lambda x: 7)(0.3)], [1, 1, 7])
    assert jax.grad(lambda c: (0 * a).misfit(lambda x: c))(0.0) == 0


def test_complex_outputs_trail_on_the_users_box():
    def g(x, y):
        return jnp.array([[x * y, 1j * x**2, y]])

    fit = legendre(np.add, BOX, outside="clamp").project(g)
    np.testing.assert_allclose(fit(2, 13), [[24, 4j, 12]], atol=1e-10)
    assert fit.misfit(g) < 1e-12


@pytest.mark.parametrize(
    ("g", "value"),
    [
        (lambda x: jnp.sum(x * x), 0.25),
        (lambda x: (x[:, None] ** np.array([[1, 2]])).sum(axis=1), 0.75),
        (lambda x: jnp.expm1(x - 0.5) / (x - 0.5), 1),
        (lambda x: 1e200 * x, 5e199),
    ],
)
def test_awkward_functions(g, value):
    fit = legendre(np.exp, degree=10).project(g)
    assert fit(0.5) == pytest.approx(value, rel=1e-9)
    assert fit.misfit(g) < 1e-9


def test_no_terms():
    fit = jq.approximate(lambda x, y: 0 * x, atol=1e-9, norm="L2").project(jnp.add)
    assert (fit(0.3, 0.4), fit.misfit(jnp.add)) == pytest.approx((0, 1), abs=1e-3)


def test_the_misfit_sees_what_lies_between_the_fitted_points():
    def g(x):
        return 1 + jnp.exp(-(((x - 0.6137) / 0.001) ** 2))

    fit = legendre(np.exp).project(g)
    assert fit.misfit(g) == pytest.approx(relative_error(Case(g, ((0.6137,),)), fit), rel=0.01)


def test_single_precision_never_samples_the_boundary(single_precision):
    a = jq.approximate(lambda x: (1 - x) ** -0.125, tol=5e-3)
    fit = jax.jit(lambda p: a.project(lambda x: (1 - x) ** p))(-0.1)
    assert fit.coefficients.dtype == np.float32
    assert fit.integral() == pytest.approx(1 / 0.9, rel=1e-4)
    with pytest.raises(ValueError, match="too few float32 numbers"):
        legendre(np.sin, (1e9, 1e9 + 1)).project(jnp.sin)


@pytest.mark.parametrize("call", [jq.Approximant.project, jq.Approximant.misfit])
def test_absurd_memory_is_refused(call):
    """Both are traced for their shapes only, and the second fails before it evaluates a term."""
    with pytest.raises(ValueError, match="100,000,000 output.* GB .* fewer outputs"):
        jax.eval_shape(lambda: call(legendre(np.add, BOX), lambda x, y: jnp.full(10**8, x)))
    many = build(np.ones(2**15), [[(0, 15, k, 0)] for k in range(2**15)], (0, 1))
    with pytest.raises(ValueError, match="32,768 elements.* GB .* truncate"):
        call(many, jnp.sin)


def test_bad_input():
    a = legendre(np.exp)
    with pytest.raises(TypeError, match="must be traceable"):
        a.project(np.sin)
    with pytest.raises(TypeError, match="must be callable"):
        a.project(3.0)
    with pytest.raises(ValueError, match=r"outputs of shape \(2,\)"):
        a.misfit(lambda x: jnp.array([x, x]))
    assert np.isnan(a.project(lambda x: jnp.sqrt(x - 0.3))(0.9))
