"""Attention on a GPU, in Triton. One family of kernels serves both hosts, and `attention/launches.py` launches it.

A request with a few new tokens *decodes*, which is bound by reading its entries. `plan` cuts every head into splits of
about equal size and rotates the queries, `decode` gives each split to a program, and `merge` joins them. A request with
more *prefills*, which is bound by matrix products. `unpack` decodes its segment once, and `prefill` is FlashAttention.

No kernel uses atomics, so the same input always gives the same bits. For a 16-bit model, the factors of a matrix
product are in 16 bits and its sums in float32. Logits are in units of log 2, because a GPU computes powers of 2.

A program holds a tile of M queries, and works through the KV entries N at a time. Whatever differs between calls is a
run-time argument, so that a model compiles each kernel once.
"""
