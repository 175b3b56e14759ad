"""The matter that is evolved or measured: a run's state, or a user's own points."""
