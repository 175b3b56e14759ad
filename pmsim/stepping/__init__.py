"""Time integration: the leapfrog step, the integrators' coefficients and the schedule of steps."""
