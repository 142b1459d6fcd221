"""B-splines, quarks and quarklets on the unit interval, and their index sets."""

from jaxquark.frame.frame import Frame

__all__ = ["Frame"]
