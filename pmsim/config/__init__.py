"""The validated, frozen parameters of a run."""
