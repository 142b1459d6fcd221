import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquark as jq
from tests.support.energy import corner_singularity, energy_error

BOX = [(0, 2), (0, 1)]


def wave(x, y):
    return jnp.sin(jnp.pi * x / 2) * jnp.sin(jnp.pi * y)


@pytest.fixture(scope="module")
def u():
    return jq.solve(wave, BOX, tol=1e-9)


def test_new_data_and_constants_under_jit_vmap_and_grad(u):
    def exact(height, diffusion, reaction):
        return height / (diffusion * 1.25 * np.pi**2 + reaction)

    def centre(height, diffusion, reaction):
        rhs = lambda x, y: height * wave(x, y)  # noqa: E731
        return jq.solve(rhs, terms=u, diffusion=diffusion, reaction=reaction)(1.0, 0.5)

    cases = np.array([[1.0, 1, 0], [-3, 0.01, 50], [2, 2, -10]]).T
    ours, truth = (jax.vmap(jax.value_and_grad(f, (0, 1, 2))) for f in (centre, exact))
    np.testing.assert_allclose(
        jax.tree.leaves(jax.jit(ours)(*cases)), jax.tree.leaves(truth(*cases)), rtol=1e-7
    )


def test_it_is_the_galerkin_solution_on_the_terms():
    coarse = jq.solve(lambda x: np.sqrt(x), (0, 1), tol=1e-3).truncate()
    t, w = np.polynomial.legendre.leggauss(12)
    x, w = ((np.arange(256)[:, None] + (t + 1) / 2) / 256).ravel(), np.tile(w / 512, 256)
    values, slopes = (np.asarray(coarse.frame.evaluate(coarse.indices[:, 0], x, n)) for n in (0, 1))
    matrix = 0.1 * (slopes.T * w) @ slopes + 7 * (values.T * w) @ values
    truth = values @ np.linalg.solve(matrix, (values.T * w) @ np.cos(9 * x))
    ours = jq.solve(lambda x: np.cos(9 * x), terms=coarse, diffusion=0.1, reaction=7, tol=0.5)
    np.testing.assert_allclose(ours(x), truth, atol=1e-9)
    assert ours.converged and 0.1 < ours.error < 0.5


def test_the_hats_and_bubbles_of_a_solution_may_be_many():
    def source(x, y, height=1.0):
        return height * jnp.sin(14 * jnp.pi * x) * jnp.sin(12 * jnp.pi * y)

    terms = jq.solve(source, tol=1e-8)
    u, x = jq.solve(lambda x, y: source(x, y, 340 * np.pi**2), terms=terms), np.linspace(0, 1, 99)
    assert terms.size > 5000 and u.converged
    np.testing.assert_allclose(u(x, x**2), source(x, x**2), atol=1e-7)


def test_gradients_in_the_boundary_data():
    singular, square = corner_singularity(1, 0), [(0, 1), (0, 1)]
    terms = jq.solve(0, square, boundary=singular, tol=1e-4)

    def solution(scale):
        return jq.solve(0, terms=terms, boundary=lambda x, y: scale**2 * singular(x, y))

    value, tangent = jax.jvp(solution, (0.5,), (1.0,))
    assert energy_error(4 * value, singular, (0, 1)) < 1e-4
    assert energy_error(tangent, singular, (0, 1)) < 1e-4


def test_bad_traced_problems_give_nan(u):
    def centre(diffusion, reaction, boundary):
        return jq.solve(1, terms=u, diffusion=diffusion, reaction=reaction, boundary=boundary)(
            1, 0.5
        )

    cases = np.array([[1.0, 0, 0], [-1, 0, 0], [1, -1.25 * np.pi**2, 0], [1, 0, 1e-3]]).T
    assert np.isnan(jax.vmap(centre)(*cases)).tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundary": 1}, "not zero on a side"),
        ({"domain": [(0, 1), (0, 1)]}, "Leave domain out"),
        ({"max_terms": 9}, "max_terms has no effect"),
        ({"diffusion": -1}, "not elliptic"),
        ({"rhs": lambda x, y: jnp.sqrt(x - 1)}, "not finite"),
        ({"rhs": lambda x, y: jnp.stack([x, y])}, "one real number"),
        ({"terms": 5}, "an earlier solution"),
    ],
)
def test_bad_arguments_are_refused(u, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jq.solve(**{"rhs": 1, "terms": u} | options)
