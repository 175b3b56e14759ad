"""Many runs from one parameter file and a table, shared out among groups of ranks and jobs."""
