"""A small step that reaches every branch of a back end, for comparing it with the portable path."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from kvcompress.attention.batch import portable
from kvcompress.attention.batch.inputs import NO_SEGMENT, SegmentTable, Step
from kvcompress.attention.sample import compressed_layer, largest_difference, normal_numbers
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.segment import BIT_WIDTHS
from kvcompress.storage.tensors import without_autocast

_HEADS = 2
_GROUP = 10  # so that a few tokens have the queries of a prefill
_ENTRIES = 400  # enough for two quantised splits
_NEW = 14  # tokens of a prefill


def difference(
    attend: Callable[..., None], device: torch.device, dtype: torch.dtype, block_size: int, head_dim: int
) -> float:
    found, expected = (results(each, device, dtype, block_size, head_dim) for each in (attend, portable.attend))
    return largest_difference(found, expected)


@torch.no_grad()
def results(
    attend: Callable[..., None], device: torch.device, dtype: torch.dtype, block_size: int, head_dim: int
) -> list[Tensor]:
    """Run a decode and a prefill with a segment, and a prefill without: first plain, then with every option of a layer.

    Return their outputs, and then the blocks.
    """
    normal = normal_numbers(device, dtype)
    blocks = normal(6, _HEADS, 2, block_size, head_dim)
    table = SegmentTable([blocks], segment_slots=2)
    counts = [1, _NEW, _NEW]
    step = _step(block_size, device)
    projection = normal(sum(counts), _HEADS * (_GROUP + 2), head_dim)
    query, keys, values = projection.split([_HEADS * _GROUP, _HEADS, _HEADS], 1)
    outputs = query.new_empty(query.shape), query.new_empty(query.shape)
    with without_autocast(device):
        entries = KVEntries.plain(*(normal(2, _HEADS, _ENTRIES, head_dim) + normal(2, _HEADS, 1, head_dim)))
        entries = replace(entries, log_weights=normal(_HEADS, _ENTRIES).float() - 2)
        segment = compressed_layer(entries, BIT_WIDTHS).segment
        assert segment is not None
        table.put(1, [segment])
        options = (Softmax(), None), (Softmax(3.0, 3 + normal(_HEADS, _GROUP)), 9)
        for output, (softmax, window) in zip(outputs, options, strict=True):
            attend(query, keys, values, table.layers[0], step, head_dim**-0.5, output, softmax, window)
    return [*outputs[0].split(counts), *outputs[1].split(counts), blocks]


def _step(block_size: int, device: torch.device) -> Step:
    """Each request has two blocks. In the first two, the uncompressed tokens begin in one and end in the other."""

    def column(*numbers: int) -> Tensor:
        return torch.tensor(numbers, dtype=torch.int32, device=device)

    return Step(
        starts=column(0, 1, 1 + _NEW, 1 + 2 * _NEW),
        lengths=column(block_size + 5, block_size + _NEW, _NEW),
        num_compressed=column(3, block_size - 7, 0),
        segment_slots=column(1, 1, NO_SEGMENT),
        block_table=column(4, 1, 5, 2, 0, 3).view(3, 2),
        slots=column(block_size + 4, *range(2 * block_size, 2 * block_size + _NEW), *range(_NEW)).long(),
        counts=(1, _NEW, _NEW),
        host_slots=(1, 1, NO_SEGMENT),
    )
