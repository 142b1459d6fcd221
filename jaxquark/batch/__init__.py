"""Many functions on shared terms or on their own cells, fitted on any number of devices."""

from jaxquark.batch.batches import Batch, PiecewiseBatch

__all__ = ["Batch", "PiecewiseBatch"]
