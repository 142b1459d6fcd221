import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquark as jq
from tests.support.energy import corner_singularity, energy_error, layered_integral, rhs_for

SQUARE = [(0, 1), (0, 1)]
EDGE = np.linspace(0, 1, 41)


def on_boundary(u):
    return np.r_[u.on_grid([0, 1], EDGE), u.on_grid(EDGE, [0, 1]).T]


def test_poisson_on_the_square(tmp_path):
    u = jq.solve(1, SQUARE, tol=1e-6)
    assert u.converged and u.size < 2000 and u.error_norm == "energy"
    fewest = u.truncate()
    assert fewest.converged and fewest.size < 600 and fewest.error_norm == "energy"
    for own in u, fewest:
        assert abs(own(0.5, 0.5) - 0.0736713532815138) < 1e-7
        energy = sum(own.derivative(*n).norm() ** 2 for n in [(1, 0), (0, 1)])
        error_sq = 1 + (energy - 2 * own.integral()) / 0.0351442537387884
        assert np.sqrt(error_sq) == pytest.approx(own.error, abs=1e-7) and error_sq < 1e-12
        assert np.abs(on_boundary(own)).max() < 1e-14
    u.save(tmp_path / "u.npz")
    np.testing.assert_allclose((jq.load(tmp_path / "u.npz") + u)(0.3, 0.01), 2 * u(0.3, 0.01))


def test_a_tolerance_near_the_limit_of_the_gram_matrix():
    u = jq.solve(1, SQUARE, tol=1e-7)
    assert u.converged and u.truncate().size < 1400
    assert abs(u(0.5, 0.5) - 0.0736713532815138) < 1e-8


@pytest.mark.parametrize("width", [1e-1, 1e-3, 1e-5])
def test_layers_are_found_and_cost_little(width):
    u = jq.solve(1, SQUARE, diffusion=width**2, reaction=1, tol=1e-5)
    fewest = u.truncate()
    assert u.converged and u.size < 1500 and fewest.converged and fewest.size < 400
    for own in u, fewest:
        slopes_sq = sum(own.derivative(*n).norm() ** 2 for n in [(1, 0), (0, 1)])
        energy = width**2 * slopes_sq + own.norm() ** 2
        assert 0 < 1 + (energy - 2 * own.integral()) / layered_integral(width) < 1e-10


@pytest.mark.parametrize("corner", [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_a_corner_singularity_is_recovered_from_its_boundary_values(corner):
    exact = corner_singularity(*corner)
    u = jq.solve(0, SQUARE, boundary=exact, tol=1e-4)
    fewest = u.truncate()
    assert u.converged and u.size < 900 and fewest.converged and fewest.size < 300
    assert max(energy_error(own, exact, corner) for own in (u, fewest)) < 1e-4


def test_slopes_are_right_far_from_a_singular_corner():
    """On a tensor mesh, the finest cells would run along both sides."""
    exact = corner_singularity(0, 0)
    u, x = jq.solve(0, SQUARE, boundary=exact, tol=1e-5), np.linspace(0.1, 1, 37)
    for y in 0.0, 1e-9, 1e-6, 1e-3:
        slopes = jax.vmap(jax.grad(exact, 1), (0, None))(x, y)
        np.testing.assert_allclose(u.derivative(0, 1)(x, y), slopes, rtol=2e-3)


def test_a_limit_on_the_terms_is_met_by_least_squares():
    def diffusion(x, y):
        return np.where(x < 0.3, 1e-3, 1.0)

    free, few = (jq.solve(1, diffusion=diffusion, tol=1e-4, max_terms=n) for n in (None, 400))
    assert free.size > 400 >= few.size and few.converged
    np.testing.assert_allclose(few.on_grid(EDGE, EDGE), free.on_grid(EDGE, EDGE), atol=2e-3)


def peak(x, y):
    return jnp.exp(-3e3 * ((x - 0.3) ** 2 + (y - 0.3) ** 2))


THIN = [(1e4, 1e4 + 30), (0, 1e-3)]
MANUFACTURED = {  # the solution, domain, rough places, diffusion, reaction and tolerance
    "smooth": (lambda x, y: jnp.exp(x * y) * jnp.sin(4 * x), SQUARE, (), 2, 3, 1e-10),
    "peak": (peak, SQUARE, (0.3,), 1, 0, 1e-3),
    "hidden layer": (lambda x, y: (1 - jnp.exp(-1e4 * x)) * jnp.cos(y), SQUARE, (0,), 1, 0, 1e-5),
    "thin and far": (lambda x, y: 1e30 * jnp.cos(99 * (x - 1e4) * y), THIN, (), 1e-20, 5, 1e-6),
    "near resonance": (lambda x: jnp.exp(x) * jnp.sin(np.pi * x), (0, 1), (), 1, -9.86, 1e-6),
    "rhs not in L2": (lambda x: x**0.8 + jnp.abs(x - 1 / 3) ** 1.7, (0, 1), (0, 1 / 3), 1, 1, 1e-3),
    "tight layer": (lambda x: x + jnp.exp(-1e5 * x), (0, 1), (0,), 1e-10, 1, 1e-10),
}


@pytest.mark.parametrize("name", MANUFACTURED)
def test_the_error_of_a_manufactured_solution_is_known(name):
    exact, domain, rough, diffusion, reaction, tol = MANUFACTURED[name]
    rhs = rhs_for(exact, diffusion, reaction)
    u = jq.solve(
        rhs, domain, diffusion=diffusion, reaction=reaction, boundary=jax.jit(exact), tol=tol
    )
    error = energy_error(u, exact, rough, diffusion, reaction)
    assert u.converged and error < tol
    assert error / 3 < u.error < 3 * error


def test_boundary_values_that_are_tiny_beside_the_solution():
    def exact(x, y):
        return jnp.exp(-1e3 * ((x - 0.3) ** 2 + (y - 0.3) ** 2))

    u = jq.solve(rhs_for(exact), SQUARE, boundary=jax.jit(exact), tol=1e-2)
    assert u.converged and energy_error(u, exact, (0.3,)) < 1e-2


def test_a_source_with_a_jump():
    u = jq.solve(lambda x: 1.0 if x < 1 / 3 else 0.0, (0, 1))
    exact = lambda x: (jnp.maximum(x - 1 / 3, 0) ** 2 - x**2) / 2 + 5 / 18 * x  # noqa: E731
    assert u.converged and energy_error(u, exact, (1 / 3,)) < 1e-6


def test_boundary_values_with_a_kink():
    def exact(x, y):  # harmonic, and on the lower side max(x - 0.3, 0)
        z = x - 0.3 + 1j * y
        return (z - z * jnp.log(z) / (1j * np.pi)).real

    u = jq.solve(0, SQUARE, boundary=jax.jit(exact), tol=1e-3)
    assert u.converged and energy_error(u, exact, (0, 0.3)) < 1e-3


def test_constant_boundary_values_hold_exactly():
    u = jq.solve(1, SQUARE, boundary=-2, tol=1e-3)
    np.testing.assert_allclose(on_boundary(u), -2, atol=1e-13)
    assert u(0.5, 0.5) + 2 == pytest.approx(0.07367135, 1e-3)


def test_boundary_gets_points_exactly_on_the_sides():
    u = jq.solve(0, SQUARE, boundary=lambda x, y: math.sin(math.pi * x) if y == 1 else 0)
    assert u(0.5, 0.5) == pytest.approx(np.sinh(np.pi / 2) / np.sinh(np.pi), 1e-6)
    assert np.abs(on_boundary(u)[:3]).max() < 1e-14


@pytest.mark.parametrize("value", [0, 3])
def test_solutions_without_energy(value):
    u = jq.solve(0, SQUARE, boundary=value)
    assert u.converged and u.size <= 4 and u(0.2, 0.7) == pytest.approx(value)


def test_a_constant_on_the_boundary_counts_for_range_terms_and_error(single_precision):
    with pytest.raises(ValueError, match="32-bit numbers cannot hold"):
        jq.solve(1, (0, 1), boundary=1e39)
    with pytest.warns(jq.ConvergenceWarning, match="max_terms=12"):
        assert jq.solve(1, SQUARE, boundary=2, max_terms=12, frame=jq.Frame(3)).size <= 12
    with pytest.warns(jq.ConvergenceWarning, match="32 bits"):
        assert jq.solve(1, (0, 1), boundary=1e7, frame=jq.Frame(3)).error > 0.1


def test_the_papers_frame():
    u = jq.solve(np.exp, (0, 1), frame=jq.Frame(4), tol=1e-5)
    assert u.converged and energy_error(u, lambda x: 1 + (np.e - 1) * x - jnp.exp(x)) < 1e-5


def test_single_precision(single_precision):
    u = jq.solve(1, SQUARE)
    assert u.converged and u.coefficients.dtype == np.float32 and 1e-5 < u.error < 1e-4
    assert u(0.5, 0.5) == pytest.approx(0.07367135, 1e-4)
    slope = jax.grad(lambda d: jq.solve(1, terms=u, diffusion=d).integral())(2.0)
    assert slope.dtype == np.float32 and slope == pytest.approx(-0.03514425 / 4, 1e-4)
    with pytest.raises(ValueError, match="32-bit numbers cannot hold"):
        jq.solve(1e-40, (0, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"rhs": 1, "domain": SQUARE, "max_terms": 10, "tol": 1e-3},
            "more than max_terms=10 terms",
        ),
        ({"rhs": lambda x: x**-1.6, "domain": (0, 1)}, "pole"),
    ],
)
def test_a_miss_is_reported(options, message):
    with pytest.warns(jq.ConvergenceWarning, match=message):
        u = jq.solve(**options)
    assert u.converged is False and u.error > options.get("tol", 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diffusion": 0}, "not elliptic"),
        ({"diffusion": -1}, "not elliptic"),
        ({"diffusion": np.nan}, "one finite number"),
        ({"boundary": [0, 1]}, "boundary must be one finite number"),
        ({"rhs": lambda x: x}, "given as rhs"),
        ({"rhs": lambda x, y: 1j * x}, "one real number"),
        ({"tol": 0}, "tol must be positive"),
    ],
)
def test_bad_problems_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jq.solve(**{"rhs": 1, "domain": SQUARE} | options)


@pytest.mark.parametrize("name", ["rhs", "boundary", "diffusion"])
def test_adapting_under_a_trace_names_the_remedy(name):
    with pytest.raises(TypeError, match="terms=u"):
        jax.jit(lambda value: jq.solve(**{"rhs": 1, "domain": (0, 1), name: value}))(1.0)
