"""Private. Job files, matrix files and the HDF5 format: the only importer of h5py."""
