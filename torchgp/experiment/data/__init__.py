"""The data that a config can name."""
