"""The mesh in slabs: its FFTs, mass assignment and interpolation, and the dark-matter sheet."""
