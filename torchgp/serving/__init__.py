"""The latent posterior on NumPy arrays, for one row at a time, with rows that come and go."""
