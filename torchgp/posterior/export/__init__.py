"""A posterior to be served: compiled, as a module of plain tensors, or in ONNX. Each is a record of `predict`."""
