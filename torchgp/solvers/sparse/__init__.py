"""Direct solves of a sparse matrix."""
