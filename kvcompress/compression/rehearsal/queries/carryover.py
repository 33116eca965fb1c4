"""What a prompt's first chunk carries over to the later ones.

Its replay sees the peak attention of real entries. The predictor only approximates those peaks, so they are kept too,
in a byte each, for the refit at the prompt's end.
"""

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.compression.phase import Phase
from kvcompress.compression.stack import Stack
from kvcompress.coresets.quantising import Quantiser
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import Carryover, PeakTable
from kvcompress.storage.tensors import join_heads

# A code is a peak's fourth root, in so many steps. The code 0 says that the peak is unknown.
_STEPS = 255


def make_carryover(stack: Stack, entries: KVEntries, peaks: Tensor, quantiser: Quantiser) -> dict[int, Carryover]:
    """Return what a chunk carries over, by layer. A later chunk passes on the first one's peaks, not its own."""
    table = _tabulate(stack, entries, peaks) if stack.seq.phase is Phase.FIRST_CHUNK else None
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


def _tabulate(stack: Stack, entries: KVEntries, peaks: Tensor) -> PeakTable:
    """Store `peaks [H, n]` by position, for the tokens since the sequence's last compression."""
    seq = stack.seq
    first = max(seq.compressed_at, seq.oldest(stack.layers[0]))
    length = max(0, seq.tokens - first)
    codes = (peaks ** (1 / tuning.PEAK_ROOT) * _STEPS).round().clamp(1, _STEPS).byte()
    columns = _columns(entries, first, length)
    codes.masked_fill_(columns == length, 0)  # the last column stays unknown, whichever entry writes to it last
    return PeakTable(first, codes.new_zeros(len(codes), length + 1).scatter_(1, columns, codes))


def with_carried_peaks(stack: Stack, entries: KVEntries, peaks: Tensor) -> Tensor:
    """Return `peaks [H, n]`, with the first chunk's own peaks in place of those that it has."""
    assert stack.seq.carryover is not None
    tables = [stack.seq.carryover[layer].peaks for layer in stack.layers]
    table = join_heads([each.codes for each in tables])
    codes = table.gather(1, _columns(entries, tables[0].first_position, tables[0].length))
    return torch.where(codes > 0, (codes.float() / _STEPS) ** tuning.PEAK_ROOT, peaks)


def _columns(entries: KVEntries, first: int, length: int) -> Tensor:
    """Return each entry's column `[H, n]` in a table. One last column stands for all positions outside it."""
    columns = entries.positions - first
    return columns.masked_fill(columns < 0, length).clamp(max=length)
