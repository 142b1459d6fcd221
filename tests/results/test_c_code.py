"""`to_c`: the compiled file beside the function itself, and beside the table in Python."""

import subprocess
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxquark as jq
from jaxquark.c_code import translation
from tests.results.test_pointwise_tables import graded
from tests.support.battery_slopes import SLOPES, errors
from tests.support.compiled import C99, CXX, Compiled, compile_to, library_of

SQUARE, ODD = [(0, 1)] * 2, [np.nan, np.inf, -np.inf, 1e308, -1e308, 0.0, -0.0, 5e-324]
POLICIES = "nan", "clamp", "extrapolate"


def stepped(x):
    return np.where(x < 0.3, np.sin(5 * x), 2 + np.exp(x))


def vector(*x):
    return np.stack(
        np.broadcast_arrays(np.exp(1j * sum(x)), x[0] * x[-1] + 2j, 1 / (3 + x[-1])), -1
    )


def signed(x, *others):
    return np.stack([x / (1 + x), -np.exp(-sum(others, 0 * x)) / (1 + x * x)], axis=-1)


def circle(x, y):
    return np.where(np.hypot(x - 0.45, y - 0.5) < 0.3, np.cos(3 * x + y), 2 + x * y)


LENS = [(0, 2), (lambda x: x * x / 8 - 0.2, lambda x: 1 + np.sin(2 * x) / 3)]
# A function, its domain, and the options of its fit.
CASES = {
    "a root at the upper end": (lambda x: np.sqrt(57 - x), (-7, 57), {}),
    "a jump": (stepped, (0, 1), {}),
    "a constant": (lambda x, y: 0 * x + 0 * y + 3, SQUARE, {}),
    "a cone": (lambda x, y: np.hypot(x - 0.4, y + 0.55), [(0, 1), (-3, 0)], {}),
    "a jump beside a period": (
        lambda x, y: stepped(x) * np.exp(np.sin(y)),
        [(0, 1), jq.PeriodicAxis(-1, 2 * np.pi - 1)],
        {},
    ),
    "the whole line and a half": (
        lambda x, y: 2 + np.tanh(x) * np.exp(-y),
        [(-np.inf, np.inf), (2, np.inf)],
        {},
    ),
    "complex outputs": (vector, SQUARE, {}),
    "least squares": (
        lambda x, y: np.sqrt(x + 0.01) * np.cos(4 * y),
        SQUARE,
        {"norm": "L2", "tol": 1e-8},
    ),
    "logarithms": (signed, jq.LogAxis(1e-6, 1e6), {"norm": "relative"}),
    "a complex train": (vector, [(0, 1), (-1, 1), (0, 2), (1, 2)], {}),
    "a train of logarithms": (signed, [jq.LogAxis(0.01, 10), (0, 1), (0, 2)], {"norm": "relative"}),
    "a train with patches": (lambda x, y, z: np.sqrt(x + y + z), [(0, 1)] * 3, {"tol": 1e-4}),
    "a circle": (circle, SQUARE, {}),
    "limits": (lambda x, y: vector(x, y), LENS, {}),
    "limits and a kink": (lambda x, y: np.exp(-abs(x - 2 * y)), LENS, {"norm": "relative"}),
}
EVERY_POLICY = {"a jump", "a cone", "logarithms", "a complex train", "a circle", "limits"}
WITH_POLICIES = [(n, p) for n in CASES for p in (POLICIES if n in EVERY_POLICY else POLICIES[:1])]


@cache
def table_of(name, outside="nan"):
    f, domain, options = CASES[name]
    return jq.approximate(f, domain, outside=outside, **options).tabulate()


def compiled(table, **options):
    return Compiled(
        table.to_c(), table(*(side.point(np.array(0.5)) for side in table.domain)), **options
    )


def inside(table, count=400):
    shares = np.random.default_rng(0).uniform(1e-3, 1 - 1e-3, (len(table.domain), count))
    return [side.point(t) for side, t in zip(table.domain, shares)]


def anywhere(table):
    """Points inside, at and beside ends and breaks, outside, and points that are no numbers."""
    random, columns = np.random.default_rng(1), []
    for side, x in zip(table.domain, inside(table, 1500)):
        places = np.r_[side, side.breaks]
        near = np.r_[places, np.nextafter(places, np.inf), np.nextafter(places, -np.inf)]
        near = np.where(
            abs(near) < 1e-300, np.sign(near) * 1e-30, near
        )  # XLA takes subnormals for 0
        beyond = x[:20] + np.ptp(x) * random.uniform(-0.6, 0.6, 20)
        graded = side.point(np.r_[2.0 ** -np.arange(1, 50, 4), 1 - 2.0 ** -np.arange(1, 50, 4)])
        special = random.choice(np.r_[near, beyond, graded, ODD[:3]], len(x))
        columns.append(np.where(random.random(len(x)) < 1 / len(table.domain) / 1.5, special, x))
    return columns


def gradients(table, x):
    orders = np.eye(len(x), dtype=int).tolist()
    return np.stack([table.derivative(*own)(*x) for own in orders], axis=-1)


@pytest.mark.parametrize("name", CASES)
def test_the_values_are_those_of_the_function(name):
    table, f = table_of(name), CASES[name][0]
    x = np.array(inside(table))
    if CASES[name][1] is LENS:
        x = x[:, (x[1] > LENS[1][0](x[0])) & (x[1] < LENS[1][1](x[0]))]
    assert_allclose(compiled(table)(*x), f(*x), rtol=2 * table.error, atol=table.error / 2 + 1e-6)


@pytest.mark.parametrize(("name", "outside"), WITH_POLICIES)
def test_all_three_functions_agree_with_python_anywhere(name, outside):
    table = table_of(name, outside)
    in_c, x = compiled(table), anywhere(table)
    alone, values, slopes = in_c.one_by_one(*x)
    expected = np.asarray(table(*x))
    for found in in_c(*x), alone, values:
        assert_allclose(
            found, expected, rtol=1e-8, atol=1e-8
        )  # a point may round to the next float
    assert 0 < np.isnan(expected).mean() < 0.7
    assert_allclose(slopes, gradients(table, x), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", SLOPES)
def test_slopes_are_right_beside_singularities(name):
    case = SLOPES[name]
    with np.errstate(all="ignore"):
        in_c = Compiled(jq.approximate(lambda x, y: case.f(x, y, np)).to_c())
    found = cache(lambda *points: in_c.one_by_one(*map(np.frombuffer, points))[1:])

    def derivative(x, y, orders):
        value, gradient = found(x.tobytes(), y.tobytes())
        return gradient[:, orders[1]] if sum(orders) == 1 else value

    values, slopes, _ = errors(case, derivative)
    assert values < 1e-6 and slopes < 1e-3


def test_a_bessel_function_keeps_eight_digits_over_forty_decades():
    box = [(0, 10), jq.LogAxis(1e-3, 50)]
    in_c = Compiled(jq.approximate(scipy.special.kv, box, tol=1e-8, norm="relative").to_c())
    nu, x = np.linspace(0, 10, 203)[:, None], np.geomspace(1e-3, 50, 1001)
    assert_allclose(in_c(nu, x), scipy.special.kv(nu, x), rtol=1e-8)


def test_a_tolerance_bounds_the_distance_and_shortens_the_file():
    a, x = jq.approximate(lambda x: x**0.9 * np.cos(20 * x), tol=1e-12, norm="max"), graded(0, 1)
    for result in a, a.tabulate():
        loose = result.to_c(tol=1e-4)
        assert 1e-6 < abs(Compiled(loose)(x) - a(x)).max() <= 1e-4
        assert len(loose) < len(result.to_c()) and "Error: about 1.0e-04, at every point" in loose


def test_a_grid_of_data():
    x, y = np.linspace(0, 3, 100), np.linspace(-1, 1, 110)[:, None]
    a = jq.fit_grid([x, y[:, 0]], np.sin(9 * x + 4 * y).T)
    assert " x " in a.to_c(tol=1e-6).split("cells")[0]
    assert_allclose(Compiled(a.to_c(tol=1e-6))(x, y), np.sin(9 * x + 4 * y), atol=2e-5)


def test_32_bit_mode_and_a_traced_build_with_breaks(single_precision):
    c = jq.adapt(
        lambda x: jnp.where(x < 0.25, jnp.sin(5 * x), 2 + x), breaks=[0.25], norm="L2", max_cells=8
    )
    x = graded(0, 1, 0.25)
    assert_allclose(Compiled(c.to_c())(x), np.where(x < 0.25, np.sin(5 * x), 2 + x), atol=2e-3)
    assert_allclose(Compiled(jq.approximate(stepped).to_c(tol=1e-9))(x), stepped(x), atol=4e-4)


def test_it_is_c_plus_plus_too_and_files_can_be_joined():
    names = ["a cone", "a train with patches", "limits", "logarithms"]
    sources = [table_of(name).to_c(f"g{n}" if n else "f") for n, name in enumerate(names)]
    x = inside(table_of("a cone"))
    for compiler in CXX, CXX.replace("11", "20"), C99:
        in_c = Compiled("".join(sources), compiler=compiler, options="-O3")
        assert_allclose(in_c(*x), table_of("a cone")(*x), 1e-12)


def test_it_needs_only_libm_and_has_no_state(tmp_path):
    source = "".join(table_of(name).to_c(f"f{n}") for n, name in enumerate(CASES))
    path = compile_to(tmp_path / "f.o", source, "-O0 -c -fno-stack-protector")
    symbols = [
        line.split()[-2:] for line in subprocess.check_output(["nm", path], text=True).splitlines()
    ]
    assert {kind for kind, _ in symbols} == {"T", "t", "r", "U"}
    assert {n for kind, n in symbols if kind == "U"} <= {
        "atan",
        "exp",
        "fmax",
        "fmin",
        "fmod",
        "log",
        "pow",
        "memset",
    }
    assert sum(kind == "T" for kind, _ in symbols) == 3 * len(CASES)


def test_no_point_reads_outside_an_array_under_the_sanitizers(tmp_path):
    """All arrays are on the heap and of the exact length. Every point is tried with every table."""
    tables, calls = [table_of(*pair) for pair in WITH_POLICIES], []
    for n, table in enumerate(tables):
        axes = len(table.domain)
        odd = np.random.default_rng(0).choice([*ODD, 0.5, 1.0, 1.5], (200, axes))
        np.r_[np.stack(anywhere(table), axis=1), odd].tofile(tmp_path / f"{n}.bin")
        calls.append(f'run("{n}.bin", f{n}_AXES, f{n}_CHANNELS, f{n}, f{n}_gradient, f{n}_many);')
    main = """
    #include <stdio.h>
    #include <stdlib.h>
    static void run(const char *path, size_t axes, size_t channels,
                    void one(const double *, double *),
                    void slopes(const double *, double *, double *),
                    void many(size_t, const double *, double *))
    {
        double *x = malloc(8 * axes), *value = malloc(8 * channels);
        double *gradient = malloc(8 * axes * channels);
        FILE *file = fopen(path, "rb");
        int count = 0;
        for (; fread(x, 8, axes, file) == axes; count++)
            one(x, value), slopes(x, value, gradient), many(1, x, value), many(0, NULL, NULL);
        printf("%d ", count), fclose(file), free(x), free(value), free(gradient);
    }
    """
    source = "".join(table.to_c(f"f{n}") for n, table in enumerate(tables)) + main
    source += f"int main(void) {{ {' '.join(calls)} return 0; }}\n"
    options = "-O0 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
    program = compile_to(tmp_path / "main", source, options)
    output = subprocess.check_output(
        [program], cwd=tmp_path, env={"ASAN_OPTIONS": "detect_leaks=0"}
    )
    assert output.split() == [b"1700"] * len(tables)


def test_the_comment_states_the_domain_and_the_error():
    def comment(table):
        return " ".join(table.to_c().split("*/")[0].split())

    assert "Domain: (0.0, 1.0) x (-3.0, 0.0). Outside the domain all" in comment(table_of("a cone"))
    assert f"Error: about {table_of('a cone').error:.1e}, at every" in comment(table_of("a cone"))
    assert "between two curves" in comment(table_of("limits"))
    assert "shape (3,), in C order. Each is complex" in comment(table_of("limits"))
    assert "Error: not known" in comment(jax.tree.map(jnp.negative, table_of("a jump")))
    with pytest.warns(jq.ConvergenceWarning):
        assert "missed its tolerance" in comment(jq.approximate(np.sqrt, max_level=3))


@pytest.mark.parametrize("name", ["x", "t", "n", "value", "NAME", "BODY", "f_", "Density2"])
def test_any_free_name_works(name):
    library, x = library_of(table_of("a jump").to_c(name), "-O0"), np.array([0.5])
    getattr(library, name)(x.ctypes, x.ctypes)
    assert_allclose(x, stepped(0.5), 1e-6)


@pytest.mark.parametrize("name", ["", "2f", "f g", "f\n", "f(); int g", "é", "_f", "f*/", None, 3])
def test_a_name_that_is_no_identifier_is_refused(name):
    with pytest.raises(ValueError, match="must be a C identifier"):
        table_of("a jump").to_c(name)


@pytest.mark.parametrize("name", ["double", "class", "gamma", "j0", "erff", "main", "NAN"])
def test_a_name_that_is_taken_is_refused(name):
    with pytest.raises(ValueError, match=f"Try '{name}_table'"):
        table_of("a jump").to_c(name)


def test_what_cannot_be_written_says_why(monkeypatch):
    table = table_of("a jump")
    with pytest.raises(ValueError, match="tol must be a positive number"):
        table.to_c(tol=-1)
    with pytest.raises(ValueError, match="finite"):
        jax.tree.map(lambda c: c * np.nan, table).to_c()
    with pytest.raises(TypeError, match="jit|traced"):
        jax.jit(lambda own: own.to_c())(table)
    assert_array_equal(jax.jit(lambda: len(table.to_c()))(), len(table.to_c()))
    monkeypatch.setattr(translation, "MAX_NUMBERS", 10)
    with pytest.raises(ValueError, match="a C file may have 10. Pass a larger tol"):
        table.to_c()
