"""Damped least squares, and the choice of few columns for it. It knows nothing of frames."""
