"""A simulation as a batch job: outputs, checkpoints, restarts and clean stops around the loop."""
