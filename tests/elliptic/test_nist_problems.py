"""The data of NIST's problems, and the rule that measures errors on them."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import beta

import jaxquark as jq
from experiments.benchmarks import nist
from experiments.benchmarks.nist import PROBLEMS
from tests.support.energy import slope


def flux(problem, axis, x, y):
    diffusion = problem.arguments.get("diffusion", 1)
    return (diffusion(x, y) if callable(diffusion) else diffusion) * slope(problem.exact, axis)(
        x, y
    )


@pytest.mark.parametrize("axis", [0, 1])
def test_kelloggs_solution_and_flux_are_continuous_between_the_materials(axis):
    along = np.array([-1, -0.3, -1e-9, 1e-9, 0.3, 1])
    before, after = (np.roll([0 * along + side, along], axis, axis=0) for side in (-1e-30, 1e-30))
    ratios = nist.chequerboard(*before) / nist.chequerboard(*after)
    np.testing.assert_allclose(np.abs(np.log(ratios)), np.log(nist.CONTRAST))
    np.testing.assert_allclose(nist.kellogg(*before), nist.kellogg(*after), rtol=1e-12)
    fluxes = (flux(PROBLEMS["kellogg"], axis, *points) for points in (before, after))
    np.testing.assert_allclose(*fluxes, rtol=1e-12)


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_the_exact_solution_meets_the_equation_and_the_boundary_values(problem):
    (low, high), step, given = problem.domain[0], 1e-6, problem.arguments
    x, y = np.random.default_rng(0).uniform(low, high, (2, 50))
    applied = 0
    for axis, (dx, dy) in enumerate(step * np.eye(2)):
        applied += flux(problem, axis, x - dx, y - dy) - flux(problem, axis, x + dx, y + dy)
        rise = problem.exact(x + dx, y + dy) - problem.exact(x - dx, y - dy)
        applied += given.get("convection", (0, 0))[axis] * rise
    rhs = given["rhs"] if callable(given["rhs"]) else lambda x, y: given["rhs"]
    np.testing.assert_allclose(applied / (2 * step), rhs(x, y), rtol=1e-6, atol=1e-6)

    x, y = np.meshgrid(*[np.linspace(low, high, 5)] * 2)  # with every kind of singular point
    assert np.isfinite(rhs(x, y)).all() and np.isfinite(problem.exact(x, y)).all()
    misses = np.array(problem.exact(x, y) - given.get("boundary", lambda x, y: 0)(x, y))
    assert not misses[[0, -1]].any() and not misses[:, [0, -1]].any()


def test_the_rule_gives_the_norms_of_the_smooth_solutions():
    values, slopes = 4**20 * beta(21, 21), 100 * 4**20 * (beta(19, 19) - 4 * beta(20, 20))
    for name, mass, energy in [
        ("analytic", values**2, 2 * values * slopes),
        ("peak", math.pi / 2000, math.pi),
    ]:
        assert nist.norms(PROBLEMS[name]) == pytest.approx(np.sqrt([mass + energy, energy]), 1e-11)


def test_the_rule_counts_the_energy_of_kelloggs_solution_at_all_distances():
    """In a quadrant |∇u| is amplitude · r^-0.9 / 10, which leaves an integral over the angle."""
    each = 0.1 * quad(lambda angle: math.cos(angle) ** -0.2, 0, math.pi / 4)[0]
    energy = each * nist.AMPLITUDES**2 @ [nist.CONTRAST, 1, nist.CONTRAST, 1]
    assert nist.norms(PROBLEMS["kellogg"]).energy == pytest.approx(math.sqrt(energy), 1e-9)


def test_the_errors_of_a_plane_against_the_line_singularity():
    plane = jq.approximate(lambda x, y: x + 0 * y, nist.UNIT)
    mass, missed_mass = 1 / 2.2, 1 / 2.2 - 2 / 2.6 + 1 / 3
    expected = np.sqrt([(0.8 + missed_mass) / (1.8 + mass), 0.8 / 1.8])
    assert nist.errors(plane, PROBLEMS["line"]) == pytest.approx(expected, 1e-8)
