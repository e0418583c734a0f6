"""Direct solves of a dense matrix."""
