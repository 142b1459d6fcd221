"""Traced builds: an hp tree of cells is grown, verified and trimmed in arrays of fixed capacity."""
