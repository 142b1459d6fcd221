"""The model of scattered samples: Gaussian processes, and a sparse regression where that pays."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from jaxquark.data.kriging import WHOLE, krige
from jaxquark.data.likelihood import covariances, mix, stack
from jaxquark.data.regression import regress
from jaxquark.data.samples import Model, Scatter, boxes

LESSER = {
    False: 0.1,
    True: 0.6,
}  # of the largest share: the least that is kept, by whether it costs
MANY = 2**15  # samples, beyond which neighbours are merged if they differ only by noise
BIN = 4  # of them, at most, in each step
# Leverages, which are the degrees of freedom of the smooth model for each sample:
OVERSAMPLED = 0.03  # below it, merging loses no detail
DENSE = 0.3  # below it, the samples may tell where the function is rougher than elsewhere
FEWEST, MOST = 200, 2**17  # samples for a sparse regression
MOST_WORK = 6e7  # samples times degrees of freedom, at which it takes about half a minute


def model_of(data: Scatter, enough: float, announce: Callable[[str], None]) -> Model:
    """A mean of models. The smooth one will do if its held-out error is small `enough`."""
    announce("smooth model")
    kinds, shares = covariances(data)
    if data.size > MANY:
        distances = np.linalg.norm(data.points - np.median(data.points, axis=0), axis=1)
        middle = data.take(np.argpartition(distances, WHOLE)[:WHOLE])
        if _leverage(middle, krige(middle, kinds[shares.argmax()])) < OVERSAMPLED:
            bins = _bins(data)
            merged = model_of(data.merged(bins), 0, announce)
            return merged._replace(fitted=merged.fitted[bins], held_out=merged.held_out[bins])

    shares *= shares >= LESSER[data.size > WHOLE] * shares.max()
    models = [krige(data, covariance) for covariance in compress(kinds, shares)]
    smooth = _mean(models, shares[shares > 0] / shares.sum())
    is_enough = data.rms(data.values - smooth.held_out) <= enough
    leverage = _leverage(data, smooth)
    is_affordable = data.size <= MOST and leverage * data.size**2 <= MOST_WORK
    if is_enough or data.size < FEWEST or leverage > DENSE or not is_affordable:
        return smooth
    announce("sparse model")
    models = [smooth, regress(data, smooth, enough)]
    roots = np.sqrt(data.weights)[:, None]
    return _mean(models, stack([(data.values - model.held_out) * roots for model in models]))


def _leverage(data: Scatter, model: Model) -> float:
    return (model.error / (data.rms(data.values - model.held_out) or 1)) ** 2


def _bins(data: Scatter) -> np.ndarray:
    """For each sample, the number of its set of neighbours."""
    order = np.argsort(data.points[:, 0], kind="stable")
    if data.points.shape[1] > 1:
        order = np.concatenate([box.members for box in boxes(data.points, BIN, np.ones(2))])
    return np.argsort(order) // BIN


def _mean(models: Sequence[Model], shares: np.ndarray) -> Model:
    on_grids, *others = zip(*compress(models, shares))
    shares = shares[shares > 0]

    def on_grid(lines: Sequence[np.ndarray]) -> np.ndarray:
        return mix(shares, (own(lines) for own in on_grids))

    return Model(on_grid, *(mix(shares, field) for field in others))
