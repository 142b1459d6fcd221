"""Numbers, precision, progress and warnings."""
