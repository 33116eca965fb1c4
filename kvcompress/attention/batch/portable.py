"""A step in plain torch, for any device. It takes the requests one by one and copies their blocks, so it is slow."""

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from kvcompress.attention import portable
from kvcompress.attention.batch.inputs import SegmentLayer, Step
from kvcompress.attention.buffer import UncompressedBuffer, Visible, hidden_in_buffer
from kvcompress.attention.softmax import PLAIN, Softmax
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.segment import Segment


def attend(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    layer: SegmentLayer,
    step: Step,
    scaling: float,
    output: Tensor,
    softmax: Softmax = PLAIN,
    window: int | None = None,
) -> None:
    """See `batch.attend`."""
    starts = step.starts.tolist()
    tokens = starts[-1]
    block_size = layer.blocks.shape[3]
    slots = step.slots[:tokens]
    real = slots >= 0
    entries = torch.stack([keys, values], 2)[:tokens]
    layer.blocks[slots[real] // block_size, :, :, slots[real] % block_size] = entries[real]

    output[tokens:] = 0
    requests = zip(step.num_compressed.tolist(), step.lengths.tolist(), step.segment_slots.tolist(), strict=True)
    for request, (num_compressed, length, segment_slot) in enumerate(requests):
        new = slice(starts[request], starts[request + 1])
        if new.start < new.stop:
            count = new.stop - new.start
            first = num_compressed if window is None else max(num_compressed, length - count + 1 - window)
            buffer = UncompressedBuffer(*read_buffer(layer.blocks, step.block_table[request], first, length))
            if window is not None:
                oldest = torch.arange(length - count, length, dtype=torch.int32, device=query.device)[None] + 1 - window
                buffer = buffer._replace(visible=Visible(oldest, oldest - first))
            queries = query[None, new].transpose(1, 2)
            output[new] = _attend_request(queries, layer.segment(segment_slot), buffer, scaling, softmax)[0]


def read_buffer(blocks: Tensor, block_ids: Tensor, start: int, end: int) -> tuple[Tensor, Tensor]:
    """Copies of a request's keys and values `[1, H, end - start, D]`. `block_ids` is its row of the block table."""
    block_size = blocks.shape[3]
    used = blocks[block_ids[start // block_size : -(-end // block_size)].long()]
    keys, values = used.permute(2, 1, 0, 3, 4).flatten(2, 3).narrow(2, start % block_size, end - start)
    return keys[None], values[None]


def _attend_request(
    query: Tensor, segment: Segment | None, buffer: UncompressedBuffer, scaling: float, softmax: Softmax
) -> Tensor:
    """The attention output `[1, t, H G, D]` for `query [1, H G, t, D]`."""
    if segment is None and softmax.cap is None and softmax.sinks is None:
        hidden = hidden_in_buffer(buffer, query.shape[2])
        seen = None if hidden is None else ~hidden[0]
        output = scaled_dot_product_attention(query, buffer.keys, buffer.values, seen, scale=scaling, enable_gqa=True)
        return output.transpose(1, 2)
    layer_store = LayerStore()
    nothing = buffer.keys[0, :, :0]
    layer_store.segment = segment or Segment.pack([KVEntries.plain(nothing, nothing)], query.dtype, 0)
    return portable.attend(query, layer_store, buffer._replace(stored=False), scaling, softmax)
