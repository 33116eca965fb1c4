"""The core under a host that is not transformers."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from plain_host import HEAD_DIM, HEADS, LAYERS, PlainCache, PlainHost, causal_attention

from kvcompress import CompressionConfig
from kvcompress.compression.compress import plan_compression
from kvcompress.coresets import Rehearsal
from kvcompress.storage.tensors import storage_bytes

IDS = torch.randint(100, (620,), generator=torch.Generator().manual_seed(0))


def compressed(config):
    cache = PlainCache(PlainHost(), config)
    cache.prefill(IDS[:600])
    cache.compress()
    return cache


def error(cache):
    """Return the error on the tokens that follow, against full attention, as a share of what attention adds."""
    expected = cache.host.run(IDS, 0, causal_attention)[-1][600:]
    return float((cache.prefill(IDS[600:]) - expected).norm() / (expected - cache.host.embedding[IDS[600:]]).norm())


def test_quantising_to_8_bits_is_nearly_exact():
    assert 0 < error(compressed(CompressionConfig(keep=1, bits=8))) < 0.02


@pytest.mark.parametrize("size", [{"keep": "1/4"}, {"memory": "1/8"}], ids=str)
def test_rehearsal_replays_on_the_host_and_beats_random_eviction(size):
    cache = compressed(CompressionConfig(**size))
    assert cache.host.replayed == 256
    assert error(cache) < 0.6 * error(compressed(CompressionConfig("uniform", **size)))


def test_the_budget_is_filled_and_kept():
    cache = compressed(CompressionConfig(memory="1/8"))
    budget = 600 * LAYERS * HEADS * 2 * HEAD_DIM * 2 / 8
    assert 0.95 * budget < storage_bytes(cache.layers, cache.history) <= budget


def test_two_compressions_in_turns_of_one_step_give_what_each_gives_at_once(monkeypatch):
    monkeypatch.setattr("kvcompress.storage.devices._CPU_STACK", 1)
    configs = [CompressionConfig(Rehearsal(tokens=None), memory=memory) for memory in ("1/4", "1/8")]

    def steps(cache):
        stacks, cache.history = yield from plan_compression([cache.sequence()], [0])
        for segments in stacks:
            ((index, segment),) = segments.items()
            cache.layers[index].replace_all(segment, cache.history.seen)
            yield

    host = PlainHost()
    caches = [PlainCache(host, config) for config in configs]
    for cache in caches:
        cache.prefill(IDS[:600])
    replayed = [host.replayed for _ in zip(*map(steps, caches), strict=True)]
    assert replayed == [2 * 512] + [2 * 600] * (1 + 2 * LAYERS)  # two passes, and two steps for each layer
    for cache, config in zip(caches, configs, strict=True):
        assert torch.equal(cache.prefill(IDS[600:]), compressed(config).prefill(IDS[600:]))


def test_transformers_is_never_imported():
    program = (
        "import sys, test_host; test_host.test_the_budget_is_filled_and_kept(); sys.exit('transformers' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parent, check=True)


class RecordingHost(PlainHost):
    def __init__(self, limit=2**20):
        super().__init__()
        self.limit, self.passes = limit, []

    def positions_left(self, position):
        return self.limit - position

    def replay(self, seq, ids, position, attend):
        self.passes.append((position, ids.tolist()))
        return super().replay(seq, ids, position, attend)


def test_a_replay_begins_with_the_opening():
    cache = PlainCache(RecordingHost(), CompressionConfig(memory="1/4"))
    cache.prefill(IDS[:600])
    cache.compress()
    ((position, replayed),) = cache.host.passes
    assert (position, len(replayed), replayed[:64]) == (600, 256, IDS[:64].tolist())


@pytest.mark.parametrize(("limit", "position"), [(2**20, 1500 + 180), (1900, 1900 - 256)])
def test_a_first_chunk_is_replayed_at_a_position_offset_but_within_the_limit(limit, position):
    cache = PlainCache(RecordingHost(limit), CompressionConfig(memory="1/4"))
    cache.prefill(IDS.repeat(3)[:1500])
    cache.compress(to_come=400)
    assert [(start, len(replayed)) for start, replayed in cache.host.passes] == [(position, 256)]


@pytest.mark.parametrize(("last_chunk", "num_replayed"), [(600, 256), (20, 64)])
def test_the_end_of_a_prompt_keeps_what_its_first_chunk_learned(last_chunk, num_replayed):
    cache = PlainCache(RecordingHost(), CompressionConfig(memory="1/4", when="always"))
    cache.prefill(IDS[:600])
    cache.compress(to_come=600 + last_chunk)
    (learned,) = cache.history.predictors
    for count, to_come in (600, last_chunk), (last_chunk, 0):
        cache.prefill(IDS.flip(0)[:count])
        cache.compress(to_come)
    assert (1200 + last_chunk, num_replayed, IDS[:64].tolist()) in [(at, len(x), x[:64]) for at, x in cache.host.passes]
    assert torch.equal(cache.history.predictors[0].predictors, learned.predictors)
