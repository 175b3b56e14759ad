"""Checkpoints: their files, when to write one, and what may change when a run goes on."""
