"""Where an engine's requests have their tokens and their compressed segments, in a form that a kernel can read."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from kvcompress.attention.layout import HeadRuns, SegmentLayout, runs_of
from kvcompress.kernels.tables import Head
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import Segment

NO_SEGMENT = 0  # a segment slot that always stays empty


@dataclass(frozen=True, eq=False)
class Step:
    """R requests, whose new tokens lie end to end. All layers with the same block table share one `Step`.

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

    # The host's copies, by which a GPU's launches are sized with no wait. Padding requests may be left out.
    counts: tuple[int, ...]  # each request's new tokens
    host_slots: tuple[int, ...]  # and its segment slot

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


@dataclass(frozen=True, eq=False)
class SegmentLayer:
    """All that one layer holds, for all requests. It and its tensors last as long as the engine."""

    blocks: Tensor  # [blocks, H, 2, N, D]: the keys of N tokens, then their values. Blocks may lie any distance apart
    heads: Tensor  # [segment slots, H, len(Head)] int64, contiguous. An empty slot's rows are all zeros
    layouts: list[SegmentLayout | None]  # by segment slot: these hold the runs and splits to which `heads` points
    segments: list[Segment | Callable[[], Segment] | None]  # by segment slot: the segment, or a way to gather it

    def segment(self, segment_slot: int) -> Segment | None:
        held = self.segments[segment_slot]
        return held() if callable(held) else held


class SegmentTable:
    """A segment slot holds one request's segment in every layer. Several slots may hold the same segments.

    The table is allocated once, so its own address never changes, and a CUDA graph that has captured it stays valid.
    """

    def __init__(self, blocks: Sequence[Tensor], segment_slots: int) -> None:
        """`blocks` has each layer's pool, `[blocks, H, 2, N, D]`, where N is a multiple of 16."""
        by_heads = defaultdict(list)
        for index, pool in enumerate(blocks):
            if pool.ndim != 5 or pool.shape[2] != 2 or pool.shape[3] % 16 or not pool[:1].is_contiguous():
                raise ValueError(
                    f"Blocks must be [blocks, H, 2, 16 n, D], each of them contiguous, not {list(pool.shape)} with the "
                    f"strides {list(pool.stride())}."
                )
            by_heads[pool.shape[1]].append(index)
        # Layers with equally many KV heads share a tensor, so that one copy fills a slot in all of them.
        self._groups = [
            (indices, blocks[0].new_zeros(len(indices), segment_slots, heads, len(Head._fields), dtype=torch.int64))
            for heads, indices in by_heads.items()
        ]
        rows = {index: row for indices, table in self._groups for index, row in zip(indices, table, strict=True)}
        self.layers = [
            SegmentLayer(pool, rows[index], [None] * segment_slots, [None] * segment_slots)
            for index, pool in enumerate(blocks)
        ]

    def put(self, segment_slot: int, segments: Sequence[Segment]) -> None:
        """Put one sequence's segments, one per layer, into a slot, in place of what it held. This does not wait."""
        for layer, segment in zip(self.layers, segments, strict=True):
            _check_fits(segment, layer.blocks)
        self._fill(segment_slot, self.lay_out([runs_of(segment)[0] for segment in segments]), segments)

    def lay_out(self, runs_by_layer: Sequence[Sequence[HeadRuns]]) -> list[SegmentLayout]:
        """Upload the layouts of segments that lie scattered in memory which the caller keeps alive.

        Unquantised runs are in the blocks' dtype. The result serves any number of slots.
        """
        if [len(heads) for heads in runs_by_layer] != [layer.blocks.shape[1] for layer in self.layers]:
            raise ValueError("Expected the runs of each KV head of each layer.")
        return [SegmentLayout.of([runs_by_layer[i] for i in group], table.device) for group, table in self._groups]

    def put_layouts(
        self, segment_slot: int, layouts: Sequence[SegmentLayout], segments: Callable[[int], Segment]
    ) -> None:
        """Like `put`, for the result of `lay_out`. This allocates nothing on the device.

        The portable path reads no address, so it calls `segments` with a layer's index in each step.
        """
        self._fill(segment_slot, layouts, [partial(segments, index) for index in range(len(self.layers))])

    def clear(self, segment_slot: int) -> None:
        for _, table in self._groups:
            table[:, segment_slot].zero_()
        for layer in self.layers:
            layer.layouts[segment_slot] = layer.segments[segment_slot] = None

    def _fill(
        self,
        segment_slot: int,
        layouts: Sequence[SegmentLayout],
        segments: Sequence[Segment | Callable[[], Segment]],
    ) -> None:
        if segment_slot == NO_SEGMENT:
            raise ValueError(f"Segment slot {NO_SEGMENT} must stay empty.")
        for (indices, table), layout in zip(self._groups, layouts, strict=True):
            table[:, segment_slot].copy_(layout.heads)
            by_layer = zip(indices, layout.heads.split(1), layout.entries, layout.splits, strict=True)
            for index, heads, entries, splits in by_layer:
                self.layers[index].layouts[segment_slot] = SegmentLayout(heads, (entries,), (splits,))
                self.layers[index].segments[segment_slot] = segments[index]


def _check_fits(segment: Segment, blocks: Tensor) -> None:
    """The kernels check no bounds, so every size, dtype and device must agree."""
    _, heads, _, _, head_dim = blocks.shape
    if (segment.sources, segment.heads, segment.key_dim, segment.value_dim) != ((0,), heads, head_dim, head_dim):
        raise ValueError(f"Expected the segment of one sequence, with {heads} KV heads and head_dim {head_dim}.")
    for packed in segment.packed_tensors:
        if packed.keys.device != blocks.device or (packed.bits == UNQUANTISED and packed.keys.dtype != blocks.dtype):
            raise ValueError(f"Expected a segment on {blocks.device}, with unquantised entries in {blocks.dtype}.")
