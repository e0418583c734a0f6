"""Posteriors, for every solver and approximation, behind one interface."""
