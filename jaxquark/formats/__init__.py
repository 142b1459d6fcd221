"""Sums of sparse terms and piecewise tables: storage and evaluation."""
