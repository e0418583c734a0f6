"""Matrices that multiply without being stored. Kernels make them and solvers use them."""
