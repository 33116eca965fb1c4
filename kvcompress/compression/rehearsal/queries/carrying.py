"""What a prompt's first chunk hands on to the later ones.

Its rehearsal sees the peak attention of real pairs. The predictor only approximates those peaks, so they are kept too,
in a byte each, for the refit at the prompt's end.
"""

import torch
from torch import Tensor

from kvcompress.compression.rehearsal.queries.peaks import ROOT
from kvcompress.compression.stack import Stack
from kvcompress.coresets.quantising import Quantiser
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import Carryover, PeakTable
from kvcompress.storage.tensors import join_heads

# A code is a peak's fourth root, in so many steps. The code 0 says that the peak is unknown.
_STEPS = 255


def tabulate_peaks(stack: Stack, entries: KVEntries, peaks: Tensor) -> PeakTable:
    """From `peaks [H, n]`, for the tokens since the row's last compression."""
    seq = stack.seq
    first = max(seq.compressed_at, seq.oldest(stack.layers[0]))
    length = max(0, seq.tokens - first)
    codes = (peaks ** (1 / ROOT) * _STEPS).round().clamp(1, _STEPS).byte()
    columns = _columns(entries, first, length)
    codes.masked_fill_(columns == length, 0)  # so the last column is unknown, whichever pair writes to it last
    return PeakTable(first, codes.new_zeros(len(codes), length + 1).scatter_(1, columns, codes))


def with_carried_peaks(stack: Stack, entries: KVEntries, peaks: Tensor) -> Tensor:
    """`peaks [H, n]`, with the first chunk's own in place of those that it knows."""
    assert stack.seq.carryover is not None
    tables = [stack.seq.carryover[layer].peaks for layer in stack.layers]
    table = join_heads([each.codes for each in tables])
    codes = table.gather(1, _columns(entries, tables[0].first_position, tables[0].length))
    return torch.where(codes > 0, (codes.float() / _STEPS) ** ROOT, peaks)


def _columns(entries: KVEntries, first: int, length: int) -> Tensor:
    """`[H, n]`: each pair's place in a table. One last column stands for all positions outside it."""
    columns = entries.positions - first
    return columns.masked_fill(columns < 0, length).clamp(max=length)


def carryover_by_layer(stack: Stack, quantiser: Quantiser, table: PeakTable | None) -> dict[int, Carryover]:
    """A later chunk has no `table` of its own, and passes on the first one's."""
    earlier = stack.seq.carryover or {}
    optional = (quantiser.value_feedback, quantiser.metrics.mean_query)
    return {
        layer: Carryover(
            earlier[layer].peaks if table is None else PeakTable(table.first_position, table.codes[heads]),
            quantiser.key_feedback[heads],
            *(None if each is None else each[heads] for each in optional),
        )
        for layer, heads in stack.heads_by_layer().items()
    }
