"""Experiments on the paper's method, and on our departures from it."""
