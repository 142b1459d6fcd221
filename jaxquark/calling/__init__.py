"""Calling a user's function: in this process, in workers, from a cache, or under a trace."""
