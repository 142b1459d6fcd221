"""`adapt` under JAX's transformations, against closed forms."""

import gc
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq
from jaxquark import _adapt
from jaxquark._util.transforms import Loop, repeat_while, run_loops
from jaxquark.batch.devices import Devices
from jaxquark.batch.family import Family
from jaxquark.batch.own_trees import build_chunk
from jaxquark.calling.tracing import Program
from jaxquark.domain.box import as_domain
from jaxquark.traced.build import Built
from jaxquark.traced.problem import Capacity, TracedAim
from tests.batch.test_export import assert_fit_for_a_gpu


def test_jit_vmap_grad_of_a_value_a_slope_and_integrals():
    def results(s):
        c = jq.adapt(lambda x: abs(x - s) ** 1.5, (0, 1), tol=1e-10, max_cells=64)
        return jnp.stack([c(0.1), c.derivative()(0.9), c.integral(), c.integral((0.1, s))])

    s = np.array([0.2137, 0.36, 0.5, 0.77])
    exact = (
        1.5 * (s - 0.1) ** 0.5,
        -0.75 * (0.9 - s) ** -0.5,
        s**1.5 - (1 - s) ** 1.5,
        (s - 0.1) ** 1.5,
    )
    assert_allclose(jax.jit(jax.vmap(jax.jacrev(results)))(s).T, exact, rtol=1e-5, atol=1e-8)


def test_gradients_in_two_variables_with_complex_outputs_under_strict_promotion():
    def results(p):
        def f(x, y):
            return jnp.stack(
                [
                    jnp.exp(1j * (p["k"] * x).astype(complex)),
                    jnp.hypot(x - p["s"], y).astype(complex),
                ]
            )

        c = jq.adapt(f, [(0, 2), (-1, 1)], tol=1e-8, max_cells=128)
        return c.integral()[0].imag + c(1.5, 0.5)[1].real

    k, s = np.array([1.0, 2.5]), np.array([0.3, 0.6])
    with jax.numpy_dtype_promotion("strict"):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(results)))({"k": k, "s": s})
    assert_allclose(values, 2 * (1 - np.cos(2 * k)) / k + np.hypot(1.5 - s, 0.5), rtol=1e-7)
    assert_allclose(slopes["k"], 4 * np.sin(2 * k) / k - 2 * (1 - np.cos(2 * k)) / k**2, rtol=1e-7)
    assert_allclose(slopes["s"], (s - 1.5) / np.hypot(1.5 - s, 0.5), rtol=1e-5)


def test_a_node_on_a_cusp_leaves_the_gradient_finite(single_precision):
    def area(s):
        return jq.adapt(lambda x: abs(x - s) ** 0.5, tol=1e-6, max_cells=32).integral()

    s = np.linspace(0.2, 0.8, 200, dtype=np.float32)
    assert_allclose(jax.jit(jax.vmap(jax.grad(area)))(s), s**0.5 - (1 - s) ** 0.5, atol=0.02)


def test_forward_mode_through_a_function_that_iterates():
    def mean_root(a):
        def root(x):
            return jax.lax.while_loop(
                lambda r: abs(r * r - a - x) > 1e-14, lambda r: (r + (a + x) / r) / 2, 2.0
            )

        return jq.adapt(root, tol=1e-9, max_cells=4).integral()

    assert_allclose(jax.jit(jax.jacfwd(mean_root))(1.0), 2**0.5 - 1, rtol=1e-7)


def test_second_derivatives_through_a_scan_that_carries_the_result():
    """Each step integrates exp(a x) times the step before, so the last holds exp(3 a x)."""

    def total(a):
        def step(c, _):
            return jq.adapt(lambda x: c(x) * jnp.exp(a * x), tol=1e-11, max_cells=4), None

        first = jq.adapt(lambda x: 1.0, tol=1e-11, max_cells=4)
        return jax.lax.scan(step, first, length=3)[0].integral()

    exact = jax.grad(jax.grad(lambda a: jnp.expm1(3 * a) / (3 * a)))
    assert_allclose(jax.jit(jax.grad(jax.grad(total)))(0.4), exact(0.4), rtol=1e-8)


def test_a_gradient_has_the_degrees_that_the_value_lacks():
    """At a = 0 the function is a constant, and at c = 0 it is zero."""

    def value(a, c):
        return jq.adapt(lambda x: c + a * x**5, max_cells=1)(0.3)

    for c in (0.0, 4.0):
        assert_allclose(jax.grad(value, (0, 1))(0.0, c), [0.3**5, 1], rtol=1e-9)


def test_members_under_nested_vmap_and_shard_map_do_not_affect_each_other():
    def area(s):
        c = jq.adapt(lambda x: jnp.sqrt(abs(x - s) - (s > 1)), max_cells=128)
        return c.integral() + 0 * c(0.5), c.converged

    mesh, s = jax.make_mesh((1,), ("rows",)), np.array([[-5, 0.3], [1.5, 0.5]])
    mapped = jax.shard_map(
        jax.vmap(jax.vmap(area)), mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows")
    )
    areas, converged = jax.jit(mapped)(jax.device_put(s, jax.NamedSharding(mesh, jax.P("rows"))))
    exact = np.array([[6**1.5 - 5**1.5, 0.3**1.5 + 0.7**1.5], [np.nan, 2 * 0.5**1.5]]) * 2 / 3
    assert_allclose(areas, exact, rtol=1e-6)
    assert np.asarray(converged).tolist() == [[True, True], [False, True]]


@pytest.mark.parametrize("norm", ["local", "max", "relative"])
def test_all_kinds_of_axes_trace_under_shard_map_and_strict_promotion(norm):
    def results(s, domain):
        def f(*x):
            return jnp.stack([jnp.exp(-s * x[0]), 1 / (1 + x[-1] ** 2)]).astype(complex)

        c = jq.adapt(f, domain, norm=norm, points=[[1.5] * len(domain)], max_cells=16)
        return c.integral(), c.floor

    mesh = jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Auto,))
    for domain in [jq.LogAxis(1, 9)], [(0, np.inf), jq.PeriodicAxis(0, 2)]:
        mapped = jax.vmap(partial(results, domain=domain))
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
        with jax.numpy_dtype_promotion("strict"):
            integral, floor = jax.eval_shape(mapped, jnp.ones(3))
        assert integral.shape == (3, 2) and (
            floor.shape == (3, 2) if norm == "local" else not floor
        )


@pytest.fixture(params=["cpu", "default"])
def loops(request, monkeypatch):
    """Run the loops that a CPU gets, and those that an accelerator gets."""

    def chosen(*arguments, **branches):
        return branches[request.param](*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", chosen)
    _adapt._builder.cache_clear()
    yield
    _adapt._builder.cache_clear()
    jax.clear_caches()


def test_loops_in_lockstep_take_the_most_steps_of_any_member(loops):
    def doubled(x):
        return repeat_while(lambda x: x < 8, lambda x: 2 * x, x)

    assert jax.vmap(jax.vmap(doubled))(jnp.array([[1, 5]])).tolist() == [[8, 40]]
    assert repeat_while(lambda x: x < 100, lambda x: 2 * x, 1, at_most=3) == 8


def test_nested_loops_count_the_odd_numbers_on_the_way_of_collatz(loops):
    def halved(state):
        return jnp.where(state[0] % 2, state[0], state[0] // 2), state[1]

    def tripled(state):
        return jnp.where(state[0] > 1, 3 * state[0] + 1, 1), state[1] + (state[0] > 1)

    while_even = Loop(lambda state: state[0] % 2 == 0, [halved])
    program = [while_even, Loop(lambda state: state[0] > 1, [tripled, while_even])]
    counts = jax.vmap(lambda n: run_loops(program, (n, 0 * n))[1])(jnp.array([1, 6, 7, 27]))
    assert counts.tolist() == [0, 2, 5, 41]


def test_a_build_is_right_with_the_loops_of_any_platform(loops):
    def f(x, y):
        return (x + y) ** -0.5 + abs(y - 0.3) ** 1.5

    c, x = jq.adapt(f, tol=1e-4, max_cells=512), np.geomspace(1e-9, 1, 50)
    assert c.converged
    assert_allclose(c(x[:, None], x), f(x[:, None], x), rtol=1e-4)
    assert c.integral() == pytest.approx(8 / 3 * (2**0.5 - 1) + (0.3**2.5 + 0.7**2.5) / 2.5, 1e-5)


def test_programs_are_equal_only_if_their_code_is():
    def program(f):
        return Program.of(lambda _: f, [], 1)[0]

    def table(values):
        return jax.jit(lambda x: jnp.interp(x, np.arange(5000.0), values))

    a, b = jnp.ones(2), jnp.zeros(2)
    assert program(lambda x: a * x) == program(lambda x: b * x)
    assert program(lambda x: 1.0 * x) != program(lambda x: (1 + 1e-15) * x)
    assert program(table(np.arange(5000.0))) != program(
        table(np.arange(5000.0) + (np.arange(5000) == 2500))
    )
    sine, cosine = (lambda x, g=g: jax.pure_callback(g, x, x) for g in (np.sin, np.cos))
    assert program(sine) != program(cosine)
    assert program(lambda x: jax.nn.softplus(x)) == program(lambda x: jax.nn.softplus(x))


def test_a_function_that_differs_only_in_a_large_constant_gets_its_own_result():
    xs = np.linspace(0, 1, 200)
    for k in 1, 2:
        c = jq.adapt(jax.jit(lambda x, k=k: jnp.interp(x, xs, k * xs)), (0, 1), norm="L2")
        assert c.converged and c(0.5) == pytest.approx(k / 2)


def test_the_code_of_earlier_functions_is_freed(monkeypatch):
    def build(problem, start):
        one = problem.sample([jnp.ones((1, 1))]).sum()
        return Built(None, one, one, one > 0, None, False, None)

    def live_after(slopes):
        for k in slopes:
            jq.adapt(lambda x, k=k: k * x)
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    monkeypatch.setattr(_adapt, "build", build)  # a real one compiles for seconds
    assert live_after(range(1, 21)) >= live_after(range(21, 41))


def test_a_build_and_its_gradient_export_for_cuda(single_precision):
    def loss(s):
        c = jq.adapt(lambda x, y: jnp.hypot(x - s, y), points=(0.5, 0.5))
        return c.integral() + c(np.linspace(0, 1, 10**4), s).sum(), c

    exported = assert_fit_for_a_gpu(
        jax.vmap(jax.grad(loss, has_aux=True)), jnp.ones(3), open_loops=2
    )
    assert "f64" not in exported.mlir_module()
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree


def test_the_kernel_of_a_round_exports_for_cuda():
    program, constants = Family(lambda s, x: abs(x - s) ** 0.5, np.ones(4)).program(1)
    capacity = Capacity(as_domain((0, 1)), cells=64, level=50, resolution=4096)
    shared = constants, TracedAim(np.array(1e-6), np.array(0.0), np.zeros((0, 1))), np.array(True)
    kernel = Devices.of(None).parallel(lambda *arrays: build_chunk(program, capacity, *arrays))
    assert_fit_for_a_gpu(kernel, [np.ones(4)], shared, open_loops=1)


@pytest.mark.parametrize("norm", ["local", "L2"])
def test_a_build_exports_one_open_loop_and_its_calls_none(norm):
    def built(s, start=None):
        return jq.adapt(lambda x, y: jnp.hypot(x - s, y), norm=norm, start=start, breaks=[[s], []])

    c = jax.eval_shape(built, 0.5)
    assert_fit_for_a_gpu(built, 0.5, c, open_loops=1)
    assert_fit_for_a_gpu(lambda c, x: c(x, x), c, np.zeros(10**6), has_products=False)
