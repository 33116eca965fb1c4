"""Checking that new keys and values are numbers that a compressed segment can hold."""

import math

import torch
from torch import Tensor

from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.quantiser import LARGEST_HALF, LARGEST_QUANTISED


def check_range(seq: CachedSequence) -> None:
    """Check the uncompressed buffers of the whole batch, with one wait for the device."""
    mask = seq.history.attention_mask
    largest = {}
    for index, layer in seq.layers.items():
        counted = None if mask is None else mask[:, layer.num_compressed :]
        for name, buffer in (("keys", layer.keys), ("values", layer.values)):
            if layer.num_buffered and buffer.numel():
                largest[index, name] = _largest(buffer[:, :, : layer.num_buffered], counted).to(seq.history.ids.device)
    if not largest:
        return

    for (index, name), size in zip(largest, torch.stack(list(largest.values())).tolist(), strict=True):
        if not math.isfinite(size):
            raise ValueError(
                f"Layer {index} has non-finite {name} (NaN or infinity). Check the model's weights and inputs; "
                "if float16 overflows, load it in bfloat16 or float32."
            )
        if seq.config.quantises and size > LARGEST_QUANTISED:
            raise ValueError(
                f"Layer {index} has {name} as large as {size:.3g}, and none beyond {LARGEST_QUANTISED:.0e} can be "
                "quantised. Check the model's weights, or use keep without bits, which quantises nothing."
            )
        if seq.config.quantises and size > LARGEST_HALF:
            seq.host.warn(f"some {name} lie beyond float16's range, so their channels are quantised more coarsely")


def _largest(vectors: Tensor, counted: Tensor | None) -> Tensor:
    """Return the largest magnitude in `vectors [B, H, T, D]` among the `counted [B, T]` tokens, or NaN if any is."""
    if counted is not None:
        vectors = vectors.where(counted.to(vectors.device)[:, None, :, None], 0)
    lowest, highest = vectors.aminmax()
    return highest.maximum(-lowest).float()
