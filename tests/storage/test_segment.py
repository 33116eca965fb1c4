"""Pages give back what they were given. The cache's oracles read their pairs from pages, so they cannot tell."""

import pytest
import torch

from kvcompress.coresets.quantising import Metrics, Rounder, fit_bases
from kvcompress.storage.entries import Pairs
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.segment import WIDTHS, Pages


def weighted_pairs(bits, first_position=0, seed=0):
    """Two heads of twenty pairs."""
    generator = torch.Generator().manual_seed(seed)
    keys, values = torch.randn(2, 2, 20, 8, generator=generator)
    positions = torch.arange(first_position, first_position + 20).expand(2, -1)
    pairs = Pairs(keys, values, torch.randn(2, 20, generator=generator), positions)
    metrics = Metrics(torch.eye(8).expand(2, -1, -1), None)
    rounder = Rounder.of(metrics, *fit_bases(pairs, metrics))
    widths = torch.full((2, 20), bits, dtype=torch.uint8)
    return rounder.round_values(rounder.round_keys(pairs, widths), widths)


@pytest.mark.parametrize("bits", WIDTHS)
@pytest.mark.parametrize("first_position", [0, 2**15 - 10])
def test_pairs_come_back_with_their_weights_and_positions(bits, first_position):
    pairs = weighted_pairs(bits, first_position)
    (found,) = Pages.pack([pairs], torch.float32, first_position + 20).unpack(0, torch.float32)
    assert found.positions.tolist() == pairs.positions.tolist()
    torch.testing.assert_close(found.log_weights, pairs.log_weights, atol=2e-3, rtol=0)
    torch.testing.assert_close(found.keys, pairs.keys)
    torch.testing.assert_close(found.values, pairs.values)


@pytest.mark.parametrize("order", [[1, 0], [1, 1, 0]], ids=str)
def test_reordered_rows_take_their_pages_along(order):
    rows = [weighted_pairs(4, seed=seed) for seed in (0, 1)]
    layer = LayerStore()
    layer.append(torch.zeros(2, 2, 20, 8), torch.zeros(2, 2, 20, 8))
    layer.store(rows, seen=20)
    layer.reorder(order, torch.tensor(order))
    for row, source in enumerate(order):
        torch.testing.assert_close(layer.row(row, None).keys, rows[source].keys)
