"""Experiments: from a config to data, a fit, metrics and a report."""
