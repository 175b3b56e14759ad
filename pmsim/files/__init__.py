"""What all files need: paths, text, tables, HDF5 from many ranks, and writes that last."""
