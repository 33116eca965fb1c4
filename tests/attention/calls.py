"""Seeded random calls of a back end, and their outputs by brute force in double precision."""

import random
from dataclasses import dataclass, replace

import torch

from kvcompress.attention import UncompressedBuffer, Visible
from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.storage.entries import Codes, KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED, Basis, round_to_grid
from kvcompress.storage.segment import BIT_WIDTHS

COMPRESSED = 1000  # tokens before the buffer


@dataclass
class Call:
    query: torch.Tensor
    layer: LayerStore
    buffer: UncompressedBuffer
    scaling: float
    softmax: Softmax

    def through(self, attend):
        return attend(self.query, self.layer, self.buffer, self.scaling, self.softmax)

    def error(self, output):
        """The largest error at any token that is not padding. Padding's outputs must only be finite."""
        expected = self.brute_force()
        assert output.shape == expected.shape and output.dtype == self.query.dtype
        assert output.is_contiguous() and output.isfinite().all()
        errors = (output.cpu() - expected).abs()
        if self.buffer.mask is not None:
            errors = errors[self.buffer.mask.cpu()[:, -output.shape[1] :]]
        return errors.max().item()

    def brute_force(self):
        batch_size, query_heads = self.query.shape[:2]
        group = query_heads // self.layer.heads
        by_seq = []
        for seq in range(batch_size):
            stored = self.layer.segment.entries(seq, torch.float32).map(torch.Tensor.cpu)
            by_seq.append(torch.stack([self._head(seq, head, head // group, stored) for head in range(query_heads)], 1))
        return torch.stack(by_seq)

    def _head(self, seq, query_head, head, stored):
        query = self.query[seq, query_head].cpu().double()
        keys = self.buffer.keys[seq, head].cpu().double()
        values = self.buffer.values[seq, head].cpu().double()
        seen = torch.ones(len(query), len(keys)).tril(len(keys) - len(query)).bool()
        oldest = torch.full((len(query), 1), -10)
        if self.buffer.mask is not None:
            seen &= self.buffer.mask[seq].cpu()
        if self.buffer.visible is not None:
            seen &= torch.arange(len(keys)) >= self.buffer.visible.first_slot[seq, :, None].cpu()
            oldest = self.buffer.visible.oldest_position[seq, :, None].cpu()
        bias = seen.double().log()
        entries = stored.head(head)
        keys = torch.cat([keys, entries.keys])
        values = torch.cat([values, entries.values])
        bias = torch.cat([bias, entries.log_weights + (entries.positions >= oldest).double().log()], 1)
        logits = capped(query @ keys.T * self.scaling, self.softmax.cap) + bias
        sink = HIDDEN if self.softmax.sinks is None else self.softmax.sinks.flatten()[query_head].item()
        weights = torch.nn.functional.pad(logits, (0, 1), value=sink).softmax(1)
        return weights[:, :-1] @ values


def capped(logits, cap):
    return logits if cap is None else cap * torch.tanh(logits / cap)


def make_call(
    lengths,  # of each stored sequence's KV heads
    bits=(UNQUANTISED,),
    sources=None,
    group=2,
    head_dims=(16, 16),
    count=1,
    earlier=3,  # tokens of the buffer before the new ones
    dtype=torch.float32,
    padding=False,
    window=False,
    cap=None,
    sinks=False,
    masked=False,
    key_offset=1.0,
    device="cpu",
    seed=0,
):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

    def integers(end, *shape):
        return torch.randint(end, shape, generator=generator, dtype=torch.int32, device="cpu").to(device)

    heads = len(lengths[0])
    offset = key_offset * normal(heads, 1, head_dims[0])

    def stored_seq(seq_lengths):
        size = max(1, *seq_lengths)
        keys = normal(heads, size, head_dims[0]) + offset
        values = normal(heads, size, head_dims[1]) + normal(heads, 1, head_dims[1]) / 2
        log_weights = normal(heads, size)
        if masked:
            log_weights = log_weights.masked_fill(integers(3, heads, size) == 0, -torch.inf)
        entries = KVEntries(keys, values, log_weights, integers(COMPRESSED, heads, size).long())
        entries = entries.without(
            torch.arange(size, device=device) >= torch.tensor(seq_lengths, device=device)[:, None]
        )
        choices = torch.tensor(bits, dtype=torch.uint8, device=device)
        return quantised(entries, choices[integers(len(bits), heads, size)])

    sources = sources or list(range(len(lengths)))
    batch_size = len(sources)
    layer = LayerStore()
    layer.clear_buffer(
        normal(batch_size, heads, 0, head_dims[0]).to(dtype), normal(batch_size, heads, 0, head_dims[1]).to(dtype)
    )
    layer.store([stored_seq(seq_lengths) for seq_lengths in lengths], COMPRESSED)
    layer.segment = layer.segment.reordered(sources)
    for tokens in (earlier, count):
        keys, values = layer.append(
            normal(batch_size, heads, tokens, head_dims[0]) + offset, normal(batch_size, heads, tokens, head_dims[1])
        )

    mask = visible = None
    if padding:
        mask = (integers(3, batch_size, COMPRESSED + layer.num_buffered) > 0)[:, COMPRESSED:]
        mask[0, -1] = True
    if window:
        own_slots = torch.arange(earlier, layer.num_buffered, dtype=torch.int32, device=device)
        visible = Visible(
            integers(COMPRESSED * 5 // 4, batch_size, count),
            integers(layer.num_buffered, batch_size, count).minimum(own_slots),
        )
    query = normal(batch_size, count, heads * group, head_dims[0]).to(dtype).transpose(1, 2)
    softmax = Softmax(cap, 2 + normal(heads, group) if sinks else None)
    return Call(query, layer, UncompressedBuffer(keys, values, mask, visible), head_dims[0] ** -0.5, softmax)


def quantised(entries, bits):
    key_basis = Basis.fit(entries.keys, entries.present, None)
    value_basis = Basis.fit(entries.values, entries.present, None)
    keys, key_steps = round_to_grid(entries.keys, bits, key_basis, None)
    values, value_steps = round_to_grid(entries.values, bits, value_basis, None)
    steps = torch.stack([key_steps, value_steps], 2)
    return replace(entries, codes=Codes(bits, keys, values, steps, key_basis, value_basis))


def random_call(seed, longest=150, **fixed):
    """Any mix of all that a back end must handle."""
    draw = random.Random(seed)
    heads = draw.randint(1, 3)
    num_stored = draw.randint(1, 2)
    options = {
        "lengths": [[draw.choice([0, 1, 17, longest // 2, longest]) for _ in range(heads)] for _ in range(num_stored)],
        "bits": draw.sample(BIT_WIDTHS, draw.randint(1, 4)),
        "sources": draw.choice([None, [num_stored - 1, 0, 0]]),
        "group": draw.choice([1, 2, 3]),
        "head_dims": draw.choice([(16, 16), (32, 32), (24, 16), (10, 21)]),
        "count": draw.choice([1, 1, 3, 40]),
        "earlier": draw.choice([0, 5, 70]),
        "cap": draw.choice([None, None, 2.0]),
        **{name: draw.random() < 0.35 for name in ("padding", "window", "sinks", "masked")},
    }
    return make_call(**options | fixed, seed=seed)


def random_sums_call(seed, dtype=torch.float32, longest=150, most_queries=150, head_dims=None):
    """The arguments of a call of `sum_attention`."""
    draw = random.Random(seed)
    generator = torch.Generator().manual_seed(seed)
    heads = draw.randint(1, 3)
    count = draw.choice([1, 20, most_queries])
    size = draw.choice([1, 33, longest])
    key_dim, value_dim = head_dims or draw.choice([(16, 16), (24, 16), (10, 21)])

    def normal(*shape):
        return torch.randn(shape, generator=generator)

    positions = torch.randint(100, (heads, size), generator=generator)
    keys = normal(heads, size + 2, key_dim).to(dtype)[:, 2:]
    entries = KVEntries(keys, normal(heads, size, value_dim).to(dtype), normal(heads, size), positions)
    entries = entries.without(normal(heads, size) > draw.choice([0, 9]))
    other_log_mass = draw.choice([torch.full((heads, count), HIDDEN / 2), 3 + normal(heads, count)])
    oldest = draw.choice([None, torch.randint(120, (count,), generator=generator)])
    return normal(heads, count, key_dim) / 3, entries, Softmax(draw.choice([None, 2.0])), other_log_mass, oldest


def check_sums(found, queries, entries, softmax, other_log_mass, oldest, tolerance=1e-4):
    assert sums_error(found, queries, entries, softmax, other_log_mass, oldest) <= tolerance


def sums_error(found, queries, entries, softmax, other_log_mass, oldest):
    """The largest error of `sum_attention`, relative to one more than the size of the right number."""
    logits = capped(queries.double() @ entries.keys.double().mT, softmax.cap) + entries.log_weights[:, None]
    if oldest is not None:
        logits = logits.masked_fill(entries.positions[:, None] < oldest[:, None], -torch.inf)
    log_mass = logits.logsumexp(2)
    outputs = logits.softmax(2) @ entries.values.double()
    weights = (logits - log_mass.logaddexp(other_log_mass.double())[:, :, None]).exp()
    share = weights.sum(2, keepdim=True)
    sums = torch.stack([weights.amax(1), weights.sum(1), weights.square().sum(1), (share * weights).sum(1)], 1)

    sees = log_mass.isfinite()
    assert found[0].isfinite().all() and (found[1][~sees] < 0.9 * HIDDEN).all()
    both = (found[0][sees], outputs[sees]), (found[1][sees], log_mass[sees]), (found[2], sums)
    assert all(ours.shape == expected.shape and ours.dtype == torch.float32 for ours, expected in both)
    return (
        torch.cat([((ours - expected).abs() / (1 + expected.abs())).flatten() for ours, expected in both]).max().item()
    )
