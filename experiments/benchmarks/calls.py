"""Every public call, cold and warm, eager and jitted, beside a peer, on small and large input.

    python -m experiments.benchmarks.calls [call ...]

The functions are not from the battery. Times are CPU milliseconds on one core. "Cold" is a first
call after JAX's caches were cleared, and the others are the best of a few. The peer of a method
gets a spline that is already built, whatever its error, so it has the easier task. Some calls have
no peer, and some cannot be jitted. The last table has the rows that are furthest behind.
"""

import io
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import contourpy
import jax
import jax.numpy as jnp
import numpy as np
import scipy
import skfem
from interpax import Interpolator2D
from skfem.models.poisson import laplace, mass
from threadpoolctl import threadpool_limits

import jaxquark as jq
from experiments.report import print_table, timed, use_one_core

SQUARE = [(0, 1)] * 2
REPEATS, SECONDS = 10, 0.3  # warm calls stop at either
NOTICED = 20  # ms. A call that is behind by less is not listed as a gap
RANDOM = np.random.default_rng(0)


class Job(NamedTuple):
    """A call and its peer's. If it has arguments, it is timed under `jit` too."""

    call: Callable[..., Any]
    peer: str | None = None
    theirs: Callable[[], Any] | None = None
    arguments: tuple = ()


def surface(is_large: bool, xp: Any, s: Any, x: Any, y: Any) -> Any:
    if not is_large:
        return xp.log(1.2 + s * x * y + xp.sin(3 * x) / 2) - 0.5
    peak = xp.exp(-400 * ((x - 0.6) ** 2 + (y - 0.3) ** 2))
    return (x * x + 3 * s * y) ** 0.7 * xp.cos(9 * x * y) + peak


def curve(is_large: bool, x: Any) -> Any:
    return np.sqrt(x) * np.cos(300 * x**2) if is_large else scipy.special.j0(20 * x)


def queue(*x: Any) -> Any:
    return 1 / (1.1 - sum(t / (n + 2) ** 1.5 for n, t in enumerate(x)) / 1.5)


def treeweave_fit(f: Callable, axes: int) -> tuple[str, Callable] | tuple[()]:
    if not find_spec("treeweave"):
        return ()
    import treeweave

    options = {"tol_kind": "absolute_max", "max_memory_mib": 64}
    return "treeweave", partial(
        treeweave.fit, lambda x: f(*x), [0] * axes, [1] * axes, 1e-6, **options
    )


def finite_elements(cells: int) -> tuple:
    lines = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(lines, lines), skfem.ElementQuadP(6))
    return basis, laplace.assemble(basis), basis.get_dofs()


def jobs(is_large: bool, folder: Path) -> dict[str, Callable[[], Job]]:
    """Each is made only when it is wanted."""
    f, g = partial(surface, is_large, np, 1), partial(curve, is_large)
    family, count = partial(surface, is_large, jnp), 10**6 if is_large else 100
    x, y = RANDOM.random((2, count))
    line, knots = (
        np.linspace(0, 1, 1000 if is_large else 10),
        np.linspace(0, 1, 300 if is_large else 30),
    )
    grid, s = f(knots[:, None], knots), np.linspace(0.5, 1.5, 256 if is_large else 8)
    cloud, many = RANDOM.random((5000 if is_large else 200, 2)), 8 if is_large else 3
    scattered, path = f(*cloud.T), folder / "a.npz"
    spline = scipy.interpolate.RectBivariateSpline(knots, knots, grid)
    cubic = scipy.interpolate.CubicSpline(fine := np.linspace(0, 1, 20 * len(knots)), g(fine))
    indices = np.array(
        [(p, j, k) for j in range(10 if is_large else 4) for k in range(2**j) for p in range(4)]
    )
    decaying = RANDOM.random(len(indices)) * 0.4 ** indices[:, :2].sum(axis=1)

    a, b = cache(partial(jq.approximate, f)), cache(partial(jq.approximate, g))
    few_terms, table = cache(lambda: jq.approximate(f, norm="L2")), cache(lambda: a().tabulate())
    train = cache(partial(jq.approximate, queue, [(0, 1)] * many))
    cells = cache(lambda: jq.adapt(partial(family, 1.0), max_cells=512))
    batch = partial(jq.approximate_batch, family, s, SQUARE, progress=False)
    members, rising = cache(batch), cache(lambda: (b() * b() + 1e-3).antiderivative())
    fixed = cache(lambda: jq.solve(f, SQUARE, tol=1e-3))

    def at_points(result: Any) -> Job:
        return Job(lambda r, x, y: r(x, y), "SciPy", partial(spline.ev, x, y), (result, x, y))

    def method(
        call: Callable, theirs: Callable | None = None, of: Callable = a
    ) -> Callable[[], Job]:
        return lambda: Job(call, theirs and "SciPy", theirs, (of(),))

    def eager(
        call: Callable, theirs: Callable | None = None, of: Callable = a
    ) -> Callable[[], Job]:
        return lambda: Job(partial(call, of()), theirs and "SciPy", theirs)

    def slopes(function: Any, x: Any, y: Any) -> Any:
        return jax.grad(lambda *x: function(*x).sum(), (0, 1))(x, y)

    def poisson() -> np.ndarray:
        basis, stiffness, boundary = finite_elements(8 if is_large else 4)
        load = skfem.LinearForm(lambda v, w: f(*w.x) * v).assemble(basis)
        return skfem.solve(*skfem.condense(stiffness, load, D=boundary))

    def modes() -> Any:
        basis, stiffness, boundary = finite_elements(4)
        pencil = skfem.condense(stiffness, mass.assemble(basis), D=boundary, expand=False)
        return scipy.sparse.linalg.eigsh(pencil[0], many, pencil[1], sigma=0)

    def lowest() -> Any:
        start = knots[np.array(np.unravel_index(grid.argmin(), grid.shape))]
        return scipy.optimize.minimize(lambda t: spline.ev(*t), start, bounds=SQUARE)

    def loaded() -> Job:
        a().save(path)
        return Job(partial(jq.load, path))

    def against_interpax() -> Job:
        theirs = Interpolator2D(knots, knots, grid)
        return Job(slopes, "interpax", partial(jax.jit(slopes), theirs, x, y), (a(), x, y))

    quadrature = partial(scipy.integrate.cubature, lambda t: f(*t.T), [0, 0], [1, 1], rtol=1e-6)
    sobol = {"func": lambda t: spline.ev(*t), "n": 4096, "dists": [scipy.stats.uniform()] * 2}
    return {
        "approximate, 1 variable": lambda: Job(partial(jq.approximate, g), *treeweave_fit(g, 1)),
        "approximate, 2 variables": lambda: Job(partial(jq.approximate, f), *treeweave_fit(f, 2)),
        "approximate, L2": lambda: Job(partial(jq.approximate, f, norm="L2"), *treeweave_fit(f, 2)),
        "approximate, train": lambda: Job(partial(jq.approximate, queue, [(0, 1)] * many)),
        "expand": lambda: Job(partial(jq.expand, f, tol=1e-3)),
        "adapt": lambda: Job(
            lambda s: jq.adapt(partial(family, s), max_cells=512).integral(),
            "SciPy",
            quadrature,
            (jnp.ones(()),),
        ),
        "adapt, start": lambda: Job(
            lambda s, c: jq.adapt(partial(family, s), start=c), arguments=(jnp.array(1.01), cells())
        ),
        "approximate_batch": lambda: Job(batch),
        "approximate_batch, own trees": lambda: Job(partial(batch, shared=False, norm="max")),
        "fit_grid": lambda: Job(
            partial(jq.fit_grid, [knots] * 2, grid),
            "SciPy",
            partial(type(spline), knots, knots, grid),
        ),
        "fit_grid, tol": lambda: Job(
            partial(jq.fit_grid, [knots] * 2, grid, tol=1e-3),
            "SciPy",
            partial(type(spline), knots, knots, grid, s=1e-6 * np.sum(grid**2)),
        ),
        "fit_scattered": lambda: Job(
            partial(jq.fit_scattered, cloud, scattered),
            "SciPy",
            partial(scipy.interpolate.RBFInterpolator, cloud, scattered),
        ),
        "solve": lambda: Job(partial(jq.solve, f, SQUARE, tol=1e-4), "scikit-fem", poisson),
        "solve, terms": lambda: Job(
            lambda u, d: jq.solve(1, terms=u, diffusion=d), arguments=(fixed(), 2.0)
        ),
        "eigen": lambda: Job(partial(jq.eigen, SQUARE, count=many), "scikit-fem", modes),
        "call": lambda: at_points(a()),
        "call, L2": lambda: at_points(few_terms()),
        "call, table": lambda: at_points(table()),
        "call, Piecewise": lambda: at_points(cells()),
        "call, one point": lambda: Job(
            lambda r, x, y: r(x, y), "SciPy", partial(spline.ev, 0.3, 0.4), (a(), 0.3, 0.4)
        ),
        "call, train": lambda: Job(lambda r, x: r(*[x] * many), arguments=(train(), x[: 10**5])),
        "call, batch": lambda: Job(lambda r, x: r(x, x), arguments=(members(), x[:1000])),
        "gradient": against_interpax,
        "on_grid": method(lambda r: r.on_grid(line, line), partial(spline, line, line)),
        "derivative": method(lambda r: r.derivative(1, 1)(x, y), partial(spline.ev, x, y, 1, 1)),
        "slice": method(lambda r: r.slice(x=0.3)),
        "integral": method(lambda r: r.integral(), partial(spline.integral, 0, 1, 0, 1)),
        "integral, box": method(
            lambda r: r.integral([(0.1, 0.7)] * 2), partial(spline.integral, 0.1, 0.7, 0.1, 0.7)
        ),
        "antiderivative": method(lambda r: r.antiderivative(), cubic.antiderivative, b),
        "norm": method(lambda r: r.norm()),
        "mean and var": method(lambda r: (r.mean(), r.var())),
        "sobol_indices": eager(
            lambda r: r.sobol_indices(), partial(scipy.stats.sobol_indices, **sobol)
        ),
        "sum": method(lambda r: 2 * r + r),
        "product": eager(lambda r: r * r),
        "compose": eager(partial(jq.compose, np.tanh)),
        "roots": eager(lambda r: r.roots(), cubic.roots, b),
        "common_roots": eager(lambda r: jq.common_roots(r.derivative(1, 0), r - 0.1)),
        "contours": lambda: Job(
            partial(a().contours, 0.1),
            "ContourPy",
            lambda: contourpy.contour_generator(z=spline(knots, knots)).lines(0.1),
        ),
        "minimum": eager(lambda r: r.minimum(), lowest),
        "maximum": eager(lambda r: r.maximum(), lambda: cubic(cubic.derivative().roots()).max(), b),
        "inverse": eager(lambda r: r.inverse(), of=rising),
        "truncate": eager(lambda r: r.truncate(1e-4)),
        "tabulate": eager(lambda r: r.tabulate()),
        "to_scipy": eager(lambda r: r.to_scipy()),
        "project": method(lambda r: r.project(partial(family, 1.1))),
        "misfit": method(lambda r: r.misfit(partial(family, 1.1))),
        "minimize": eager(
            partial(jq.minimize, lambda r: jnp.mean((r(x[:100], y[:100]) - 1) ** 2), steps=20),
            of=few_terms,
        ),
        "Batch.map": method(lambda r: r.map(lambda member: member.integral()), of=members),
        "save": lambda: Job(
            partial(a().save, path), "NumPy", lambda: np.savez_compressed(io.BytesIO(), *spline.tck)
        ),
        "load": loaded,
        "Frame.evaluate": lambda: Job(partial(jq.Frame().evaluate, indices), arguments=(line,)),
        "near_best_tree": lambda: Job(
            partial(
                jq.near_best_tree, indices, decaying, jq.Frame(order=3), steps=len(indices) // 20
            )
        ),
        "best_tree": lambda: Job(
            partial(
                jq.best_tree, indices, decaying, jq.Frame(order=3), cardinality=len(indices) // 20
            )
        ),
    }


def milliseconds(call: Callable[[], Any]) -> tuple[float, float]:
    """Those of the first call, and of the best later one."""
    times: list[float] = []
    while len(times) <= REPEATS and sum(times[1:]) < SECONDS:
        times.append(timed(lambda: jax.block_until_ready(call()))[1])
    return 1e3 * times[0], 1e3 * min(times[1:])


def measured(job: Job) -> list:
    jax.clear_caches()
    times = [*milliseconds(partial(job.call, *job.arguments)), math.nan, math.nan]
    if job.arguments:
        times[2:] = milliseconds(partial(jax.jit(job.call), *jax.device_put(job.arguments)))
    theirs = milliseconds(job.theirs)[1] if job.theirs else math.nan
    return [*times, job.peer, theirs, float(np.nanmin(times[1::2])) / theirs]


def rows(names: list[str], sizes: tuple[bool, ...] = (False, True)) -> Iterator[list]:
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for is_large in sizes:
            for name, job in jobs(is_large, Path(folder)).items():
                if not names or name in names or name.split(",")[0] in names:
                    yield [name, "large" if is_large else "small", *measured(job())]


def main(names: list[str]) -> None:
    columns = ["Call", "Input", "Cold", "Warm", "Cold under `jit`", "Warm under `jit`"]
    columns += ["Peer", "Its time", "Our best over it"]
    found: list[list] = []
    print_table(columns, (found.append(row) or row for row in rows(names)))
    gaps = (row for row in found if (row[-1] - 1) * row[-2] > NOTICED)
    print_table(columns, sorted(gaps, key=lambda row: -row[-1]))


if __name__ == "__main__":
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    with threadpool_limits(1):
        main(sys.argv[1:])
