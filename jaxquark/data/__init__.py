"""Fits of measured data: a pursuit of few terms, on a grid or on a cloud of points.

All of it works on the unit square. Data of one variable get a second axis with a single site.
"""
