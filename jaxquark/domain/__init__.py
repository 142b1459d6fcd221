"""The user's box: its axes, the points on it, and the link from a sum to its values."""
