"""Initial conditions: white noise, the linear field, perturbation theory, and the ways to start."""
