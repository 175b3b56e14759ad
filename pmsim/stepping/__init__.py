"""Time integration: the integrators' coefficients and the schedule of steps."""
