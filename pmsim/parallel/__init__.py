"""Ranks, slabs, distributed FFTs and the exchange of particles."""
