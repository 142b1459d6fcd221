"""Evaluation of a train of four variables on one core, beside SciPy's cubic `NdBSpline`.

    python -m experiments.benchmarks.train_speed

The function is a call option in spot, expiry, volatility and rate, fitted to 1e-6. The spline has
few coefficients whatever its error, which is its fastest case. Times are CPU times, the best of a
few warm runs that take turns.
"""

from functools import partial

import jax
import numpy as np
from scipy.interpolate import NdBSpline
from threadpoolctl import threadpool_limits

import jaxquark as jq
from experiments.report import print_table, timed, use_one_core
from tests.support.battery_many import OPTION, call

TOL, POINTS, REPEATS = 1e-6, 10**6, 3
COEFFICIENTS = 8  # of the spline along each axis: 32 KB in all, which stay in the first cache

CALL = jax.jit(lambda f, *x: f(*x))
WITH_GRADIENT = jax.jit(lambda f, *x: jax.vmap(jax.value_and_grad(f, (0, 1, 2, 3)))(*x))


def rates(a: jq.TensorTrain, count: int = POINTS) -> dict[str, float]:
    """Million points a second, for a train of four variables."""
    unit, (low, high) = np.random.default_rng(0).random((count, 4)), np.array(a.domain).T
    points, table = jax.device_put(list((low + (high - low) * unit).T)), a.tabulate()
    knots = np.r_[[0] * 3, np.linspace(0, 1, COEFFICIENTS - 2), [1] * 3]
    runs = {
        "table": partial(CALL, table, *points),
        "table with gradient": partial(WITH_GRADIENT, table, *points),
        "call": partial(CALL, a, *points),
        "SciPy": partial(NdBSpline((knots,) * 4, np.ones([COEFFICIENTS] * 4), 3), unit),
    }
    best = dict.fromkeys(runs, 0.0)
    for name, run in [*runs.items()] * REPEATS:
        seconds = timed(lambda run=run: jax.block_until_ready(run()))[1]
        best[name] = max(best[name], count / 1e6 / seconds)
    return best


if __name__ == "__main__":
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    with threadpool_limits(1):
        for norm in "local", "L2":
            print(train := jq.approximate(call, OPTION, tol=TOL, norm=norm))
            print_table([f"In {norm}", "Million points a second"], rates(train).items())
