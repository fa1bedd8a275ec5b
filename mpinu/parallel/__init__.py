"""Private. The process grid, reductions and signals: the only importer of mpi4py."""
