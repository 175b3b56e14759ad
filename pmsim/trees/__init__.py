"""Merger trees and satellites, from the halos that are found after each step.

A track follows one halo from when it is first found until it merges. It is known again in the next
step by its tracers, which are its most bound particles (Han et al. 2018; Forouhar Moreno et al.
2025). Inside a larger halo it keeps them, and the most bound one stands for the satellite's
galaxy, as a core does in HACC (Heitmann et al. 2021). docs/trees.md describes the rules.
"""
