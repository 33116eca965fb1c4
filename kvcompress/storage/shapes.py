"""Limiting the number of shapes, because on a Mac torch compiles a graph for each one that it meets, and keeps all."""

import torch

COMPILES_EACH_SHAPE = {"mps"}  # kinds of device
_SMALLEST_STEP = 64


def rounded_up(length: int) -> int:
    """Round up to a multiple of 64, and above 512 to one of four sizes in each doubling."""
    step = max(_SMALLEST_STEP, 2 ** length.bit_length() // 8)
    return -(-length // step) * step


def free_graphs(device: torch.device) -> None:
    """Call this after work whose shapes depend on the data. Before 2.13, torch frees only unused memory here."""
    if device.type in COMPILES_EACH_SHAPE:
        torch.mps.empty_cache()
