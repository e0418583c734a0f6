"""Fitting hyperparameters: Adam on the marginal likelihood, or on a cheaper stand-in for it."""
