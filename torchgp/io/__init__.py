"""Files: tables, YAML, model files, and the spec that the last two share.

Nothing is imported here, so that reading a table or a config does not load torch.
"""
