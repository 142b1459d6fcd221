"""One variable: its map to (0, 1), quadrature, and the choice of its frame elements."""
