"""The least value of a tensor train that a search finds: along fibres, and then by L-BFGS-B."""

import numpy as np
import scipy.optimize

from jaxquark.fitting.norm import L2
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.host_train import HostTrain
from jaxquark.formats.train_space import TrainSpace
from jaxquark.lowrank.cores import advance
from jaxquark.lowrank.train import Train
from jaxquark.results.extrema import Extremum, reported

POLISHED = 8  # of the best points of the grid; lines along the axes are slow in a slanting valley
STEPS = 200


def train_extremum(
    space: TrainSpace, coefficients: np.ndarray, outcome: Outcome, sign: int
) -> Extremum:
    """The minimum for sign 1, and the maximum for sign -1."""
    sign *= int(np.sign(space.link.shaped(())[0])) if space.link else 1
    fit = HostTrain.of(space, coefficients)
    starts, _ = fit.highest(lambda values: -sign * values[..., 0])
    points = np.array([_descended(fit.train, sign, start) for start in starts[:POLISHED]])
    points[points >= 1 - np.finfo(float).eps] = 1  # the grid ends a float before the side
    values = fit(points)[:, 0]
    best, size = np.argmin(sign * values), fit.norm() * fit.scale
    norm = outcome.norm or L2
    error = norm.absolute(outcome.error or 0, norm.of(fit) * fit.scale)
    return reported(space, values[best] * fit.scale, points[best], error, size)


def _descended(f: Train, sign: int, start: np.ndarray) -> np.ndarray:
    """A local minimum of sign · f near the start, in units of the cells that hold it."""
    slopes = [u.derivative(0) for u in f.factors]
    widths = np.array([u.width[u.locate(np.array([[t]]))[0], 0] for u, t in zip(f.factors, start)])
    is_own = np.eye(len(start) + 1, len(start), -1, bool)

    def point(z: np.ndarray) -> np.ndarray:
        return (start + z * widths).clip(0, 1)

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        state = np.ones((len(is_own), 1))  # the value, and the slope along each axis
        for u, slope, core, t, own in zip(f.factors, slopes, f.cores, point(z), is_own.T):
            state = advance(state, np.where(own[:, None], slope(np.c_[[t]]), u(np.c_[[t]])), core)
        return sign * state[0, 0], sign * state[1:, 0] * widths

    bounds = np.c_[-start, 1 - start] / widths[:, None]
    options = {"maxfun": STEPS, "ftol": 0, "gtol": 0}
    found = scipy.optimize.minimize(objective, 0 * start, jac=True, bounds=bounds, options=options)
    return point(found.x) if objective(found.x)[0] < objective(0 * start)[0] else start
