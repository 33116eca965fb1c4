"""Attention on a GPU, in Triton. No kernel uses atomics, so the same input always gives the same bits.

In the shapes, a program holds a tile of M queries and works through the pairs N at a time. Whatever differs between
calls is a run-time argument, so that a model compiles each kernel once.
"""
