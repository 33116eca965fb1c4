"""Keeping tensors in vLLM's blocks, so that compressed segments and uncompressed tokens draw on one memory.

A block is not contiguous: it has a *page* in each layer's pool, of 128 KiB for Llama 3.1 8B. We lay tensors end to end
as one stream of bytes, and cut that into pages. Each page also repeats the first bytes of the next, so a KV entry that
begins in a page always ends in it, and a kernel can read it where it lies.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from math import gcd
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from kvcompress.integrations.vllm.sizes import STAGING_BYTES
from kvcompress.kernels.tables import ALIGNMENT, Run
from kvcompress.storage.segment import PackedTensor
from kvcompress.storage.tensors import upload

T = TypeVar("T")
Inner = TypeVar("Inner")

_WORD = torch.int64  # pages are copied in words, which a GPU moves far quicker than bytes
_ANY_STREAM = torch.empty(2**50, dtype=torch.uint8, device="meta")


class Region(NamedTuple):
    """One layer's pool, in vLLM's memory. Layers of different KV cache groups may have the same."""

    start: int
    block_bytes: int


class BlockPool:
    def __init__(self, memory: Tensor, regions: Sequence[Region], entry_bytes: int) -> None:
        """`memory` is the whole KV cache as bytes, and no key or value is longer than `entry_bytes`."""
        regions = sorted(set(regions))
        page_bytes = gcd(*(number for region in regions for number in region))
        self.stride = page_bytes - _aligned(entry_bytes)  # the bytes of a stream from one page to the next
        self.pages = memory[: len(memory) // page_bytes * page_bytes].view(-1, page_bytes)
        # A region whose blocks are larger than another's gives each block several pages.
        pages = [
            (at // page_bytes, size // page_bytes)
            for start, size in regions
            for at in range(start, start + size, page_bytes)
        ]
        self._first_pages, self._page_steps = np.array(pages).T
        self.block_bytes = len(pages) * self.stride
        self.full_block_bytes = len(pages) * page_bytes
        self._padding = memory.new_zeros(page_bytes)

    def put(self, holder: T, blocks: Sequence[int]) -> "Placed[T]":
        """Copy the tensors of `holder` into the first of these blocks. This does not wait for the device."""
        tensors: list[Tensor] = []
        nbytes = 0

        def place(tensor: Tensor) -> Tensor:
            nonlocal nbytes
            start, nbytes = nbytes, nbytes + _aligned(tensor.nbytes)
            tensors.append(tensor)
            return _view(_ANY_STREAM, start, tensor)

        outline = _mapped(holder, place)
        if nbytes > len(blocks) * self.block_bytes:
            raise ValueError(f"The segment takes {nbytes} bytes, which its {len(blocks)} blocks do not hold.")
        blocks = blocks[: -(-nbytes // self.block_bytes)]
        pages = self._pages_of(blocks)[: -(-nbytes // self.stride)]
        index = upload(pages, self.pages.device)
        done = 0
        for staged in self._staged(tensors):
            self.pages.view(_WORD).index_copy_(0, index[done : done + len(staged)], staged)
            done += len(staged)
        return Placed(self, outline, blocks, index, self.pages.data_ptr() + pages * self.pages.shape[1])

    def zero(self, blocks: Sequence[int]) -> None:
        self.pages.view(_WORD).index_fill_(0, upload(self._pages_of(blocks), self.pages.device), 0)

    def _pages_of(self, blocks: Sequence[int]) -> np.ndarray:
        return (self._first_pages + np.array(blocks, np.int64)[:, None] * self._page_steps).ravel()

    def _staged(self, tensors: Sequence[Tensor]) -> Iterator[Tensor]:
        """Yield the pages of a stream in a few batches, each `[pages, words]`."""
        page_bytes = self.pages.shape[1]
        pieces: list[Tensor] = []
        nbytes = 0
        for count, tensor in enumerate(tensors, 1):
            padding = -tensor.nbytes % ALIGNMENT
            pieces += [self._bytes_of(tensor), self._padding[:padding]] if padding else [self._bytes_of(tensor)]
            nbytes += tensor.nbytes + padding
            is_last = count == len(tensors)
            if nbytes and (is_last or nbytes >= max(STAGING_BYTES, page_bytes)):
                stream = torch.cat([*pieces, self._padding[ALIGNMENT:]] if is_last else pieces)
                pages = stream.view(_WORD).unfold(0, page_bytes // _WORD.itemsize, self.stride // _WORD.itemsize)
                pieces = [stream[len(pages) * self.stride :].clone()]
                nbytes = len(pieces[0])
                yield pages

    def _bytes_of(self, tensor: Tensor) -> Tensor:
        if not tensor.numel():
            return self._padding[:0]
        flat = tensor.contiguous().as_strided([tensor.numel()], [1]).view(torch.uint8)
        return flat if flat.device == self.pages.device else upload(flat, self.pages.device)


@dataclass(frozen=True, eq=False)
class Placed(Generic[T]):
    """An object whose tensors lie in blocks."""

    pool: BlockPool
    outline: T  # the object with meta tensors, each of which has its place in the stream as its storage offset
    blocks: Sequence[int]  # those that it fills
    pages: Tensor  # the stream's, in order
    addresses: np.ndarray  # of those pages

    def read(self, outline: Inner) -> Inner:
        """Return a copy of any object within the outline. It takes one launch, and its tensors share one storage."""
        tensors = _tensors(outline)
        if not tensors:
            return outline
        stride = self.pool.stride
        first = _start(tensors[0]) // stride
        last = -(-(_start(tensors[-1]) + tensors[-1].nbytes) // stride)
        words = self.pool.pages.view(_WORD)[:, : stride // _WORD.itemsize].index_select(0, self.pages[first:last])
        stream = words.view(-1).view(torch.uint8)
        return _mapped(outline, lambda tensor: _view(stream, _start(tensor) - first * stride, tensor))

    def address(self, place: Any) -> Any:
        """Return where a byte of the stream lies, or each of an array of them."""
        page, within = np.divmod(place, self.pool.stride)
        return self.addresses.take(page, mode="clip") + within  # an empty tensor may come after the last page

    def row_addresses(self, tensor: Tensor) -> list[int]:
        """Return the address of each row `[D]` of a tensor within the outline."""
        return self.address(_start(tensor) + np.arange(0, tensor.nbytes, tensor.shape[-1] * tensor.itemsize)).tolist()

    def runs(self, packed: PackedTensor) -> list[list[Run]]:
        """Return each head's runs in a packed tensor of the outline. A run ends where any column turns a page."""
        stride = self.pool.stride
        head_ends = np.cumsum(packed.lengths)
        starts = [_start(column) for column in packed.columns]
        sizes = [column.nbytes // len(column) for column in packed.columns]
        turns = (
            -(-np.arange(-start % stride, size * head_ends[-1], stride) // size)
            for start, size in zip(starts, sizes, strict=True)
            if size
        )
        cuts = np.unique(np.concatenate([[0], head_ends, *turns]))
        addresses = self.address(np.array(starts) + cuts[:-1, None] * sizes)
        heads = head_ends.searchsorted(cuts[:-1], "right")
        runs: list[list[Run]] = [[] for _ in packed.lengths]
        for head, length, places in zip(heads.tolist(), np.diff(cuts).tolist(), addresses.tolist(), strict=True):
            runs[head].append(Run(packed.bits, length, packed.positions.itemsize, *places))
        return runs


def stream_bytes(holder: Any) -> int:
    """Count the bytes that an object's tensors take in blocks."""
    return sum(_aligned(tensor.nbytes) for tensor in _tensors(holder))


def _aligned(nbytes: int) -> int:
    return nbytes + -nbytes % ALIGNMENT


def _start(tensor: Tensor) -> int:
    return int(tensor.storage_offset()) * tensor.itemsize


def _view(stream: Tensor, start: int, like: Tensor) -> Tensor:
    return stream[start : start + like.nbytes].view(like.dtype).view(like.shape)


def _tensors(holder: Any) -> list[Tensor]:
    found: list[Tensor] = []
    _mapped(holder, found.append)
    return found


def _mapped(holder: Any, function: Callable[[Tensor], Any]) -> Any:
    """Return `holder` with each tensor replaced, in a fixed order. A plain tuple of numbers is not searched."""
    if isinstance(holder, Tensor):
        return function(holder)
    if is_dataclass(holder) and not isinstance(holder, type):
        values = {field.name: _mapped(getattr(holder, field.name), function) for field in fields(holder)}
        return replace(holder, **values)
    if isinstance(holder, dict):
        return {key: _mapped(value, function) for key, value in holder.items()}
    if isinstance(holder, list | tuple) and holder and not isinstance(holder[0], int):
        return type(holder)(_mapped(item, function) for item in holder)
    return holder
