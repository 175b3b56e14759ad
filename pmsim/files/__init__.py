"""Paths and text as users write them."""
