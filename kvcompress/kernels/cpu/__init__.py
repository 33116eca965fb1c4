"""Attention on the CPU, compiled by numba once per machine. Each kernel has a portable twin in torch."""
