"""Checking that new keys and values are numbers that the pages can hold."""

import math

import torch
from torch import Tensor

from kvcompress.compression.sequence import Row
from kvcompress.storage.quantiser import LARGEST_HALF, LARGEST_ROUNDED


def check_range(row: Row) -> None:
    """Of the tails of all rows, with one wait for the device."""
    mask = row.history.attention_mask
    largest = {}
    for index, layer in row.layers.items():
        counted = None if mask is None else mask[:, layer.packed :]
        for name, buffer in (("keys", layer.keys), ("values", layer.values)):
            if layer.tail and buffer.numel():
                largest[index, name] = _largest(buffer[:, :, : layer.tail], counted).to(row.history.ids.device)
    if not largest:
        return

    for (index, name), size in zip(largest, torch.stack(list(largest.values())).tolist(), strict=True):
        if not math.isfinite(size):
            raise ValueError(
                f"Layer {index} has non-finite {name} (NaN or infinity). Check the model's weights and inputs; "
                "if float16 overflows, load it in bfloat16 or float32."
            )
        if row.config.quantises and size > LARGEST_ROUNDED:
            raise ValueError(
                f"Layer {index} has {name} as large as {size:.3g}, and none beyond {LARGEST_ROUNDED:.0e} can be "
                "rounded. Check the model's weights, or use keep without bits, which rounds nothing."
            )
        if row.config.quantises and size > LARGEST_HALF:
            row.host.warn(f"some {name} lie beyond float16's range, so their channels are rounded more coarsely")


def _largest(vectors: Tensor, counted: Tensor | None) -> Tensor:
    """The largest magnitude in `vectors [B, H, T, D]`, among the tokens that are `counted [B, T]`. A NaN wins."""
    if counted is not None:
        vectors = vectors.where(counted.to(vectors.device)[:, None, :, None], 0)
    lowest, highest = vectors.aminmax()
    return highest.maximum(-lowest).float()
