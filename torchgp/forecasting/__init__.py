"""Forecasts: one additive model of a series, fitted in a few variants, and `forecast` for a table of many series."""
