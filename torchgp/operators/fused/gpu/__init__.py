"""The fused loops for a GPU, in Triton."""
