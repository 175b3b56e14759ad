"""The resolved description of a run: all that can be known or checked before the heavy work."""
