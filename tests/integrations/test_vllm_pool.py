"""Segments that lie in scattered blocks, beside the same segments in tensors of their own. It needs no vLLM."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from kvcompress.attention import batch
from kvcompress.attention.sample import compressed_layer
from kvcompress.integrations.vllm.worker import pool as pool_module
from kvcompress.integrations.vllm.worker.pool import BlockPool, Region
from kvcompress.integrations.vllm.worker.prefixes import Part, Prefix
from kvcompress.storage import parts
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import History
from kvcompress.storage.segment import BIT_WIDTHS

HEADS, DIM, BLOCKS = 2, 32, 60
FILLER = 255  # four such bytes are a NaN


def make_pool(page_bytes):
    """Two layers' blocks have one page each, and a third's have two. A fourth layer overlays the first."""
    memory = torch.full((4 * BLOCKS * page_bytes,), FILLER, dtype=torch.uint8)
    regions = [
        Region(place * BLOCKS * page_bytes, pages * page_bytes) for place, pages in [(0, 1), (1, 1), (2, 2), (0, 1)]
    ]
    return BlockPool(memory, regions, entry_bytes=4 * DIM), memory


def by_block(memory):
    small, large = memory.view(2, -1)
    return torch.cat([*small.view(2, BLOCKS, -1), large.view(BLOCKS, -1)], 1)


@pytest.mark.parametrize("seed", range(20))
def test_tensors_come_back_as_they_were_and_touch_only_the_blocks_that_are_counted(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(pool_module, "STAGING_BYTES", int(rng.choice([1, 3000, 2**26])))
    pool, memory = make_pool(512)
    dtypes = [torch.uint8, torch.bool, torch.int16, torch.bfloat16, torch.float32, torch.int64]
    shapes = [rng.integers(0, 14, rng.integers(0, 3)).tolist() for _ in range(30)]
    tensors = [torch.from_numpy(rng.integers(0, 100, shape)).to(rng.choice(dtypes)).t() for shape in shapes]
    holder = {"first": tensors[:10], "others": (None, tensors[10:]), "numbers": (1, 2)}
    blocks = rng.permutation(BLOCKS)[:40].tolist()

    placed = pool.put(holder, blocks)
    torch.testing.assert_close(placed.read(placed.outline), holder, rtol=0, atol=0)
    torch.testing.assert_close(placed.read(placed.outline["others"][1][5]), tensors[15], rtol=0, atol=0)
    assert (by_block(memory) != FILLER).any(1).nonzero()[:, 0].tolist() == sorted(placed.blocks)
    assert placed.blocks == blocks[: len(placed.blocks)]

    pool.zero(blocks[:2])
    assert (by_block(memory) == 0).all(1).nonzero()[:, 0].tolist() == sorted(blocks[:2])


def test_what_does_not_fit_is_refused_and_writes_nothing():
    pool, memory = make_pool(512)
    with pytest.raises(ValueError, match="2 blocks do not hold"):
        pool.put(torch.zeros(2 * pool.block_bytes + 1, dtype=torch.uint8), [3, 4])
    assert (memory == FILLER).all()
    assert pool.put(torch.zeros(2 * pool.block_bytes, dtype=torch.uint8), [3, 4]).blocks == [3, 4]


def attention(fill_slot):
    generator = torch.Generator().manual_seed(0)
    table = batch.SegmentTable([torch.zeros(1, HEADS, 2, 16, DIM)], 2)
    fill_slot(table)
    query, keys, values = torch.randn(3, 4 * HEADS, DIM, generator=generator).split([2 * HEADS, HEADS, HEADS], 1)
    starts, lengths, zero, one = (torch.tensor(x, dtype=torch.int32) for x in ([0, 3], [3], [0], [1]))
    step = batch.Step(starts, lengths, zero, one, zero[None], torch.arange(3), (3,), (1,))
    output = torch.empty_like(query)
    batch.attend(query, keys, values, table.layers[0], step, 0.2, output)
    return output


@pytest.mark.parametrize("seed", range(6))
def test_kernels_read_a_chain_of_parts_where_it_lies(seed):
    rng = np.random.default_rng(seed)
    pool, _ = make_pool(int(rng.choice([512, 1040])))
    entries = KVEntries.plain(*torch.randn(2, HEADS, 60, DIM, generator=torch.Generator().manual_seed(seed)))
    segment = compressed_layer(entries, BIT_WIDTHS).segment
    blocks = rng.permutation(BLOCKS).tolist()
    chain, prefix = [], None
    for count in range(1, 4):
        present = sorted({packed.bits for packed in parts.join(chain).packed_tensors}) if chain else []
        extends = tuple(bits for bits in present if rng.random() < 0.7)
        chosen = tuple(packed for packed in segment.packed_tensors if rng.random() < 0.7) or segment.packed_tensors
        chain.append(parts.SegmentPart(replace(segment, packed_tensors=chosen), extends))
        history = History.empty().extended(torch.arange(60 * count)[None], None, None)
        placed = pool.put(Part.of(history, chain[-1:], {"state": torch.tensor([count])}, prefix), blocks)
        prefix, blocks = Prefix(placed, prefix), blocks[len(placed.blocks) :]

    joined = parts.join(chain)
    assert prefix.outline(0).lengths(0) == joined.lengths(0) and prefix.length == 180
    assert prefix.history().ids.tolist() == [list(range(180))] and prefix.checkpoint["state"].item() == 3
    root = prefix.parent.parent
    in_two = parts.join([root.added(0, after=None), prefix.added(0, after=root)])
    for ours, theirs in zip(in_two.packed_tensors, joined.packed_tensors, strict=True):
        torch.testing.assert_close(ours.columns, theirs.columns, rtol=0, atol=0)
    assert len(prefix.runs[0][0].runs) > len(joined.packed_tensors)
    found = attention(lambda table: table.put_layouts(1, table.lay_out(prefix.runs), prefix.segment))
    torch.testing.assert_close(found, attention(lambda table: table.put(1, [joined])), atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(*(attention(lambda table, x=x: table.put(1, [x])) for x in (prefix.segment(0), joined)))
