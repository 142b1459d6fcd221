"""Calling a user's function, and resolving it on dyadic cells."""
