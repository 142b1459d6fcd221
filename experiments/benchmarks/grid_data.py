"""`fit_grid` on real grids, beside thresholded wavelets and cosines and a smoothing spline.

Every method gets the same relative error on the samples. The data ship with matplotlib (the
elevation model of the Jacksboro fault, topobathy, the membrane recording, and the
portrait of Grace Hopper) and with PyWavelets (camera, by Lav Varshney).
Pass the names of some data sets to run only those.
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pywt
import pywt.data
import scipy.fft
from matplotlib.cbook import get_sample_data
from scipy.interpolate import RectBivariateSpline, UnivariateSpline

import jaxquark as jq
from experiments.report import peak_megabytes, print_table, timed

WAVELETS = ("db4", "sym4", "sym8", "coif3", "bior4.4")
DATA = {
    "jacksboro": (lambda: get_sample_data("jacksboro_fault_dem.npz")["elevation"], 0.01),
    "topobathy": (lambda: get_sample_data("topobathy.npz")["topo"], 0.1),
    "camera": (pywt.data.camera, 0.05),
    "hopper": (lambda: plt.imread(get_sample_data("grace_hopper.jpg"))[::2, ::2, 1], 0.05),
    "membrane": (lambda: np.fromfile(get_sample_data("membrane.dat", False), np.float32), 0.02),
}


def wavelet_terms(values: np.ndarray, tol: float, name: str) -> int:
    """The fewest of the largest coefficients that meet the tolerance, by bisection."""
    array, layout = pywt.coeffs_to_array(pywt.wavedecn(values, name, "periodization"))
    sizes = np.sort(np.abs(array), axis=None)[::-1]
    low, high = 0, len(sizes)
    while high - low > 1:
        count = (low + high) // 2
        kept = pywt.array_to_coeffs(array * (np.abs(array) >= sizes[count - 1]), layout)
        back = pywt.waverecn(kept, name, "periodization")[tuple(map(slice, values.shape))]
        met = np.linalg.norm(back - values) <= tol * np.linalg.norm(values)
        low, high = (low, count) if met else (count, high)
    return high


def cosine_terms(values: np.ndarray, tol: float) -> int:
    squares = np.sort(scipy.fft.dctn(values, norm="ortho") ** 2, axis=None)
    return int(np.sum(np.cumsum(squares) > tol**2 * squares.sum()))


def spline_terms(axes: list[np.ndarray], values: np.ndarray, tol: float) -> int:
    spline = RectBivariateSpline if len(axes) == 2 else UnivariateSpline
    return len(spline(*axes, values, s=tol**2 * np.sum(values**2)).get_coeffs())


def draw(a: jq.Approximant, name: str) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
    jq.plot.function(a, ax=left).set_title(f"{name}: {a.size} terms")
    jq.plot.tree(a, ax=right)
    Path("output").mkdir(exist_ok=True)
    figure.savefig(f"output/grid_{name}.png")


def row(name: str) -> list:
    load, tol = DATA[name]
    values = load().astype(float)
    axes = [np.arange(n, dtype=float) for n in values.shape]
    a, seconds = timed(lambda: jq.fit_grid(axes, values, tol=tol))
    cost = f"{seconds:.1f} s", f"{peak_megabytes() / 1024:.1f} GB"
    error = float(np.linalg.norm(a.on_grid(*axes) - values) / np.linalg.norm(values))
    terms, wavelet = min((wavelet_terms(values, tol, w), w) for w in WAVELETS)
    peers = (
        f"{terms:,} ({wavelet})",
        int(cosine_terms(values, tol)),
        int(spline_terms(axes, values, tol)),
    )
    draw(a, name)
    return [name, " × ".join(map(str, values.shape)), tol, error, a.size, *peers, *cost]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    libraries = ["jaxquark", "Best wavelet", "Cosines", "SciPy's spline"]
    columns = ["Data", "Samples", "tol", "Error", *libraries, "CPU time", "Peak memory"]
    print_table(columns, map(row, sys.argv[1:] or DATA))


if __name__ == "__main__":
    main()
