"""What a compression asks of an accelerator, counted on the fake one."""

from dataclasses import replace

import count_launches
import fake_device
import pytest
import torch
from fake_device import DEVICE
from plain_host import HEAD_DIM, HEADS, PlainCache, PlainHost
from tiny import close, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig, select
from kvcompress.attention.softmax import Softmax
from kvcompress.cache.generation.prefill import prefill_prompt
from kvcompress.cache.state import CacheState
from kvcompress.compression.appending import NewEntries, allowance
from kvcompress.compression.budget import Budget
from kvcompress.compression.compress import compress_sequences
from kvcompress.compression.queries import QueryLog
from kvcompress.compression.rehearsal.quantising import Metrics, Quantiser, fit_bases
from kvcompress.compression.scratch import AttentionShape, scratch_bytes
from kvcompress.compression.stack import stack_layers
from kvcompress.coresets import Rehearsal
from kvcompress.storage.devices import WorkSizes, work_sizes
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.quantiser import BITS, UNQUANTISED
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import storage_bytes, upload

each_size = pytest.mark.parametrize("size", [{"keep": "1/4"}, {"memory": "1/16"}], ids=str)


def half_model(layers=1, heads=1, group=4):
    shape = {"num_hidden_layers": layers, "num_key_value_heads": heads, "num_attention_heads": group * heads}
    return tiny(dtype=torch.bfloat16, head_dim=128, max_position_embeddings=2**17, **shape)


def cost(size, layers, heads):
    model = half_model(layers, heads, group=1)
    with fake_device.running(float64=False) as usage:
        cache = CompressedCache(fake_device.move(model), CompressionConfig(**size))
        ids = tokens(512).to(DEVICE)
        usage.reset()
        feed(model, cache, ids)
        assert cache.layers[0].segment is not None
        return usage.operations, usage.waits


@each_size
def test_further_heads_and_layers_cost_little(size):
    operations, waits = cost(size, 1, 1)
    with_heads, with_layers = cost(size, 1, 4), cost(size, 3, 1)
    assert with_heads[0] <= operations + 3 * 10 and with_heads[1] == waits
    assert with_layers[0] <= operations + 2 * 600 and with_layers[1] <= waits + 2 * 1


@each_size
@pytest.mark.parametrize("family", ["llama", "gemma2"])
def test_padding_and_a_second_compression_under_a_default_device(size, family):
    model, ids, mask = tiny(family), tokens(601, 2), torch.ones(2, 601, dtype=torch.long)
    mask[1, :3] = 0

    def answers(device):
        cache = CompressedCache(model, CompressionConfig(**size, recent=4))
        for start, end in ((0, 300), (300, 600), (600, 601)):
            logits = feed(model, cache, ids[:, start:end].to(device), attention_mask=mask[:, :end].to(device))
        return logits.cpu(), cache.kept()

    expected, kept = answers("cpu")
    with fake_device.running(float64=False):
        fake_device.move(model)
        with torch.device(DEVICE):
            logits, kept_there = answers(DEVICE)
    assert (kept - kept_there).abs().max() <= 2
    close(logits, expected, 0.02 * expected.abs().max().item() if "memory" in size else 2e-3)


def test_another_default_dtype_changes_nothing():
    model, ids = tiny(dtype=torch.bfloat16), tokens(601)

    def answer():
        cache = CompressedCache(model, CompressionConfig(memory="1/4", when="always"))
        return [feed(model, cache, part) for part in ids.split(300, 1)][-1]

    expected = answer()
    torch.set_default_dtype(torch.bfloat16)
    try:
        assert torch.equal(answer(), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("method", ["rehearsal", "heavy_hitter", "halving"])
def test_select_needs_no_float64(method):
    keys, values, queries = torch.randn(3, 100, 8, generator=torch.Generator().manual_seed(0))
    expected = select(keys, values, 20, method, queries=queries)
    with fake_device.running(float64=False):
        found = select(keys.to(DEVICE), values.to(DEVICE), 20, method, queries=queries.to(DEVICE))
        close(found.values.cpu(), expected.values, 1e-3)


@pytest.mark.parametrize(
    ("size", "dtype", "stack_numbers", "length", "chunks"),
    [
        ({"memory": "1/16"}, torch.bfloat16, 2**22, 4096, 2),
        ({"memory": "1/3"}, torch.bfloat16, 2**22, 4096, 1),
        ({"memory": "1/32"}, torch.float16, 2**25, 600, 2),
        ({"keep": 0.7, "bits": 4}, torch.float32, 1, 3072, 1),
        ({"memory": "1/3"}, torch.bfloat16, 1, 6144, 2),
    ],
    ids=str,
)
def test_each_compression_stays_within_its_scratch_memory(size, dtype, stack_numbers, length, chunks, monkeypatch):
    """A prompt's chunks append, its end refits, and then a turn is added. Attention itself is only counted."""
    sizes = WorkSizes(length // chunks, stack_numbers, 1024 if stack_numbers == 1 else 2**16, stays_in_bfloat16=True)
    monkeypatch.setattr("kvcompress.storage.devices.gpu_work_sizes", lambda memory: sizes)
    monkeypatch.setattr("kvcompress.attention.attend", count_launches.attend)
    monkeypatch.setattr("kvcompress.attention.stats.sum_attention", count_launches.sum_attention)
    monkeypatch.setattr("kvcompress.compression.scratch._MOST_WEIGHTS", 0)
    peaks, compress = [], CacheState.compress

    def measured(state, due, undoable):
        usage.reset()
        compress(state, due)  # the old segments then stay until the new are ready
        peaks.append(usage.peak_bytes - storage_bytes([layer.segment for layer in state.layers]))

    monkeypatch.setattr(CacheState, "compress", measured)
    model, config = half_model(layers=2, heads=2, group=1).to(dtype), CompressionConfig(**size, interval=256)
    with fake_device.running() as usage:
        cache = prefill_prompt(model, CompressedCache(fake_device.move(model), config), tokens(length).to(DEVICE))
        feed(model, cache, tokens(256).to(DEVICE))
    bound = scratch_bytes(config, AttentionShape(2, 2, 1, 128, dtype), length + 256, sizes)
    assert len(peaks) >= 2 and bound / 4 < max(peaks) <= bound


def test_only_an_upload_from_pinned_memory_does_not_wait():
    numbers = torch.arange(3)
    with fake_device.running() as usage:
        assert upload(numbers, torch.device(DEVICE)).tolist() == [0, 1, 2] and usage.uploads == 0
        numbers.to(DEVICE, non_blocking=True), numbers.pin_memory().to(DEVICE), torch.tensor([1], device=DEVICE)
        assert usage.uploads == 3


@pytest.mark.parametrize(("attention", "passes"), [("sdpa", [2048, 352]), ("eager", [1024, 1024, 352])])
def test_a_gpus_chunks_are_longer_and_its_cache_opens_on_a_cpu(attention, passes, tmp_path, monkeypatch):
    monkeypatch.setattr("kvcompress.cache.fingerprint._computed_buffers", lambda *_: ())  # it rounds only real tensors
    model, on_cpu = (tiny(num_hidden_layers=1, attn_implementation=attention) for _ in range(2))
    ids, fed = tokens(2403), []
    model.model.norm.register_forward_hook(lambda _, args, __: fed.append(args[0].shape[1]))
    with fake_device.running(memory=12 * 2**30):
        cache = prefill_prompt(model, CompressedCache(fake_device.move(model)), ids[:, :2400].to(DEVICE))
        assert fed == passes
        cache.save(tmp_path / "cache")
        expected = feed(model, cache, ids[:, 2400:].to(DEVICE)).cpu()
    close(feed(on_cpu, CompressedCache.load(tmp_path / "cache", on_cpu), ids[:, 2400:]), expected, 5e-3)


def test_a_short_last_chunk_does_not_starve_the_long_one_before_it():
    """Of 8192 + 8192 + 8 tokens, the first two chunks should get about the same."""
    cache = PlainCache(PlainHost(), CompressionConfig(memory="1/8"))
    for layer in cache.layers.values():
        layer.append(*torch.zeros(2, 1, HEADS, 8192, HEAD_DIM))
    cache.history, cache.log = cache.history.extended(tokens(8192), None, None), QueryLog()
    seq = replace(cache.sequence(to_come=8200), chunk_tokens=8192)
    budget = Budget(seq)
    assert 0.5 < allowance(budget, NewEntries.of(seq)) / budget.bytes_for_entries < 0.6


def test_a_host_may_ask_for_smaller_stacks():
    cache = PlainCache(PlainHost(), CompressionConfig(memory="1/4"))
    cache.prefill(tokens(300)[0] % 100)
    sizes = work_sizes(torch.device("cpu"))
    assert len(stack_layers(cache.sequence())) == 1
    for smaller in sizes._replace(stack_heads=HEADS), sizes._replace(stack_numbers=1):
        assert len(stack_layers(NewEntries.of(replace(cache.sequence(), sizes=smaller)))) == len(cache.layers)


def test_a_gpu_that_stays_in_bfloat16_quantises_as_well_as_a_cpu():
    generator = torch.Generator().manual_seed(0)
    keys, values, queries = torch.randn(3, 2, 1500, 128, generator=generator) * torch.linspace(0.2, 3, 128) + 4
    bits = torch.tensor([[2, 3, 4, 8] * 375, [4] * 100 + [UNQUANTISED] * 1400], dtype=torch.uint8)

    def errors(device, counts):
        entries = KVEntries.plain(keys.bfloat16().to(device), values.bfloat16().to(device))
        metrics = Metrics.of(queries.to(device), None, reweight=False)
        quantised = Quantiser.of(metrics, *fit_bases(entries, metrics)).quantise(entries, bits.to(device), counts)
        found = Segment.pack([quantised], torch.bfloat16, 1500).entries(0, torch.float32)
        found = found.take(found.positions.argsort(1))
        assert torch.equal(found.codes.bits.cpu(), bits)
        squares = (torch.cat([found.keys, found.values], 2).cpu() - torch.cat([keys, values], 2)).square().sum(2)
        return torch.stack([squares[bits == width].mean().sqrt() for width in BITS])

    expected = errors("cpu", None)
    with fake_device.running():
        ratios = errors(DEVICE, [1500, 100]) / expected
    assert (ratios < torch.tensor([1.01, 1.01, 1.01, 1.2])).all()


def temporaries(size, layers, heads, length, queries, plan_alone=False):
    """The most bytes that a first compression needs beyond the full cache, with heads like Llama-3.1-8B's.

    With `plan_alone`, what it holds once every layer is ranked, and before any is shrunk.
    """
    model = half_model(layers, heads)
    keys = torch.randn(1, heads, length, 128, generator=torch.Generator().manual_seed(0)).bfloat16()
    with fake_device.running() as usage:
        state = CompressedCache(fake_device.move(model), CompressionConfig(Rehearsal(tokens=2 * queries), **size)).state
        for layer in state.layers:  # a real prefill would take too long
            layer.update(keys.to(DEVICE), keys.flip(2).to(DEVICE))
        state.history = state.history.extended(tokens(length).to(DEVICE), None, None)
        state.queries.extend(
            torch.arange(length - queries, length)[None],
            {
                index: (0.1 * keys[0, :, : 4 * queries].float()).view(1, heads, 4, -1, 128).to(DEVICE)
                for index in range(layers)
            },
            dict.fromkeys(range(layers), Softmax()),
        )
        usage.reset()
        if plan_alone:
            plan = compress_sequences(state.sequences(), [0])
            return plan and usage.held_bytes
        state.compress([0], undoable=False)
        return usage.peak_bytes


@each_size
def test_temporaries_stay_under_a_tenth_of_an_8b_models_cache(size, monkeypatch):
    """Blocks and reference queries take a fixed size. What grows with the length is measured with those made small."""
    heads, layers, length = 8, 32, 2**17
    monkeypatch.setattr("kvcompress.storage.devices._MOST_STACK", 1)  # at 128k tokens, each layer goes alone
    blocks = temporaries(size, 1, 1, 4096, 128)
    references = (128 + 128) * 4 * (128 + 128 + 2) * 4  # for each layer: tokens, query heads, numbers, bytes

    monkeypatch.setattr("kvcompress.storage.devices._GPU_BLOCK", 256)
    monkeypatch.setattr("kvcompress.attention.portable.sums._BLOCK", 2**15)

    def per_token(*shape, **options):
        short, long = (temporaries(size, *shape, count, 16, **options) for count in (1024, 2048))
        return (long - short) / 1024

    at_work = per_token(1, heads)
    waiting = heads * (per_token(3, 1, plan_alone=True) - per_token(1, 1, plan_alone=True)) / 2  # a ranked layer
    assert waiting > 0
    a_token = at_work + (layers - 1) * waiting
    share = (heads * (blocks + layers * references) + length * a_token) / (layers * heads * length * 2 * 128 * 2)
    assert share <= 0.1
