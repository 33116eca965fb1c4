"""A segment gives back what it was given. The cache's oracles take their entries from it, so they cannot tell."""

from dataclasses import replace

import pytest
import torch

from kvcompress.compression.rehearsal.quantising import Metrics, Quantiser, fit_bases
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED, from_grid
from kvcompress.storage.segment import BIT_WIDTHS, Segment
from kvcompress.storage.tensors import storage_bytes


def weighted_entries(bits, first_position=0, seed=0):
    """Two heads of twenty entries."""
    generator = torch.Generator().manual_seed(seed)
    keys, values = torch.randn(2, 2, 20, 8, generator=generator)
    positions = torch.arange(first_position, first_position + 20).expand(2, -1)
    entries = KVEntries(keys, values, torch.randn(2, 20, generator=generator), positions)
    metrics = Metrics(torch.eye(8).expand(2, -1, -1), None)
    quantiser = Quantiser.of(metrics, *fit_bases(entries, metrics))
    bit_widths = torch.full((2, 20), bits, dtype=torch.uint8)
    entries = quantiser.quantise_values(quantiser.quantise_keys(entries, bit_widths), bit_widths)
    codes = entries.codes
    values = from_grid(codes.values, codes.steps[..., 1], codes.bits, codes.value_basis)
    return entries if bits == UNQUANTISED else replace(entries, values=values)


@pytest.mark.parametrize("bits", BIT_WIDTHS)
@pytest.mark.parametrize("first_position", [0, 2**15 - 10])
def test_entries_come_back_with_their_weights_and_positions(bits, first_position):
    entries = weighted_entries(bits, first_position)
    found = Segment.pack([entries], torch.float32, first_position + 20).entries(0, torch.float32)
    assert found.positions.tolist() == entries.positions.tolist()
    torch.testing.assert_close(found.log_weights, entries.log_weights, atol=2e-3, rtol=0)
    torch.testing.assert_close(found.keys, entries.keys)
    torch.testing.assert_close(found.values, entries.values)


def stored(segment):
    """Return each head's entries as plain numbers, by bit width."""
    return {
        (head, packed.bits): [column.tolist() for column in packed.head_range(head, 1).columns]
        for packed in segment.packed_tensors
        for head in range(segment.heads)
        if packed.lengths[head]
    }


def ragged_segment(seed):
    generator = torch.Generator().manual_seed(seed)
    entries = weighted_entries(BIT_WIDTHS[seed % len(BIT_WIDTHS)], seed=seed)
    bits = entries.codes.bits.masked_fill(torch.rand(2, 20, generator=generator) < 0.3, UNQUANTISED)
    entries = replace(entries, codes=replace(entries.codes, bits=bits))
    gone = torch.rand(2, 20, generator=generator) < torch.tensor([[0.5], [seed % 3 / 2]])
    return Segment.pack([entries.without(gone)], torch.float32, 20)


@pytest.mark.parametrize("seed", range(5))
def test_a_stack_splits_into_its_layers_again_and_each_has_memory_of_its_own(seed):
    layers = [ragged_segment(seed + index) for index in range(3)]
    stack = Segment.join_heads(layers)
    unpacked = stack.entries(0, torch.float32)
    for index, (layer, found) in enumerate(zip(layers, stack.split_heads(2), strict=True)):
        assert stored(found) == stored(layer) and storage_bytes(found) == storage_bytes(layer)
        assert all(column.data_ptr() % 16 == 0 for packed in found.packed_tensors for column in packed.columns)
        for head in range(2):
            alone = layer.entries(0, torch.float32).head(head)
            torch.testing.assert_close(unpacked.head(2 * index + head).columns, alone.columns)
            torch.testing.assert_close(found.entries(0, torch.float32).head(head).columns, alone.columns)


@pytest.mark.parametrize("seed", range(5))
def test_an_append_puts_each_heads_new_entries_after_its_own(seed):
    earlier, later = ragged_segment(seed), ragged_segment(seed + 5)
    expected = stored(earlier)
    for run, columns in stored(later).items():
        expected[run] = [old + new for old, new in zip(expected.get(run, [[]] * 5), columns, strict=True)]
    assert stored(later.after(earlier)) == expected


@pytest.mark.parametrize("order", [[1, 0], [1, 1, 0]], ids=str)
def test_reordered_sequences_take_their_entries_along(order):
    seqs = [weighted_entries(4, seed=seed) for seed in (0, 1)]
    layer = LayerStore()
    layer.append(torch.zeros(2, 2, 20, 8), torch.zeros(2, 2, 20, 8))
    layer.store(seqs, seen=20)
    layer.reorder(order, torch.tensor(order))
    for seq, source in enumerate(order):
        torch.testing.assert_close(layer.entries_of(seq, None).keys, seqs[source].keys)
