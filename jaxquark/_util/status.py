"""The one warning that users may want to catch."""


class ConvergenceWarning(UserWarning):
    """A tolerance was not met. The best result so far is returned, with `converged=False`."""
