"""Initial conditions: white noise, the linear density field and its perturbation theory."""
