"""B-splines, quarks and quarklets on the unit interval, and their index sets."""

from jaxquark.frame.frame import Frame

DEFAULT_FRAME = Frame(order=6, enriched=True)

__all__ = ["DEFAULT_FRAME", "Frame"]
