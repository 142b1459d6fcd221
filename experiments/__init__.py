"""Scripts that measure jaxquark. Run one as `python -m experiments.NAME`."""
