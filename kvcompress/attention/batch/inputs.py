"""Where an engine's requests have their tokens and their compressed segments, in a form that a kernel can read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import BIT_WIDTHS, Segment

NO_SEGMENT = 0  # a segment slot that always stays empty
_ALIGNMENT = 16  # bytes, of a packed tensor's keys and values


@dataclass(frozen=True, eq=False)
class Step:
    """R requests, whose new tokens lie end to end. All layers share one `Step`.

    A request's first `num_compressed` tokens are in its compressed segment. The rest are uncompressed, and end with its
    new tokens. The uncompressed token at position p is in the block `block_table[request, p // N]`, at `p % N`. These
    tokens may begin in the middle of a block. Whatever lies before or after them, in the block table or in the blocks,
    is stale and may be NaN.

    A CUDA graph replays a launch with new contents in these tensors, so a kernel must size its work by them. The last
    requests may be padding, with no new tokens and the length 0; so may the tokens from `starts[R]` on.
    """

    starts: Tensor  # [R + 1] int32: where each request's new tokens begin, and where the last one's end
    lengths: Tensor  # [R] int32: tokens so far, the new ones included
    num_compressed: Tensor  # [R] int32
    segment_slots: Tensor  # [R] int32: each request's slot in the segment table
    block_table: Tensor  # [R, most blocks] int32; only its last dimension is sure to be contiguous
    slots: Tensor  # [T] int64: each new token's `block * N + p % N`, or -1 for padding

    def check_layout(self, device: torch.device) -> None:
        """Kernels take addresses, so they would silently misread a tensor of another dtype, stride or size."""
        requests = self.lengths.shape[0]
        for name, dtype, least in (
            ("starts", torch.int32, requests + 1),
            ("lengths", torch.int32, requests),
            ("num_compressed", torch.int32, requests),
            ("segment_slots", torch.int32, requests),
            ("block_table", torch.int32, requests),
            ("slots", torch.int64, 0),
        ):
            tensor = getattr(self, name)
            adjacent = tensor.stride(-1) == 1 or tensor.shape[-1] <= 1
            if not (tensor.dtype == dtype and tensor.device == device and adjacent and tensor.shape[0] >= least):
                raise ValueError(f"The step's `{name}` must be contiguous {dtype} on {device}, and cover all requests.")


class Header(NamedTuple):
    """A row of `SegmentLayer.headers`. An empty segment slot's row is all zeros."""

    quantised_tensors: int = 0
    all_packed_tensors: int = 0  # the unquantised one, if there is any, comes last
    key_mean: int = 0  # the address of [H, D] float16, if any packed tensor is quantised
    key_scale: int = 0
    value_mean: int = 0
    value_scale: int = 0


class PackedRow(NamedTuple):
    """A row of `SegmentLayer.packed_tensors`: two numbers, then the addresses of a `PackedTensor`'s tensors."""

    bits: int = 0
    position_bytes: int = 0
    keys: int = 0  # in the blocks' dtype if `bits` is UNQUANTISED
    values: int = 0
    steps: int = 0
    log_weights: int = 0
    positions: int = 0
    offsets: int = 0  # [H + 1] int32


@dataclass(frozen=True, eq=False)
class SegmentLayer:
    """All that one layer holds, for all requests. It and its contiguous tensors last as long as the engine."""

    blocks: Tensor  # [blocks, H, 2, N, D]: the keys of N tokens, then their values; N is a multiple of 16
    headers: Tensor  # [segment slots, len(Header)] int64
    packed_tensors: Tensor  # [segment slots, len(BIT_WIDTHS), len(PackedRow)] int64; the header says how many count
    segments: list[Segment | None]  # by segment slot: these keep the addresses valid


class SegmentTable:
    """A segment slot holds one request's segment in every layer. Several slots may hold the same segments.

    The table is allocated once, so its own address never changes, and a CUDA graph that has captured it stays valid.
    """

    def __init__(self, blocks: Sequence[Tensor], segment_slots: int) -> None:
        """`blocks` has each layer's pool, `[blocks, H, 2, N, D]`."""
        for pool in blocks:
            if pool.ndim != 5 or pool.shape[2] != 2 or pool.shape[3] % 16 or not pool.is_contiguous():
                raise ValueError(f"Blocks must be contiguous, as [blocks, H, 2, 16 n, D], not {list(pool.shape)}.")
        size = (len(blocks), segment_slots)
        self._headers = blocks[0].new_zeros(*size, len(Header._fields), dtype=torch.int64)
        self._packed_tensors = blocks[0].new_zeros(*size, len(BIT_WIDTHS), len(PackedRow._fields), dtype=torch.int64)
        self.layers = [
            SegmentLayer(pool, headers, packed_tensors, [None] * segment_slots)
            for pool, headers, packed_tensors in zip(blocks, self._headers, self._packed_tensors, strict=True)
        ]

    def put(self, segment_slot: int, segments: Sequence[Segment]) -> None:
        """Put one sequence's segments, one per layer, into a slot, in place of what it held."""
        if segment_slot == NO_SEGMENT:
            raise ValueError(f"Segment slot {NO_SEGMENT} must stay empty.")
        for layer, segment in zip(self.layers, segments, strict=True):
            _check_fits(segment, layer.blocks)
        self._headers[:, segment_slot] = torch.tensor([_header(each) for each in segments], device="cpu")
        self._packed_tensors[:, segment_slot] = torch.tensor([_packed_rows(each) for each in segments], device="cpu")
        for layer, segment in zip(self.layers, segments, strict=True):
            layer.segments[segment_slot] = segment

    def clear(self, segment_slot: int) -> None:
        self._headers[:, segment_slot] = 0
        for layer in self.layers:
            layer.segments[segment_slot] = None


def _header(segment: Segment) -> Header:
    quantised = [packed for packed in segment.packed_tensors if packed.bits != UNQUANTISED]
    bases = [basis for basis in (segment.key_basis, segment.value_basis) if basis is not None]
    addresses = [_address(tensor) for basis in bases for tensor in (basis.mean, basis.scale)]
    return Header(len(quantised), len(segment.packed_tensors), *addresses)


def _packed_rows(segment: Segment) -> list[PackedRow]:
    rows = []
    for packed in segment.packed_tensors:
        tensors = packed.keys, packed.values, packed.steps, packed.log_weights, packed.positions, packed.offsets
        rows.append(PackedRow(packed.bits, packed.positions.itemsize, *map(_address, tensors)))
    return rows + [PackedRow()] * (len(BIT_WIDTHS) - len(rows))


def _address(tensor: Tensor) -> int:
    if not tensor.is_contiguous():
        raise ValueError("A segment's tensors must be contiguous, because kernels read them by address.")
    return tensor.data_ptr()


def _check_fits(segment: Segment, blocks: Tensor) -> None:
    """The kernels check no bounds, so every size, dtype and device must agree."""
    _, heads, _, _, head_dim = blocks.shape
    if (segment.sources, segment.heads, segment.key_dim, segment.value_dim) != ((0,), heads, head_dim, head_dim):
        raise ValueError(f"Expected the segment of one sequence, with {heads} KV heads and head_dim {head_dim}.")
    for packed in segment.packed_tensors:
        if packed.keys.device != blocks.device or (packed.bits == UNQUANTISED and packed.keys.dtype != blocks.dtype):
            raise ValueError(f"Expected a segment on {blocks.device}, with unquantised entries in {blocks.dtype}.")
        if packed.keys.data_ptr() % _ALIGNMENT or packed.values.data_ptr() % _ALIGNMENT:
            raise ValueError(f"A packed tensor's keys and values must be aligned to {_ALIGNMENT} bytes.")
