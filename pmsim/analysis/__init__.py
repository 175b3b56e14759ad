"""Spectra, Lagrangian diagnostics and pictures. Under MPI, every rank must make each call."""
