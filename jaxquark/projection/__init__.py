"""Fits on terms that are already chosen, which can be traced."""
