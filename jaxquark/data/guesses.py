"""Values for the regularisation points, where there are no data. Each is exact for a plane."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist
from scipy.special import xlogy

Points = Float[np.ndarray, "point 2"]
Values = Float[np.ndarray, "point channel"]

NODES = 400  # the most that a thin plate gets; its cost is cubic in them
BINS_PER_SIDE = (400, 160, 80, 40, 28, 20)  # the last one gives at most that many
SMOOTHING_PARAMETERS = np.logspace(-9, 2, 23)  # as shares of the kernel's largest eigenvalue


def plane(points: Points, values: Values, weights: np.ndarray) -> Float[np.ndarray, "3 channel"]:
    """The least-squares plane: its value at the origin and its two slopes."""
    centre, mean = (np.average(array, 0, weights) for array in (points, values))
    roots = np.sqrt(weights)[:, None]
    slopes = np.linalg.lstsq((points - centre) * roots, (values - mean) * roots, 1e-9)[0]
    return np.r_[[mean - centre @ slopes], slopes]


def on_plane(coefficients: np.ndarray, points: Points) -> Values:
    return coefficients[0] + points @ coefficients[1:]


def fill(
    sites: list[np.ndarray],
    values: Float[np.ndarray, "x y channel"],
    holes: Bool[np.ndarray, "x y"],
) -> Float[np.ndarray, "x y channel"]:
    """Fill the holes of a grid by harmonic interpolation, which adds no extrema of its own."""
    if not holes.any():
        return values
    points = np.stack(np.meshgrid(*sites, indexing="ij"), axis=-1).reshape(-1, 2)
    flat, missing = values.reshape(len(points), -1).copy(), holes.ravel()
    trend = on_plane(plane(points, flat, 1.0 * ~missing), points)
    (stiff_x, mass_x), (stiff_y, mass_y) = map(_linear_elements, sites)
    laplace = (sparse.kron(stiff_x, mass_y) + sparse.kron(mass_x, stiff_y)).tocsr()[missing]
    load = laplace[:, ~missing] @ (flat - trend)[~missing]
    flat[missing] = trend[missing] - splu(laplace[:, missing].tocsc(), "MMD_AT_PLUS_A").solve(load)
    return flat.reshape(values.shape)


def _linear_elements(sites: np.ndarray) -> tuple[sparse.sparray, sparse.sparray]:
    """The stiffness matrix and the lumped mass matrix."""
    gaps, n = np.diff(sites), len(sites)
    steps = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    masses = abs(steps).T @ gaps / 2 if n > 1 else np.ones(1)
    return steps.T @ (steps / gaps[:, None]), sparse.diags_array(masses)


def thin_plate(points: Points, values: Values, weights: np.ndarray, places: Points) -> Values:
    """A smoothing thin-plate spline through the means of the data in coarse bins, at `places`.

    The smoothing parameter is chosen by restricted maximum likelihood.
    """
    nodes, means, masses = _binned(points, values, weights)
    roots = np.sqrt(masses)[:, None]
    free = null_space((np.c_[np.ones(len(nodes)), nodes] * roots).T, 1e-9) * roots
    kernel = _thin_plate_kernel(nodes, nodes)
    coefficients = np.zeros_like(means)
    if free.size:  # or the nodes determine a plane and no more
        eigenvalues, eigenvectors = np.linalg.eigh(free.T @ kernel @ free)
        components = eigenvectors.T @ free.T @ means
        variances = np.maximum(eigenvalues, 0) + SMOOTHING_PARAMETERS[:, None] * eigenvalues[-1]
        scales = np.mean(np.sum(components**2, axis=1) / variances, axis=1)
        likeliest = np.argmin(scales * np.exp(np.log(variances).mean(axis=1)))
        coefficients = free @ (eigenvectors @ (components / variances[likeliest, :, None]))
    trend = plane(nodes, means - kernel @ coefficients, masses)
    return on_plane(trend, places) + _thin_plate_kernel(places, nodes) @ coefficients


def _binned(points: Points, values: Values, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The centre, the mean and the weight of the data in each of the finest bins that are few."""
    for count in BINS_PER_SIDE:
        keys = np.floor(points * (count - 1e-6)) @ [count, 1]
        bins, which = np.unique(keys, return_inverse=True)
        if len(bins) <= NODES:
            break
    sums = sparse.csr_array((weights, (which, np.arange(len(points)))))
    masses = sums.sum(axis=1)
    return sums @ points / masses[:, None], sums @ values / masses[:, None], masses


def _thin_plate_kernel(points: Points, nodes: Points) -> np.ndarray:
    squares = cdist(points, nodes, "sqeuclidean")
    return xlogy(squares, squares)
