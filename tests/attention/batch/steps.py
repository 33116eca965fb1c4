"""Seeded random steps of an engine, and their outputs by brute force in double precision."""

import random
from dataclasses import dataclass
from itertools import accumulate

import torch
from attention.calls import make_call

from kvcompress.attention.batch import NO_SEGMENT, SegmentLayer, SegmentTable, Step
from kvcompress.storage.segment import BIT_WIDTHS


@dataclass(frozen=True)
class Request:
    """All of its numbers follow from its `seed`, so it is the same in any batch."""

    new: int = 1
    earlier: int = 3  # tokens of the buffer before the new ones
    lengths: tuple[int, ...] | None = None  # the compressed entries of each KV head
    bits: tuple[int, ...] = BIT_WIDTHS
    num_compressed: int = 0
    seed: int = 0


@dataclass
class BatchCall:
    query: torch.Tensor
    keys: torch.Tensor
    values: torch.Tensor
    layer: SegmentLayer
    step: Step
    scaling: float
    expected: torch.Tensor  # of the tokens that are not padding
    blocks_after: torch.Tensor

    def through(self, attend):
        output = torch.full(self.query.shape, torch.nan, dtype=self.query.dtype)
        attend(self.query, self.keys, self.values, self.layer, self.step, self.scaling, output)
        return output

    def error(self, output):
        """The largest error. It also checks that the new entries, and nothing else, were written to the blocks."""
        assert output.isfinite().all()
        torch.testing.assert_close(self.layer.blocks, self.blocks_after, atol=0, rtol=0, equal_nan=True)
        return (output[: len(self.expected)] - self.expected).abs().max().item()


def make_step(requests, heads=2, group=2, head_dim=16, block=16, dtype=torch.float32, padding=0, seed=0):
    """All that a kernel must not read is NaN. There are `padding` more requests, and as many more tokens."""
    used_blocks = [
        range(r.num_compressed // block, -(-(r.num_compressed + r.earlier + r.new) // block)) for r in requests
    ]
    free = list(range(1, sum(map(len, used_blocks)) + 2))
    random.Random(seed).shuffle(free)
    blocks = torch.full((len(free) + 1, heads, 2, block, head_dim), torch.nan, dtype=dtype)
    blocks_after = blocks.clone()
    table = SegmentTable([blocks], len(requests) + 1)
    block_table = torch.zeros(len(requests) + padding, max(used.stop for used in used_blocks) + 3, dtype=torch.int32)

    segment_slots, slots, projections, expected = [], [], [], []
    for index, (request, used) in enumerate(zip(requests, used_blocks, strict=True)):
        generator = torch.Generator().manual_seed(request.seed)
        tokens = torch.randn(request.earlier + request.new, heads * (group + 2), head_dim, generator=generator).to(
            dtype
        )
        query, keys, values = tokens.split([heads * group, heads, heads], 1)
        segment = None
        segment_slots.append(NO_SEGMENT if request.lengths is None else len(requests) - index)
        if request.lengths is not None:
            call = make_call(
                [request.lengths], request.bits, head_dims=(head_dim, head_dim), dtype=dtype, seed=request.seed
            )
            segment = call.layer.segment
            table.put(segment_slots[-1], [segment])

        block_table[index, used.start : used.stop] = torch.tensor([free.pop() for _ in used])
        positions = request.num_compressed + torch.arange(len(tokens))
        in_blocks, within = block_table[index, positions // block].long(), positions % block
        entries = torch.stack([keys, values], 2)
        blocks_after[in_blocks, :, :, within] = entries
        blocks[in_blocks[: request.earlier], :, :, within[: request.earlier]] = entries[: request.earlier]
        slots += (in_blocks * block + within)[request.earlier :].tolist()
        projections.append(tokens[request.earlier :])
        expected.append(_brute_force(query[request.earlier :], keys, values, segment, head_dim**-0.5))

    def column(numbers, fill=0):
        return torch.tensor([*numbers, *[fill] * padding], dtype=torch.int32)

    step = Step(
        starts=column(accumulate((r.new for r in requests), initial=0), len(slots)),
        lengths=column(r.num_compressed + r.earlier + r.new for r in requests),
        num_compressed=column(r.num_compressed for r in requests),
        segment_slots=column(segment_slots, NO_SEGMENT),
        block_table=block_table[:, :-1],
        slots=column(slots, -1).long(),
    )
    projection = torch.cat([*projections, torch.ones(padding, heads * (group + 2), head_dim, dtype=dtype)])
    vectors = projection.split([heads * group, heads, heads], 1)
    return BatchCall(*vectors, table.layers[0], step, head_dim**-0.5, torch.cat(expected), blocks_after)


def _brute_force(query, keys, values, segment, scaling):
    count, query_heads, _ = query.shape
    outputs = []
    for query_head in range(query_heads):
        head = query_head // (query_heads // keys.shape[1])
        all_keys, all_values = keys[:, head].double(), values[:, head].double()
        bias = torch.ones(count, len(keys)).tril(len(keys) - count).double().log()
        for packed in [] if segment is None else segment.unpack(0, torch.float32):
            entries = packed.head(head)
            all_keys = torch.cat([all_keys, entries.keys])
            all_values = torch.cat([all_values, entries.values])
            bias = torch.cat([bias, entries.log_weights.expand(count, -1)], 1)
        outputs.append((query[:, query_head].double() @ all_keys.T * scaling + bias).softmax(1) @ all_values)
    return torch.stack(outputs, 1)


def random_step(seed, longest=150, **fixed):
    """Any mix of prefills and decodes, with and without segments."""
    draw = random.Random(seed)
    heads = draw.randint(1, 3)
    most_new = draw.choice([1, 40])
    requests = []
    for _ in range(draw.randint(1, 4)):
        lengths = tuple(draw.choice([0, 1, 17, longest // 2, longest]) for _ in range(heads))
        bits = tuple(draw.sample(BIT_WIDTHS, draw.randint(1, len(BIT_WIDTHS))))
        compressed = (
            {"lengths": lengths, "bits": bits, "num_compressed": draw.choice([1000, 1024])}
            if draw.random() < 0.75
            else {}
        )
        new = min(most_new, draw.choice([1, 3, 40]))
        requests.append(Request(new, draw.choice([0, 5, 70]), seed=draw.randrange(2**31), **compressed))
    options = {
        "group": draw.choice([1, 2, 3]),
        "head_dim": draw.choice([16, 24, 32]),
        "block": draw.choice([16, 32]),
        "padding": draw.choice([0, 0, 2]),
    }
    return make_step(requests, heads, **options | fixed, seed=seed)
