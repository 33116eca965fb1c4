"""A segment gives back what it was given. The cache's oracles take their entries from it, so they cannot tell."""

from dataclasses import replace

import pytest
import torch

from kvcompress.compression.rehearsal.quantising import Metrics, Quantiser, fit_bases
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED, from_grid
from kvcompress.storage.segment import BIT_WIDTHS, Segment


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
    (found,) = Segment.pack([entries], torch.float32, first_position + 20).unpack(0, torch.float32)
    assert found.positions.tolist() == entries.positions.tolist()
    torch.testing.assert_close(found.log_weights, entries.log_weights, atol=2e-3, rtol=0)
    torch.testing.assert_close(found.keys, entries.keys)
    torch.testing.assert_close(found.values, entries.values)


@pytest.mark.parametrize("order", [[1, 0], [1, 1, 0]], ids=str)
def test_reordered_sequences_take_their_entries_along(order):
    seqs = [weighted_entries(4, seed=seed) for seed in (0, 1)]
    layer = LayerStore()
    layer.append(torch.zeros(2, 2, 20, 8), torch.zeros(2, 2, 20, 8))
    layer.store(seqs, seen=20)
    layer.reorder(order, torch.tensor(order))
    for seq, source in enumerate(order):
        torch.testing.assert_close(layer.entries_of(seq, None).keys, seqs[source].keys)
