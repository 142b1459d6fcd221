"""Scripts that measure jaxquark. `python -m experiments` runs them all."""
