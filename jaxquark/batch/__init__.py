"""Many functions on shared terms or on their own cells, fitted on any number of devices."""

from jaxquark.batch.batch import Batch
from jaxquark.batch.pool import PiecewiseBatch

__all__ = ["Batch", "PiecewiseBatch"]
