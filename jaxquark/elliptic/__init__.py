"""The equation -∇·(diffusion ∇u) + convection·∇u + reaction·u = rhs, on an interval or a box."""
