"""Whatever made a segment, its parts join to give it again."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from kvcompress.storage.parts import join, split
from kvcompress.storage.quantiser import UNQUANTISED, Basis
from kvcompress.storage.segment import PackedTensor, Segment

HEADS = 3


def segment_of(heads_by_bits, basis, dtype, is_latent):
    """Each entry is one integer, which fills all its columns."""
    packed_tensors = []
    for bits, heads in sorted(heads_by_bits.items()):
        numbers = torch.tensor([number for head in heads for number in head], dtype=dtype)
        keys = numbers[:, None].byte()
        columns = [keys, keys if is_latent else keys + 1, numbers[:, None].half(), numbers.half(), numbers]
        if len(numbers):
            packed_tensors.append(PackedTensor.of(bits, columns, list(map(len, heads))))
    return Segment(HEADS, 1, 1, tuple(packed_tensors), basis, basis, (0,) * HEADS, (0,), torch.zeros(1).int())


def described(segment):
    return [(x.bits, x.lengths, [(c.dtype, c.tolist()) for c in x.columns]) for x in segment.packed_tensors]


@pytest.mark.parametrize("is_latent", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_parts_join_to_each_segment_and_an_append_holds_only_its_own_entries(seed, is_latent):
    rng = np.random.default_rng(seed)
    held = {bits: [[] for _ in range(HEADS)] for bits in (2, 4, UNQUANTISED)}
    basis = Basis(torch.zeros(1, HEADS, 1), torch.ones(1, HEADS, 1))
    older, parts = None, []
    for turn in range(12):
        change = rng.choice(["append", "append", "evict", "new bases"])
        added = 0
        for heads in held.values():
            for head in heads:
                head += (new := rng.integers(0, 200, rng.integers(0, 3)).tolist())
                added += len(new)
        if change == "evict":
            del held[rng.choice(list(held))][rng.integers(HEADS)][:1]
        if change == "new bases":
            basis = replace(basis, scale=basis.scale * 2)
        newer = segment_of(held, basis, torch.int16 if turn < 6 else torch.int32, is_latent)
        parts.append(part := split(older, newer))
        joined = join(parts)
        assert described(joined) == described(newer) and joined.key_basis is basis
        assert all((packed.values is packed.keys) == is_latent for packed in joined.packed_tensors)
        if change == "append":
            assert sum(part.segment.lengths(0)) == added
        if change == "new bases":
            assert set(part.extends) <= {UNQUANTISED}
        older = newer
