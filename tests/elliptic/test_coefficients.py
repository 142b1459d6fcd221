"""Variable coefficients, conditions on the flux, convection and waves."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import jaxquark as jq
from experiments.benchmarks import nist
from tests.support.energy import graded_rule
from tests.support.manufactured import SIDES, errors, problem

SQUARE, BOX = [(0, 1), (0, 1)], [(-1, 2), (0, 1)]
INSULATED = {"bottom": jq.Neumann(0), "top": jq.Neumann(0)}
LINE = np.linspace(0, 1, 201)


def smooth(x, y):
    return jnp.exp(x * y / 2) * jnp.sin(3 * x + y)


def mean_free(x, y):
    return jnp.cos(np.pi * x) * jnp.exp(y)


def periodic(x, y):
    return jnp.exp(jnp.sin(2 * np.pi * x)) * jnp.cos(2 * y)


MANUFACTURED = {
    "matrix": problem(smooth, BOX, [[2, lambda x, y: y / 2], [0.3, lambda x, y: 1 + x * x]]),
    "contrast": problem(smooth, SQUARE, lambda x, y: jnp.exp(7 * jnp.sin(5 * x) * jnp.sin(4 * y))),
    "vortex": problem(smooth, BOX, 0.01, (lambda x, y: y - 0.5, lambda x, y: -x), jnp.hypot),
    "fluxes": problem(smooth, BOX, alphas={"left": 0, "top": 3, "bottom": lambda x, y: 2 + x}),
    "extreme alpha": problem(smooth, BOX, alphas={"left": 1e8, "right": 1e-9, "top": 0}),
    "pure Neumann": problem(mean_free, SQUARE, 2, (3, 1), alphas=dict.fromkeys(SIDES, 0)),
    "periodic": problem(periodic, [jq.PeriodicAxis(0, 1), (0, 1)], lambda x, y: 2 + y + 0 * x),
    "waves": problem(smooth, BOX, reaction=lambda x, y: -100 * (1 + x * y)),
}
SOLUTIONS = {"pure Neumann": mean_free, "periodic": periodic}


@pytest.mark.parametrize("name", MANUFACTURED)
def test_the_error_is_known_and_the_terms_serve_again(name):
    arguments, exact = MANUFACTURED[name], SOLUTIONS.get(name, smooth)
    u = jq.solve(**arguments, tol=1e-5)
    energy, largest = errors(u, exact, **arguments)
    assert u.converged and u.error / 2 < energy < 1e-5 and largest < 1e-4
    if name not in ("contrast", "extreme alpha"):
        assert errors(jq.solve(**arguments, terms=u), exact, **arguments)[0] < 2e-5


def bar(contrast):
    """The conductivity, and the solution for a unit source between ends at 0."""

    def resistance(x, power):
        return np.where(x < 0.3, x**power, 0.3**power + (x**power - 0.3**power) / contrast) / power

    def exact(x):
        return resistance(1, 2) / resistance(1, 1) * resistance(x, 1) - resistance(x, 2)

    return lambda x, *_: np.where(x < 0.3, 1, contrast), exact


@pytest.mark.parametrize("contrast", [1e6, 1e-6])
def test_a_bar_of_two_materials_is_exact(contrast):
    conductivity, exact = bar(contrast)
    line = jq.solve(1, (0, 1), diffusion=conductivity)
    plate = jq.solve(1, SQUARE, diffusion=conductivity, boundary=INSULATED)
    assert line.size <= 4 and plate.truncate().size <= 4 and line.breaks[0] == pytest.approx([0.3])
    for found in (line(LINE), plate(LINE, 0.77)):
        np.testing.assert_allclose(found, exact(LINE), atol=1e-10 * exact(LINE).max(), rtol=0)


def test_a_thin_insulator_and_many_layers():
    edges = np.r_[0, np.arange(1, 12) / 12.3, 0.95, 0.951, 1]
    values = np.r_[np.resize([1, 300], 12), 1e-5, 1]
    resistances = np.r_[0, np.cumsum(np.diff(edges) / values)]
    u = jq.solve(
        0,
        (0, 1),
        diffusion=lambda x: values[np.searchsorted(edges[1:-1], x)],
        boundary={"left": 1},
        tol=1e-9,
    )
    truth = 1 - np.interp(LINE, edges, resistances / resistances[-1])
    assert u.converged and abs(u(LINE) - truth).max() < 1e-9


def test_materials_on_a_ring():
    def conductivity(x):
        return 5.0 if 0.25 <= x < 0.75 else 1.0

    u = jq.solve(lambda x: np.cos(4 * np.pi * x), jq.PeriodicAxis(0, 1), diffusion=conductivity)
    wave = (np.cos(4 * np.pi * LINE) + 1) / (4 * np.pi) ** 2 / np.vectorize(conductivity)(LINE)
    np.testing.assert_allclose(u(LINE + 3), wave - 0.6 / (4 * np.pi) ** 2, atol=1e-8)


def test_a_coefficient_may_be_an_approximant_and_vanish_on_the_boundary():
    radius = jq.approximate(lambda r: r, (0, 2), tol=1e-12)
    u = jq.solve(radius, (0, 2), diffusion=lambda r: r, boundary={"left": jq.Neumann(0)})
    v = jq.solve(0, (0, 2), diffusion=radius + 1, boundary={"right": math.log(3)})
    np.testing.assert_allclose(u(2 * LINE), 1 - LINE**2, atol=1e-6)
    np.testing.assert_allclose(v(2 * LINE), np.log1p(2 * LINE), atol=1e-6)


def test_a_heated_patch_conserves_heat():
    patch = jq.Neumann(lambda x, y: 1.0 * (x < 0.3))
    sides = dict.fromkeys(SIDES, jq.Neumann(0)) | {"top": patch, "right": jq.Robin(5, 5 * 300)}
    u = jq.solve(0, SQUARE, boundary=sides, tol=1e-4)
    assert u.converged and u.slice(x=1).integral() - 300 == pytest.approx(0.3 / 5, 1e-4)


@pytest.mark.parametrize("diffusion", [1e-2, 1e-6, 1e-11])
def test_an_outflow_layer_does_not_oscillate(diffusion):
    u = jq.solve(1, (0, 1), diffusion=diffusion, convection=1)

    def exact(x):
        return x - jnp.exp((x - 1) / diffusion)

    x = np.r_[LINE, 1 - diffusion * 30 * LINE]
    assert u.converged and u.truncate().size < 40 and abs(u(x) - exact(x)).max() < 1e-6
    assert np.all(np.diff(u(LINE[:150])) > 0)
    assert errors(u, exact, diffusion, rough=(1,))[0] < 1e-6


def test_a_layer_where_the_flow_converges():
    ends = {"left": -1, "right": 1}
    u = jq.solve(0, (-1, 1), diffusion=1e-8, convection=lambda x: 0.3 - x, boundary=ends, tol=1e-5)
    x = np.r_[LINE, 0.3 + 1e-3 * (LINE - 0.5)]
    assert u.converged and abs(u(x) - erf((x - 0.3) / np.sqrt(2e-8))).max() < 1e-5


def test_convection_beyond_the_finest_cells_warns_and_is_right_outside_the_layer():
    with pytest.warns(jq.ConvergenceWarning, match="convection is too strong"):
        u = jq.solve(1, (0, 1), diffusion=1e-18, convection=1)
    assert 0.5 < u.error < 2  # the layer has all the energy
    assert abs(u(LINE[:-1]) - LINE[:-1]).max() < 0.02


def test_a_flow_that_makes_the_problem_ill_conditioned_warns():
    with pytest.warns(jq.ConvergenceWarning):
        u = jq.solve(0, (-1, 1), diffusion=0.01, convection=lambda x: x, boundary={"right": 1})
    assert u.error > abs(u(0.0) - 0.5) / 2


@pytest.mark.parametrize("distance", [0, 1e-12])
def test_a_resonance_warns_with_its_error(distance):
    with pytest.warns(jq.ConvergenceWarning, match="resonance"):
        u = jq.solve(1, (0, np.pi), reaction=-((1 + distance) ** 2))
    k = np.longdouble((1 + distance) ** 2) ** 0.5
    centre = (1 / np.cos(k * np.longdouble(np.pi) / 2) - 1) / k**2
    assert u.error > min(abs(u(np.pi / 2) / float(centre) - 1), 1) / 2
    assert u.error < 1e-2 or not distance


def test_waves_beyond_the_first_resonances():
    u = jq.solve(0, (0, 1), reaction=-(60**2), boundary={"right": np.sin(60)}, tol=1e-9)
    assert u.converged and abs(u(LINE) - np.sin(60 * LINE)).max() < 1e-8


def test_pure_neumann_data_must_balance():
    u = jq.solve(1, SQUARE, boundary=jq.Neumann(-0.25))
    np.testing.assert_allclose(u(LINE, 0.5), 1 / 24 - (LINE - 0.5) ** 2 / 4, atol=1e-9)
    for options in ({"domain": SQUARE}, {"terms": u}):
        with pytest.raises(ValueError, match="incompatible"):
            jq.solve(1, boundary=jq.Neumann(-0.2), **options)
    with pytest.raises(ValueError, match="mean of rhs is 0.001 above"):
        jq.solve(lambda x: np.sin(x) + 1e-3, jq.PeriodicAxis(0, 2 * np.pi))


@pytest.mark.parametrize("alpha", [1e-3, 1e-6])
def test_weak_cooling_on_all_sides_keeps_the_profile(alpha):
    u = jq.solve(1, (0, 1), boundary=jq.Robin(alpha, 0))
    assert u.converged and u(0.0) == pytest.approx(0.5 / alpha, 1e-9)
    np.testing.assert_allclose(u.derivative()(LINE), 0.5 - LINE, atol=1e-6)


def test_a_flow_of_constant_concentration():
    ends = {"left": jq.Robin(1, 1), "right": jq.Neumann(0)}
    u = jq.solve(0, (0, 1), diffusion=1e-3, convection=1, boundary=ends)
    assert u.converged and u.size == 2 and u(0.4) == pytest.approx(1, 1e-12)


def test_many_small_steps_of_a_source_are_no_breaks():
    u = jq.solve(lambda x: np.floor(400 * x) + 0.5, (0, 1), tol=1e-4)
    assert len(u.breaks[0]) <= 8 and u(0.5) == pytest.approx(25, 1e-4)


def test_a_body_at_the_temperature_of_the_air():
    u = jq.solve(0, SQUARE, diffusion=lambda x, y: 1 + x, boundary=jq.Robin(2, 600))
    assert u.converged and u.size == 4 and u(0.3, 0.4) == pytest.approx(300, 1e-12)


@pytest.mark.parametrize("name", ["analytic", "layer"])
def test_nist_problems_need_fewer_terms_than_hermes_has_unknowns(name):
    benchmark = nist.PROBLEMS[name]
    u = benchmark.solve(benchmark.hermes_error)
    error = nist.errors(u, benchmark).energy
    assert u.size < benchmark.hermes_unknowns and error < benchmark.hermes_error
    assert error / 2 < u.error < 2 * error


def test_a_singularity_beyond_the_finest_level_leaves_a_known_error():
    with pytest.warns(jq.ConvergenceWarning, match="pole"):
        u = jq.solve(lambda x: 0.24 * x**-1.4, (0, 1), boundary={"right": 1})
    x, weights = graded_rule((0,), 12, 150)
    slopes = 0.6 * x**-0.4
    error = np.sqrt(weights @ (u.derivative()(x) - slopes) ** 2 / (weights @ slopes**2))
    assert error < 2.0**-5 and error / 2 < u.error < 2 * error  # the finest cell holds 2^(-50/10)


def test_the_error_at_a_crossing_of_four_materials_is_known():
    u = nist.PROBLEMS["kellogg"].solve(0.9)
    error = nist.errors(u, nist.PROBLEMS["kellogg"]).energy
    assert error < 0.9 and error / 2 < u.error < 2 * error


@pytest.mark.parametrize("axes", [1, 2])
def test_gradients_in_all_coefficients(axes):
    def reading(p, **options):
        sides = {"left": jq.Robin(p[1], p[2])} | (INSULATED if axes == 2 else {})
        u = jq.solve(
            1,
            diffusion=lambda x, *_: jnp.where(x < 0.3, 1, p[0]),
            convection=(p[3], 0)[:axes],
            reaction=lambda x, *_: p[4] * x,
            boundary=sides,
            **options,
        )
        return u(*[0.2] * axes) if "terms" in options or options["tol"] < 1e-9 else u

    p = np.array([20, 2, 1, 3, 4.0])
    terms = reading(p, domain=SQUARE[:axes], tol=1e-8)
    direction, step = np.array([10, -1, 0.5, 2, 3]), 1e-4
    ahead, behind = (
        reading(p + s * direction, domain=SQUARE[:axes], tol=1e-10) for s in (step, -step)
    )
    gradient = jax.jit(jax.grad(lambda p: reading(p, terms=terms)))(p)
    assert gradient @ direction == pytest.approx(float(ahead - behind) / (2 * step), 1e-5)


def test_single_precision(single_precision):
    conductivity, exact = bar(50)
    u = jq.solve(1, SQUARE, diffusion=conductivity, boundary=INSULATED)
    again = jq.solve(1, terms=u, diffusion=conductivity, boundary=INSULATED)
    assert u.converged and again.coefficients.dtype == np.float32
    np.testing.assert_allclose([u(LINE, 0.5), again(LINE, 0.5)], [exact(LINE)] * 2, atol=1e-6)


def dip(x, y):
    return 1 - 2 * np.exp(-1e4 * ((x - 0.3) ** 2 + (y - 0.6) ** 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diffusion": dip}, r"not positive definite at \(0\.(29|30)\d*, 0\.(59|60)"),
        ({"diffusion": [[1, 2], [2, 1]]}, "not positive definite anywhere"),
        ({"diffusion": [[1, lambda x, y: 3 * x * y], [0, 1]]}, r"definite at \(0\.6"),
        ({"diffusion": [1, 2]}, "2×2 matrix"),
        ({"diffusion": lambda x, y: np.eye(2)}, "one real number"),
        ({"boundary": jq.Neumann}, "with its data"),
        ({"boundary": {"top": lambda x: x}}, "must take x and y"),
        ({"convection": 1}, "for each of the 2 axes"),
        ({"reaction": lambda x: x}, "given as reaction"),
        ({"boundary": {"front": 0}}, "no side 'front'"),
        ({"boundary": {"top": jq.Robin(np.nan, 0)}}, r"alpha of boundary\['top'\] must"),
        ({"domain": [jq.PeriodicAxis(0, 1), (0, 1)], "boundary": {"left": 0}}, "is periodic"),
        ({"domain": [jq.PeriodicAxis(0, 1)] * 2, "boundary": 1}, "no boundary"),
        ({"domain": [jq.LogAxis(1, 2), (0, 1)]}, "must be finite, with plain pairs"),
    ],
)
def test_bad_problems_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jq.solve(**{"rhs": 1, "domain": SQUARE} | options)
