"""Many functions on one shared set of terms, fitted on any number of devices."""

from jaxquark.batch.batch import Batch

__all__ = ["Batch"]
