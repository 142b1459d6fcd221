"""Fits in the pointwise norms: a tree of cells, whose interpolants join to hats and bubbles."""
