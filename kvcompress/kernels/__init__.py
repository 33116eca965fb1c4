"""Compiled kernels for the CPU and for GPUs. They take only arrays and addresses."""
