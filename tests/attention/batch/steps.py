"""Seeded random steps of an engine, and their outputs by brute force in double precision."""

import random
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from attention.calls import capped, make_call

from kvcompress.attention.batch import NO_SEGMENT, SegmentLayer, SegmentTable, Step
from kvcompress.attention.layout import HeadRuns
from kvcompress.attention.softmax import Softmax
from kvcompress.kernels.tables import Run
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import BIT_WIDTHS
from kvcompress.storage.tensors import clone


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
    expected: torch.Tensor  # of the tokens that are not padding, on the CPU
    blocks_after: torch.Tensor  # on the CPU
    softmax: Softmax
    window: int | None
    table: SegmentTable
    pages: torch.Tensor  # [blocks, numbers]: each block, and then its padding

    def through(self, attend):
        output = self.query.new_full(self.query.shape, torch.nan)
        options = (self.softmax, self.window)
        attend(self.query, self.keys, self.values, self.layer, self.step, self.scaling, output, *options)
        return output

    def error(self, output):
        """The largest error. It also checks that the new entries, and nothing else, were written to the blocks."""
        assert output.isfinite().all() and self.pages[:, self.blocks_after[0].numel() :].isnan().all()
        torch.testing.assert_close(self.layer.blocks.cpu(), self.blocks_after, atol=0, rtol=0, equal_nan=True)
        return (output[: len(self.expected)].cpu() - self.expected).abs().max().item()


def make_step(
    requests,
    heads=2,
    group=2,
    head_dim=16,
    block=16,
    dtype=torch.float32,
    padding=0,  # more requests, and as many more tokens
    window=None,
    cap=None,
    sinks=False,
    block_padding=0,  # numbers after each block
    scattered=False,  # whether each head's entries are cut into many runs, which lie apart
    device="cpu",
    seed=0,
):
    """All that a kernel must not read is NaN. Blocks before a request's window are block 0, as in vLLM."""
    firsts = [r.num_compressed + (0 if window is None else max(0, r.earlier + 1 - window)) for r in requests]
    lengths = [r.num_compressed + r.earlier + r.new for r in requests]
    used_blocks = [range(first // block, -(-length // block)) for first, length in zip(firsts, lengths, strict=True)]
    free = list(range(1, sum(map(len, used_blocks)) + 2))
    random.Random(seed).shuffle(free)
    blocks = torch.full((len(free) + 1, heads, 2, block, head_dim), torch.nan, dtype=dtype)
    blocks_after = blocks.clone()
    pages = torch.full((len(blocks), blocks[0].numel() + block_padding), torch.nan, dtype=dtype, device=device)
    table = SegmentTable([pages[:, : blocks[0].numel()].unflatten(1, blocks.shape[1:])], len(requests) + 1)
    block_table = torch.zeros(len(requests) + padding, max(used.stop for used in used_blocks) + 3, dtype=torch.int32)
    sink_logits = 2 + torch.randn(heads, group, generator=torch.Generator().manual_seed(0)) if sinks else None

    segment_slots, slots, projections, expected = [], [], [], []
    for index, (request, first, used) in enumerate(zip(requests, firsts, used_blocks, strict=True)):
        generator = torch.Generator().manual_seed(request.seed)
        tokens = torch.randn(request.earlier + request.new, heads * (group + 2), head_dim, generator=generator)
        tokens = tokens[first - request.num_compressed :].to(dtype)
        earlier = len(tokens) - request.new
        query, keys, values = tokens.split([heads * group, heads, heads], 1)
        segment = None
        segment_slots.append(NO_SEGMENT if request.lengths is None else len(requests) - index)
        if request.lengths is not None:
            call = make_call(
                [request.lengths], request.bits, head_dims=(head_dim, head_dim), dtype=dtype, seed=request.seed
            )
            segment = call.layer.segment
            if scattered:
                put_scattered(table, segment_slots[-1], [clone(segment, device)], request.seed)
            else:
                table.put(segment_slots[-1], [clone(segment, device)])

        block_table[index, used.start : used.stop] = torch.tensor([free.pop() for _ in used])
        positions = first + torch.arange(len(tokens))
        in_blocks, within = block_table[index, positions // block].long(), positions % block
        entries = torch.stack([keys, values], 2)
        blocks_after[in_blocks, :, :, within] = entries
        blocks[in_blocks[:earlier], :, :, within[:earlier]] = entries[:earlier]
        slots += (in_blocks * block + within)[earlier:].tolist()
        projections.append(tokens[earlier:])
        expected.append(_brute_force(query[earlier:], keys, values, positions, segment, window, cap, sink_logits))

    def column(numbers, fill=0):
        return torch.tensor([*numbers, *[fill] * padding], dtype=torch.int32, device=device)

    step = Step(
        starts=column(accumulate((r.new for r in requests), initial=0), len(slots)),
        lengths=column(lengths),
        num_compressed=column(r.num_compressed for r in requests),
        segment_slots=column(segment_slots, NO_SEGMENT),
        block_table=block_table.to(device)[:, :-1],
        slots=column(slots, -1).long(),
        counts=tuple(r.new for r in requests),
        host_slots=tuple(segment_slots),
    )
    (layer,) = table.layers
    layer.blocks.copy_(blocks)
    projection = torch.cat([*projections, torch.ones(padding, heads * (group + 2), head_dim, dtype=dtype)])
    vectors = projection.to(device).split([heads * group, heads, heads], 1)
    softmax = Softmax(cap, sink_logits.to(device) if sinks else None)
    return BatchCall(
        *vectors, layer, step, head_dim**-0.5, torch.cat(expected), blocks_after, softmax, window, table, pages
    )


def put_scattered(table, segment_slot, segments, seed=0):
    """Copy each layer's entries into runs of random lengths, each with memory of its own. Bit widths are shuffled."""
    draw = random.Random(seed)
    copies = []

    def run_of(packed, start, end):
        columns = [column[start:end].clone() for column in packed.columns]
        copies.append(columns)
        return Run(packed.bits, end - start, packed.positions.itemsize, *(column.data_ptr() for column in columns))

    def runs_of_head(segment, head):
        runs = []
        for packed in segment.packed_tensors:
            cuts = [sum(packed.lengths[:head])]
            end = cuts[0] + packed.lengths[head]
            while cuts[-1] < end:
                cuts.append(min(end, cuts[-1] + draw.choice([1, 7, 16, 70, 600])))
            runs += [run_of(packed, *bounds) for bounds in pairwise(cuts)]
        draw.shuffle(runs)
        bases = [x for basis in (segment.key_basis, segment.value_basis) if basis for x in (basis.mean, basis.scale)]
        return HeadRuns(sorted(runs, key=lambda run: run.bits == UNQUANTISED), [x[0, head].data_ptr() for x in bases])

    runs_by_layer = [[runs_of_head(segment, head) for head in range(segment.heads)] for segment in segments]
    table.put_layouts(segment_slot, table.lay_out(runs_by_layer), lambda layer, kept_alive=copies: segments[layer])


def _brute_force(query, keys, values, positions, segment, window, cap, sinks):
    count, query_heads, head_dim = query.shape
    own = positions[-count:, None]
    oldest = own + 1 - (window or 10**9)
    parts = [] if segment is None else [segment.entries(0, torch.float32)]
    outputs = []
    for query_head in range(query_heads):
        head = query_head // (query_heads // keys.shape[1])
        all_keys, all_values = keys[:, head].double(), values[:, head].double()
        bias = ((oldest <= positions) & (positions <= own)).double().log()
        for part in parts:
            entries = part.head(head)
            all_keys = torch.cat([all_keys, entries.keys])
            all_values = torch.cat([all_values, entries.values])
            bias = torch.cat([bias, entries.log_weights + (oldest <= entries.positions).double().log()], 1)
        logits = capped(query[:, query_head].double() @ all_keys.T * head_dim**-0.5, cap) + bias
        sink = -torch.inf if sinks is None else sinks.flatten()[query_head].item()
        outputs.append(torch.nn.functional.pad(logits, (0, 1), value=sink).softmax(1)[:, :-1] @ all_values)
    return torch.stack(outputs, 1)


def random_step(seed, longest=150, **fixed):
    """Any mix of prefills and decodes, with and without segments, and of all that a layer may add to the softmax."""
    draw = random.Random(seed)
    heads = draw.randint(1, 3)
    most_new = draw.choice([1, 3, 40])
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
        "window": draw.choice([None, None, None, 1, 20, 500]),
        "cap": draw.choice([None, None, 2.0]),
        "sinks": draw.random() < 0.35,
        "block_padding": draw.choice([0, 0, 48]),
        "scattered": draw.random() < 0.5,
    }
    return make_step(requests, heads, **options | fixed, seed=seed)
