"""Particles sorted by place, on the ranks that own those places: for pair forces and halos."""
