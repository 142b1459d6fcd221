"""The equation -diffusion·Δu + reaction·u = rhs with Dirichlet data, on an interval or a box."""
