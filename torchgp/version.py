"""The release, which model files record."""

VERSION = "0.3.0"
