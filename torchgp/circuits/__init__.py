"""A torch function of one row, recorded as a few kinds of step on numbers, to run in machine code, torch or ONNX."""
