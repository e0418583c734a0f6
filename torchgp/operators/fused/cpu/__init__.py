"""The fused loops for a CPU, as LLVM code that numba compiles."""
