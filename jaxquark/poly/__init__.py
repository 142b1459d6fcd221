"""Functions of the unit interval and its cells: quadrature, series, meshes and dictionaries."""
