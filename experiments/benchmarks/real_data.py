"""Public data that ship with statsmodels, matplotlib and PyWavelets, as points and values."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import pywt.data
from matplotlib.cbook import get_sample_data

from experiments.benchmarks.grid_data import DATA

Samples = tuple[np.ndarray, np.ndarray]


def table(name: str) -> Any:
    return import_module(f"statsmodels.datasets.{name}").load_pandas().data


def series(values: Any) -> Samples:
    values = np.asarray(values, float).ravel()
    (times,) = np.nonzero(np.isfinite(values))
    return times[:, None].astype(float), values[times]


def columns(name: str, *names: str) -> Samples:
    """The last column as a function of the others."""
    rows = table(name)[list(names)].dropna().to_numpy(float)
    return rows[:, :-1], rows[:, -1]


def sites(name: str, count: int) -> Samples:
    """Random places of a terrain."""
    heights = GRIDS[name]().astype(float)
    chosen = np.random.default_rng(0).choice(heights.size, count, replace=False)
    return np.c_[np.unravel_index(chosen, heights.shape)].astype(float), heights.flat[chosen]


GRIDS = {name: DATA[name][0] for name in ("topobathy", "jacksboro", "camera")}
SCATTERED: dict[str, Callable[[], Samples]] = {
    "Nile": lambda: series(table("nile")["volume"]),
    "unemployment": lambda: series(table("macrodata")["unemp"]),
    "Engel": partial(columns, "engel", "income", "foodexp"),
    "sunspots": lambda: series(table("sunspots")["SUNACTIVITY"]),
    "CO₂, monthly": lambda: series(table("co2").resample("MS").mean()),
    "El Niño": lambda: series(table("elnino").iloc[:, 1:]),
    "ECG": lambda: series(pywt.data.ecg()),
    "share price": lambda: series(get_sample_data("goog.npz")["price_data"]["close"]),
    "CO₂, weekly": lambda: series(table("co2")),
    "membrane": lambda: series(DATA["membrane"][0]()),
    "state crime": partial(columns, "statecrime", "poverty", "hs_grad", "violent"),
    "credit cards": partial(columns, "ccard", "AGE", "INCOME", "AVGEXP"),
    "school districts": partial(columns, "star98", "PERASIAN", "PERHISP", "LOWINC"),
    "topobathy, few sites": partial(sites, "topobathy", 300),
    "topobathy, sites": partial(sites, "topobathy", 2000),
    "jacksboro, sites": partial(sites, "jacksboro", 10_000),
    "jacksboro, many sites": partial(sites, "jacksboro", 100_000),
}
