"""What all files need: paths, text, HDF5 from many ranks, and writes that survive a crash."""
