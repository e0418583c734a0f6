"""The release, which model files record."""

VERSION = "0.1.0"
