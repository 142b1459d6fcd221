"""Fits along curves: find those, cut the domain there, and straighten the parts."""
