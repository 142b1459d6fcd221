"""Sizes, errors, times and memory of the public calls."""
