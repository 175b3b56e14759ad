"""The ranks of a run: MPI, their launch and resources, the lattice in slabs, and timers."""
