"""Kernels that depend on x − x' alone."""
