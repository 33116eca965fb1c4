"""The compiled kernels as the rest of the library reaches them. tests/kernels tests them on their own."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import oracle, snapshot
from tiny import close, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.attention import cpu, portable, stats
from kvcompress.attention.softmax import Softmax
from kvcompress.experiments.decoding import open_loop
from kvcompress.storage.entries import KVEntries


@pytest.mark.parametrize("sum_attention", [cpu.sum_attention, portable.sum_attention], ids=["compiled", "portable"])
@given(st.integers(1, 300), st.integers(1, 70), st.booleans(), st.booleans())
def test_the_stats_of_a_sequences_attention(sum_attention, length, count, special, has_other_keys):
    generator = torch.Generator().manual_seed(length)

    def normal(*shape):
        return 2 * torch.randn(2, *shape, generator=generator)  # for two heads

    entries = KVEntries(normal(length, 7), normal(length, 5), normal(length), torch.arange(length).expand(2, -1))
    entries.log_weights[:, 1::7] = -torch.inf
    queries = normal(3, count, 7) / 2
    other_log_mass = 3 * normal(3, count)
    softmax = Softmax(3.0, normal(3)) if special else Softmax()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpu, "sum_attention", sum_attention)
        patch.setattr(portable.sums, "_BLOCK", 2000)
        found = stats.AttentionStats.of(queries, entries, softmax, other_log_mass if has_other_keys else None)

    logits = queries.double() @ entries.keys.double().mT[:, None]
    masses = ((3 * torch.tanh(logits / 3) if special else logits) + entries.log_weights[:, None, None]).exp()
    total = masses.sum(3) + has_other_keys * other_log_mass.exp() + (softmax.sinks.exp()[..., None] if special else 0)
    weights = masses / total[..., None]
    share = masses.sum(3) / total
    expected = {
        "outputs": masses @ entries.values.double()[:, None] / masses.sum(3, keepdim=True),
        "log_mass": masses.sum(3).log(),
        "share": share,
        "peak": weights.amax((1, 2)),
        "mean": weights.mean((1, 2)),
        "rms": weights.square().mean((1, 2)).sqrt(),
        "received": (share[..., None] * weights).sum((1, 2)),
    }
    found = {name: getattr(found, name).double() for name in expected}
    torch.testing.assert_close(found, expected, atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize("chunk", [1, 5])
def test_a_model_with_an_odd_head_dim_runs_on_the_kernels(chunk, monkeypatch):
    model = tiny(head_dim=10)
    ids = tokens(110)
    cache = CompressedCache(model, CompressionConfig(budget=50))
    feed(model, cache, ids[:, :100])
    expected = oracle(model, ids, snapshot(cache), subset=False)[:, 100:]
    monkeypatch.delattr("kvcompress.attention.portable.attend")
    close(open_loop(model, cache, ids[:, 100:], chunk), expected)
