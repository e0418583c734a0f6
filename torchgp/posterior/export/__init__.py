"""A posterior as a module that runs without torchgp."""
