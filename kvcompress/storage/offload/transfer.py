"""Bringing a copy's tokens back to the device. The host never waits for a GPU here."""

import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch
from torch import Tensor

from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import BLOCK_TOKENS
from kvcompress.storage.offload.blocks import GRID_ROWS, decode
from kvcompress.storage.offload.layer import LayerCopy
from kvcompress.storage.offload.slabs import MemorySlab, cut, host_bytes, read_into
from kvcompress.storage.tensors import upload

_fetched = 0


def bytes_fetched() -> int:
    """Return how many bytes this process has fetched from its copies, for benchmarks."""
    return _fetched


def _count(*moved: Tensor) -> None:
    global _fetched
    _fetched += sum(tensor.nbytes for tensor in moved)


class Transfer:
    """A layer's tokens on their way to the device. `start` is the position of the first."""

    def __init__(self, layer: LayerCopy, device: torch.device, start: int) -> None:
        first = min(start // BLOCK_TOKENS, layer.num_blocks)
        self.start, self._layer, self._device = first * BLOCK_TOKENS, layer, device
        runs = cut(layer.runs, first, layer.num_blocks)
        in_memory = [slab.blocks[start:end] for slab, start, end in runs if isinstance(slab, MemorySlab)]
        self._arrived: Callable[[], Sequence[Tensor]]
        if len(in_memory) < len(runs):
            host = host_bytes(layer.num_blocks - first, *layer.block_shape)
            reader = ThreadPoolExecutor(1, "kvcompress-offload")
            reading = reader.submit(read_into, runs, host.numpy())
            reader.shutdown(wait=False)

            def arrived() -> Sequence[Tensor]:
                reader.shutdown()  # until its thread has ended, that keeps the blocks from being freed
                reading.result()
                return [upload(host, device)]

            self._arrived = arrived
            _count(host)
        else:
            self._arrived = (lambda: in_memory) if device.type == "cpu" or not runs else self._send(in_memory)
            _count(*in_memory)

    def _send(self, parts: list[Tensor]) -> Callable[[], Sequence[Tensor]]:
        """Start uploading `parts` into one tensor. On CUDA that overlaps with the work that is queued next."""
        lengths = [len(part) for part in parts]
        blocks = torch.empty(sum(lengths), *parts[0].shape[1:], dtype=torch.uint8, device=self._device)

        def send() -> None:
            for part, room in zip(parts, blocks.split(lengths), strict=True):
                upload(part, self._device, room)

        if self._device.type != "cuda":
            send()
            return lambda: [blocks]
        main, side = torch.cuda.current_stream(self._device), _side_stream(blocks.device)
        side.wait_stream(main)  # work that is still queued may use the memory that `blocks` has been given
        with torch.cuda.stream(side):
            send()
        # The wait comes before that memory is freed, even if the entries are never asked for. `record_stream` would
        # instead keep every layer's memory until the GPU has caught up with the host.
        wait = weakref.finalize(self, lambda sent, _: main.wait_event(sent), side.record_event(), blocks)
        wait.atexit = False
        return lambda: wait() or [blocks]

    def entries(self, dtype: torch.dtype) -> KVEntries:
        """Return the tokens `[H, n]`, decoded."""
        parts, exact = self._arrived(), self._layer.exact
        lengths = [len(part) * BLOCK_TOKENS for part in parts] + [exact.shape[1]]
        _count(exact)

        def decoded(channels: slice) -> Tensor:
            shape = len(exact), sum(lengths), channels.stop - channels.start
            tokens = torch.empty(shape, dtype=dtype, device=self._device)
            *rooms, last = tokens.split(lengths, 1)
            for part, room in zip(parts, rooms, strict=True):
                decode(part, room, channels)
            if exact.shape[1]:
                last.copy_(upload(exact[..., channels], self._device))
            return tokens

        return KVEntries.plain(*self._layer.keys_and_values(decoded), self.start)


@cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def fetch_span(layers: Sequence[LayerCopy], start: int, end: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return some tokens of alike layers, as `[layers * H, end - start, D]`, with an upload for each block."""
    heads, _, dim = layers[0].block_shape
    tokens = torch.empty(len(layers) * heads, end - start, dim, dtype=dtype, device=device)
    for block in range(start // BLOCK_TOKENS, -(-end // BLOCK_TOKENS)):
        origin = block * BLOCK_TOKENS
        first, last = max(start - origin, 0), min(end - origin, BLOCK_TOKENS)
        room = tokens[:, origin + first - start : origin + last - start]
        if block < layers[0].num_blocks:
            spare = (last - first) % 2  # an even number of rows keeps each head's grids aligned
            rows = np.r_[:GRID_ROWS, GRID_ROWS + first : GRID_ROWS + last + spare]
            host = host_bytes(len(layers), heads, len(rows), dim)
            for layer, out in zip(layers, host.numpy(), strict=True):
                [(slab, index, _)] = cut(layer.runs, block, block + 1)
                slab.read(index).take(rows, 1, out, "clip")
            decode(upload(host.flatten(0, 1), device)[None, :, : len(rows) - spare], room)
        else:
            host = torch.cat([layer.exact[:, first:last] for layer in layers])
            room.copy_(upload(host, device))
        _count(host)
    return tokens
