"""Damped least squares, forward selection and backward elimination. It knows no frames."""
