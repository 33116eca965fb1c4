"""Choosing the entries that each head takes back after a turn."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from kvcompress import tuning
from kvcompress.attention.softmax import Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.queries import QueryLog
from kvcompress.compression.rehearsal.scoring import value_effect
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import repeated

Chosen = dict[int, list[KVEntries]]  # by layer and sequence: the entries to take back


def choose_for_batch(
    seqs: Sequence[KVEntries], layer: LayerStore, log: QueryLog, index: int, sinks: int
) -> list[KVEntries]:
    """Choose among each sequence's entries in the `layer` with this `index`, by its queries in the `log`."""
    assert layer.segment is not None
    chosen = []
    for seq, entries in enumerate(seqs):
        queries = log.in_layer(index, seq)
        if len(entries) and queries.numel():
            chosen.append(choose(entries, queries, log.softmax[index], layer.segment.of_sequence(seq), sinks))
        else:
            chosen.append(entries[:0])
    return chosen


def choose(entries: KVEntries, queries: Tensor, softmax: Softmax, held: Segment, sinks: int) -> KVEntries:
    """Return at most `TAKEN_ENTRIES` of each head's `entries [H, n]`, which are all of a text's, most useful first.

    An entry is useful if the turn's `queries [H, G, m, Dk]` attend to it or to the passage around it, its value is far
    from the head's usual output, and the sequence's segment, `held`, has evicted it or has it at few bits.
    """
    stats = AttentionStats.of(queries, entries, softmax)
    attention = stats.rms
    attention[:, :sinks] = 0
    around = avg_pool1d(pad(attention, tuning.PASSAGE_TOKENS), sum(tuning.PASSAGE_TOKENS) + 1, stride=1)
    effect = value_effect(entries, stats, None).square()
    use = (attention + tuning.PASSAGE_WEIGHT * around) * effect * _errors(held, len(entries))
    use[:, :sinks] = 0
    best = use.topk(min(tuning.TAKEN_ENTRIES, len(entries)))
    return entries.take(best.indices).without(best.values == 0)


def _errors(held: Segment, tokens: int) -> Tensor:
    """Return each token's error `[H, tokens]` in a segment, relative to its error if it is evicted."""
    device = held.source_index.device
    errors = torch.ones(held.heads, 1 + tokens, device=device)  # the first column takes the centroids
    if held.packed_tensors:
        lengths = np.array([packed.lengths for packed in held.packed_tensors])
        by_bit_width = np.array([tuning.HELD_ERROR.get(packed.bits, 0) for packed in held.packed_tensors], np.float32)
        heads = repeated(np.indices(lengths.shape)[1], lengths, device)
        positions = torch.cat([packed.positions for packed in held.packed_tensors]).long()
        errors[heads, positions + 1] = repeated(by_bit_width, lengths.sum(1), device)
    return errors[:, 1:]
