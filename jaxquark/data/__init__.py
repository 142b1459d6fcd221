"""Measured data as a source: a smooth model of the samples, which the pipeline then compresses."""
