"""Kernels on numbers that depend on where the rows lie."""
