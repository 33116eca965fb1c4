"""A small step that reaches every branch of a back end, for comparing it with the portable path."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from kvcompress.attention.batch import portable
from kvcompress.attention.batch.step import Step
from kvcompress.attention.batch.table import NO_SEGMENT, PageTable
from kvcompress.attention.sample import compressed_layer, largest_difference, normal_numbers
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.segment import BIT_WIDTHS
from kvcompress.storage.tensors import without_autocast

_HEADS = 2
_GROUP = 3
_ENTRIES = 200
_NEW = 14  # tokens of a prefill: enough for two tiles of queries


def difference(attend: Callable[..., None], device: torch.device, dtype: torch.dtype, block: int, width: int) -> float:
    return largest_difference(*(answers(each, device, dtype, block, width) for each in (attend, portable.attend)))


@torch.no_grad()
def answers(
    attend: Callable[..., None], device: torch.device, dtype: torch.dtype, block: int, width: int
) -> list[Tensor]:
    """The outputs of a decode and a prefill with pages and of a prefill without; and the blocks after the step."""
    normal = normal_numbers(device, dtype)
    blocks = normal(6, _HEADS, 2, block, width)
    table = PageTable([blocks], segment_slots=2)
    counts = [1, _NEW, _NEW]
    step = _step(block, device)
    query, keys, values = normal(sum(counts), _HEADS * (_GROUP + 2), width).split([_HEADS * _GROUP, _HEADS, _HEADS], 1)
    output = query.new_empty(query.shape)
    with without_autocast(device):
        entries = KVEntries.plain(*(normal(2, _HEADS, _ENTRIES, width) + normal(2, _HEADS, 1, width)))
        segment = compressed_layer(
            replace(entries, log_weights=normal(_HEADS, _ENTRIES).float() - 2), BIT_WIDTHS
        ).segment
        assert segment is not None
        table.put(1, [segment])
        attend(query, keys, values, table.layers[0], step, width**-0.5, output)
    return [*output.split(counts), blocks]


def _step(block: int, device: torch.device) -> Step:
    """Each request has two blocks. The first two tails begin inside one, and end in the other."""

    def column(*numbers: int) -> Tensor:
        return torch.tensor(numbers, dtype=torch.int32, device=device)

    return Step(
        starts=column(0, 1, 1 + _NEW, 1 + 2 * _NEW),
        lengths=column(block + 5, block + _NEW, _NEW),
        num_compressed=column(3, block - 7, 0),
        segment_slots=column(1, 1, NO_SEGMENT),
        block_table=column(4, 1, 5, 2, 0, 3).view(3, 2),
        slots=column(block + 4, *range(2 * block, 2 * block + _NEW), *range(_NEW)).long(),
        most_new=_NEW,
    )
