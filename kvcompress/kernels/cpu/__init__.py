"""Attention on the CPU, which numba compiles once per machine. `attention/portable/` does the same work in torch.

The kernels use torch's number of threads, and that number never changes a result.
"""
