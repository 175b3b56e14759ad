"""Snapshots in the HDF5 formats of Gadget and SWIFT: reading and writing them."""
