"""Test a run's convergence: compare a small copy of it with a better run of the same phases."""
