"""The CPU kernels against dense attention in double precision, over entries that are dequantised here."""

import weakref
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kvcompress.attention import UncompressedBuffer, Visible, cpu
from kvcompress.attention.softmax import Softmax
from kvcompress.storage.entries import EMPTY, Codes, KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED, Basis
from kvcompress.storage.segment import Segment

SCALING = 0.3
HEADS = 2
ALL_BITS = (2, 4, 8, UNQUANTISED)
DTYPES = [torch.float32, torch.bfloat16, torch.float16]


def dequantised(codes, steps, bits, basis):
    dim = codes.shape[2]
    angles = 2 * torch.pi * torch.outer(torch.arange(dim), torch.arange(dim)).double() / dim
    hartley = (angles.cos() + angles.sin()) / dim**0.5
    grid = (codes.double() - (2 ** bits.double()[..., None] - 1) / 2) * steps.double()[..., None]
    return basis.mean.double()[:, None] + basis.scale.double()[:, None] * (grid @ hartley)


def random_seq(lengths, head_dims, choices, dtype):
    """One sequence's KV heads, with random codes. Its keys and values are what attention should see, in float64."""
    shape = (HEADS, max(*lengths, 1))
    bits = torch.tensor(choices, dtype=torch.uint8)[torch.randint(len(choices), shape)]
    levels = 2.0 ** bits.clamp(max=8)[..., None]
    steps = ((1 + 4 * torch.rand(*shape, 2)) / levels).half()
    vectors, codes, bases = [], [], []
    for side, dim in enumerate(head_dims):
        bases.append(Basis(torch.randn(HEADS, dim).half(), (0.5 + torch.rand(HEADS, dim)).half()))
        codes.append((torch.rand(*shape, dim) * levels).to(torch.uint8))
        quantised = dequantised(codes[side], steps[..., side], bits, bases[side])
        vectors.append(quantised.where(bits[..., None] != UNQUANTISED, torch.randn(*shape, dim).to(dtype).double()))
    log_weights = (2 * torch.randn(shape)).half().float()
    log_weights[:, 1::7] = -torch.inf
    entries = KVEntries(*vectors, log_weights, torch.randint(-1, 100, shape), Codes(bits, *codes, steps, *bases))
    return entries.without(torch.arange(shape[1]) >= torch.tensor(lengths)[:, None])


@dataclass
class Case:
    query: torch.Tensor
    layer: LayerStore
    buffer: UncompressedBuffer
    softmax: Softmax
    seqs: list[KVEntries]

    def compiled(self):
        assert cpu.accepts(self.query, self.layer)
        return cpu.attend(self.query, self.layer, self.buffer, SCALING, self.softmax)

    def dense(self):
        batch_size, query_heads, count, _ = self.query.shape
        group = query_heads // HEADS
        buffer = self.buffer
        slots = torch.arange(self.layer.num_buffered)
        output = torch.zeros(batch_size, count, query_heads, buffer.values.shape[3], dtype=torch.float64)
        for seq, head, member in np.ndindex(batch_size, HEADS, group):
            old = self.seqs[seq].head(head)
            sees_old = torch.ones(count, len(old), dtype=torch.bool)
            sees_new = slots <= slots[-count:, None]
            if buffer.mask is not None:
                sees_new &= buffer.mask[seq]
            if buffer.visible is not None:
                sees_old &= old.positions >= buffer.visible.oldest_position[seq, :, None]
                sees_new &= slots >= buffer.visible.first_slot[seq, :, None]
            keys = torch.cat([old.keys, buffer.keys[seq, head]])
            logits = SCALING * self.query[seq, head * group + member].double() @ keys.T
            if self.softmax.cap:
                logits = self.softmax.cap * torch.tanh(logits / self.softmax.cap)
            weights = logits.exp() * torch.cat([old.log_weights.exp() * sees_old, sees_new], 1)
            total = weights.sum(1, keepdim=True)
            if self.softmax.sinks is not None:
                total += self.softmax.sinks[head, member].exp()
            values = torch.cat([old.values, buffer.values[seq, head]])
            output[seq, :, head * group + member] = weights @ values / total.clamp(min=1e-300)
        return output


def case(lengths, earlier, count, group=3, head_dims=(16, 16), bits=ALL_BITS, dtype=torch.float32, extras=()):
    """Two stored sequences of two KV heads, and `earlier + count` tokens in a buffer that has slots to spare."""
    with torch.random.fork_rng():
        torch.manual_seed(earlier)
        stored = [random_seq(heads, head_dims, bits, dtype) for heads in (lengths[:2], lengths[2:])]
        sources = [1, 0, 1] if "shared sequences" in extras else [0, 1]
        batch_size = len(sources)
        length = earlier + count
        layer = LayerStore()
        layer.append(*(torch.randn(batch_size, HEADS, length + 3, dim).to(dtype) for dim in head_dims))
        layer.num_buffered = length
        layer.segment = Segment.pack(stored, dtype, 40_000 if earlier % 2 else 100).reordered(sources)

        buffer = UncompressedBuffer(layer.keys[:, :, :length], layer.values[:, :, :length])
        if "padding" in extras:
            buffer = buffer._replace(mask=torch.rand(batch_size, length) < 0.5)
        if "window" in extras:
            first_slot = torch.arange(earlier, length) - torch.randint(40, (batch_size, 1))
            buffer = buffer._replace(
                visible=Visible(torch.randint(-5, 110, (batch_size, count)).int(), first_slot.int())
            )
        softmax = Softmax(
            3.0 if "cap" in extras else None, 2 * torch.randn(HEADS, group) if "sinks" in extras else None
        )
        query = torch.randn(batch_size, count, HEADS * group, head_dims[0]).transpose(1, 2) * 8 / head_dims[0] ** 0.5
    return Case(query.to(dtype), layer, buffer, softmax, [stored[source] for source in sources])


def assert_matches(call):
    found = call.compiled()
    assert found.dtype == call.query.dtype and found.is_contiguous()
    torch.testing.assert_close(found.double(), call.dense(), atol=1e-4, rtol=torch.finfo(found.dtype).eps)


EXTRAS = ("shared sequences", "padding", "window", "cap", "sinks")


@settings(max_examples=60)
@given(
    lengths=st.lists(st.integers(0, 150) | st.integers(510, 515), min_size=4, max_size=4),
    earlier=st.integers(0, 70),
    count=st.just(1) | st.integers(2, 70),
    group=st.sampled_from([1, 3, 5]),
    head_dims=st.sampled_from([(16, 16), (64, 64), (80, 32), (10, 96), (67, 35)]),
    bits=st.lists(st.sampled_from(ALL_BITS), min_size=1, unique=True),
    dtype=st.sampled_from(DTYPES),
    extras=st.sets(st.sampled_from(EXTRAS)),
)
@example([0, 2500, 1, 512], 600, 1, 3, (16, 16), ALL_BITS, torch.float32, EXTRAS)
@example([0, 1100, 1, 512], 600, 1, 3, (64, 64), [4], torch.float32, ["padding"])
@example([0, 1100, 1, 512], 5, 300, 3, (16, 16), ALL_BITS, torch.float32, EXTRAS)
@example([0, 0, 0, 0], 0, 1, 1, (16, 16), ALL_BITS, torch.float32, [])
def test_attention_on_ragged_heads(lengths, earlier, count, group, head_dims, bits, dtype, extras):
    assert_matches(case(lengths, earlier, count, group, head_dims, bits, dtype, extras))


@pytest.mark.parametrize("count", [1, 2, 25])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("head_dims", [(10, 7), (80, 96), (67, 131), (576, 512)])
def test_every_format_at_awkward_head_dims(count, dtype, head_dims):
    assert_matches(case([30, 0, 9, 45], 4, count, 2, head_dims, dtype=dtype))


@pytest.mark.parametrize("group", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("head_dims", [(32, 96), (128, 256)])
def test_every_loop_that_reads_a_format_in_place(group, dtype, head_dims):
    assert_matches(case([300, 0, 9, 45], 34, 1, group, head_dims, dtype=dtype))


@pytest.mark.parametrize("count", [1, 2, 25])
def test_the_query_the_segment_and_the_buffer_may_differ_in_dtype(count):
    call = case([40] * 4, 3, count)
    call.layer.narrow_buffer()
    call.buffer = UncompressedBuffer(call.layer.keys[:, :, : 3 + count], call.layer.values[:, :, : 3 + count])
    call.query = call.query.half()
    assert_matches(call)


@pytest.mark.parametrize("count", [1, 2, 25])
def test_a_padding_token_that_sees_nothing_gets_zeros(count):
    call = case([0, 0, 20, 20], 3, count)
    call.buffer = call.buffer._replace(mask=torch.zeros(2, 3 + count, dtype=torch.bool))
    assert not call.compiled()[0].any()


def test_what_the_kernels_cannot_read_is_refused():
    call = case([5] * 4, 3, 1)
    for query in (call.query.double(), call.query[:1], call.query[:, :5], call.query[..., :8], call.query.to("meta")):
        assert not cpu.accepts(query, call.layer)
    with pytest.raises(ValueError, match="Update the cache first"):
        replace(call, query=call.query.expand(-1, -1, 9, -1)).compiled()


@pytest.mark.parametrize("count", [1, 3, 25])
@pytest.mark.parametrize("where", ["keys", "values"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_nan_is_not_hidden_and_stays_in_its_head(count, where, dtype):
    call = case([40] * 4, 3, count, head_dims=(24, 24), dtype=dtype)
    getattr(call.layer, where)[1, 0, 2] = torch.nan
    spoilt = call.compiled().isnan()
    assert spoilt[1, :, :3].all() and spoilt.sum() == spoilt[1, :, :3].sum()


@pytest.mark.parametrize("count", [1, 3, 25])
@pytest.mark.parametrize("bits", [4, UNQUANTISED])
def test_huge_logits_give_the_best_entrys_value(count, bits):
    call = case([600] * 4, 3, count, group=1, bits=[bits])
    call.query = 1e5 * call.query[:, :, :1].expand_as(call.query)
    entries = call.seqs[0].head(0)
    best = (entries.keys @ call.query[0, 0, 0].double() + entries.log_weights).argmax()
    torch.testing.assert_close(call.compiled()[0, :, 0], entries.values[best].float().expand(count, -1))


@pytest.mark.parametrize("count", [1, 70])
def test_threads_change_no_bit(count, two_threads):
    call = case([5, 3000, 700, 64], 30, count, extras=EXTRAS)
    shared = call.compiled()
    torch.set_num_threads(1)
    assert torch.equal(shared, call.compiled())


def test_remembered_addresses_follow_the_segment_and_do_not_keep_it_alive():
    call = case([40] * 4, 3, 1)
    assert_matches(call)
    for packed in call.layer.segment.packed_tensors:
        moved = packed.keys.clone()
        packed.keys.zero_()
        packed.keys.set_(moved)  # as sending it to another process does
    del packed
    assert_matches(call)

    segment = weakref.ref(call.layer.segment)
    call.layer.segment = None
    assert segment() is None
    layer = id(call.layer)
    del call
    assert layer not in cpu._DESCRIBED


def test_a_segment_is_described_once_while_the_buffer_grows(monkeypatch):
    call = case([40] * 4, 3, 1)
    assert_matches(call)
    monkeypatch.delattr(cpu, "runs_of")
    capacities = set()
    for _ in range(20):
        call.buffer = UncompressedBuffer(*call.layer.append(*torch.randn(2, 2, HEADS, 1, 16)))
        capacities.add(call.layer.keys.shape[2])
        assert_matches(call)
    assert len(capacities) > 2

    call.layer.values = call.layer.values[..., :8].contiguous()
    assert cpu.attend(call.query, call.layer, call.buffer, SCALING, call.softmax) is None


def sums_inputs(lengths, count, dtype=torch.float32, head_dims=(7, 5)):
    with torch.random.fork_rng():
        torch.manual_seed(count)
        seq = random_seq(lengths, head_dims, [UNQUANTISED], dtype)
        entries = KVEntries(seq.keys.to(dtype), seq.values.to(dtype), seq.log_weights, seq.positions)
        return (
            torch.randn(HEADS, count, head_dims[0]),
            entries,
            6 * torch.randn(HEADS, count),
            torch.randint(120, (count,)),
        )


@given(
    lengths=st.lists(st.integers(0, 300), min_size=2, max_size=2),
    count=st.integers(1, 200),
    dtype=st.sampled_from([*DTYPES, torch.float64]),
    head_dims=st.sampled_from([(7, 5), (16, 40)]),
    cap=st.sampled_from([None, 3.0]),
    windowed=st.booleans(),
)
def test_the_attention_sums_by_query_and_by_entry(lengths, count, dtype, head_dims, cap, windowed):
    queries, entries, other_log_mass, oldest = sums_inputs(lengths, count, dtype, head_dims)
    outputs, log_mass, sums = cpu.sum_attention(
        queries, entries, Softmax(cap), other_log_mass, oldest if windowed else None
    )

    logits = queries.double() @ entries.keys.double().mT
    masses = ((cap * torch.tanh(logits / cap) if cap else logits) + entries.log_weights[:, None]).exp()
    if windowed:
        masses *= entries.positions[:, None] >= oldest[:, None]
    mass = masses.sum(2, keepdim=True)
    weights = masses / (mass + other_log_mass.exp()[..., None])
    share = weights.sum(2, keepdim=True)
    expected = (
        masses @ entries.values.double() / mass.clamp(min=1e-300),
        mass[..., 0].log().clamp(min=-1e30),
        torch.stack([weights.amax(1), weights.sum(1), weights.square().sum(1), (share * weights).sum(1)], 1),
    )
    torch.testing.assert_close((outputs, log_mass, sums), expected, atol=2e-5, rtol=1e-4, check_dtype=False)


def test_values_with_no_channels_give_the_same_sums():
    queries, entries, other_log_mass, _ = sums_inputs([3, 90], 10)
    _, *expected = cpu.sum_attention(queries, entries, Softmax(), other_log_mass, None)
    _, *found = cpu.sum_attention(
        queries, replace(entries, values=entries.values[..., :0]), Softmax(), other_log_mass, None
    )
    torch.testing.assert_close(found, expected, atol=0, rtol=0)


def test_the_attention_sums_never_read_trailing_empty_slots():
    queries, entries, other_log_mass, _ = sums_inputs([3, 90], 10)
    entries.values[entries.positions == EMPTY] = torch.nan
    assert all(
        result.isfinite().all() for result in cpu.sum_attention(queries, entries, Softmax(), other_log_mass, None)
    )


def test_threads_change_no_bit_of_the_attention_sums(two_threads):
    queries, entries, other_log_mass, oldest = sums_inputs([3000, 70], 210)
    shared = cpu.sum_attention(queries, entries, Softmax(), other_log_mass, oldest)
    torch.set_num_threads(1)
    torch.testing.assert_close(
        shared, cpu.sum_attention(queries, entries, Softmax(), other_log_mass, oldest), atol=0, rtol=0
    )
