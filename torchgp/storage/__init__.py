"""Bytes on disk: atomic writes, and the container of a model file. Nothing here imports torch before it must."""
