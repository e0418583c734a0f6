"""The release, which model files record."""

VERSION = "0.2.0"
