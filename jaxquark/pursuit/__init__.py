"""Stepwise regression among all products of two axes' elements, for many terms on many points.

All of it works on the unit square. Data of one variable get a second axis with a single point.
"""
