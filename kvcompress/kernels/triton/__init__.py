"""Attention on a GPU, in Triton. No kernel uses atomics, so the same input always gives the same bits.

For a 16-bit model, the factors of a matrix product are in 16 bits and its sums in float32. Small attention weights are
scaled up first, because AMD's gfx90a treats subnormal float16 numbers as zero: see `tiles.add_values`.

A program holds a tile of M queries, and works through the KV entries N at a time. Whatever differs between calls is a
run-time argument, so that a model compiles each kernel once.
"""
