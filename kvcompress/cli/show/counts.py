"""Counting what a KV cache of one sequence holds, by token and by head."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.cache.sizes import numbers_in_entry
from kvcompress.storage.quantiser import UNQUANTISED


@dataclass(frozen=True)
class Kept:
    """The entries that the next token can see. One that was merged from several counts only in `head_bytes`."""

    bits: np.ndarray  # by token: the mean bit width of its numbers over all KV heads, with 0 where it is evicted
    heads: np.ndarray  # by token: the KV heads that keep it
    head_bytes: dict[int, list[int]]  # by layer that has KV heads, and then by head


def count_kept(cache: CompressedCache) -> Kept:
    tokens = cache.get_seq_length()
    bits, heads = np.zeros(tokens), np.zeros(tokens, int)
    head_bytes = {}
    numbers_in_token = 0
    for index, layer in enumerate(cache.layers):
        if not numbers_in_entry(layer):
            continue
        numbers = sum(layer.stored_dims) if isinstance(layer, CompressedLayer) else numbers_in_entry(layer)
        head_bytes[index] = [0] * layer.keys.shape[1]
        numbers_in_token += layer.keys.shape[1] * numbers
        for head, positions, bit_width, nbytes in _runs(layer, numbers, tokens):
            head_bytes[index][head] += len(positions) * nbytes
            bits[positions[positions >= 0]] += bit_width * numbers
            heads[positions[positions >= 0]] += 1
    return Kept(bits / numbers_in_token, heads, head_bytes)


def _runs(layer: Any, numbers: int, tokens: int) -> Iterator[tuple[int, np.ndarray, int, int]]:
    """Yield a head, the positions of its entries at one bit width, that bit width, and the bytes of one such entry."""
    is_compressed = isinstance(layer, CompressedLayer)
    oldest = layer.oldest(tokens) if is_compressed else max(0, tokens - layer.sliding_window + 1)
    buffer = np.arange(max(oldest, layer.num_compressed if is_compressed else 0), tokens)
    for head in range(layer.keys.shape[1]):
        yield head, buffer, 8 * layer.keys.itemsize, numbers * layer.keys.itemsize
    if not is_compressed or layer.segment is None:
        return
    for packed in layer.segment.packed_tensors:
        bit_width = 8 * packed.keys.itemsize if packed.bits == UNQUANTISED else packed.bits
        nbytes = sum({id(column): column[0].nbytes for column in packed.columns}.values())  # MLA's values are its keys
        for head, positions in enumerate(packed.positions.cpu().split(packed.lengths)):
            yield head, (positions[positions >= oldest] if oldest else positions).numpy(), bit_width, nbytes


def count_taken_back(cache: CompressedCache, kept: Kept) -> np.ndarray:
    """Return, by token, how many KV heads have taken it back."""
    heads = np.zeros(cache.get_seq_length(), int)
    for layer, by_head in kept.head_bytes.items():
        for head in range(len(by_head)):
            heads[cache.taken_back(layer, head).numpy()] += 1
    return heads
