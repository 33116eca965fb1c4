"""Which peaks the refit at a prompt's end ranks each chunk's entries by."""

import numpy as np
import pytest
import torch
from plain_host import PlainCache, PlainHost
from tiny import close, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import prefill_prompt
from kvcompress.compression.rehearsal.queries import retrieval
from kvcompress.compression.rehearsal.queries.peaks import Features
from kvcompress.compression.rehearsal.queries.replay import Spans
from kvcompress.compression.rehearsal.queries.retrieval import Retrieval

CHUNK_TOKENS = 600
IDS = torch.randint(100, (3 * CHUNK_TOKENS,), generator=torch.Generator().manual_seed(0))


@pytest.fixture
def peaks(monkeypatch):
    """The peaks of each compression, by (head, position). The plain host's layers make one stack."""
    found, original = [], Retrieval.peaks

    def noting(self, stack, entries, rope):
        result = original(self, stack, entries, rope)
        by_head = enumerate(zip(entries.positions.tolist(), result.tolist(), strict=True))
        found.append({(head, at): peak for head, both in by_head for at, peak in zip(*both, strict=True) if at >= 0})
        return result

    monkeypatch.setattr(Retrieval, "peaks", noting)
    return found


def prefill_in_chunks(ids, host=None):
    cache = PlainCache(host or PlainHost(), CompressionConfig(memory="1/4"))
    for end in range(CHUNK_TOKENS, len(ids) + CHUNK_TOKENS, CHUNK_TOKENS):
        cache.prefill(ids[end - CHUNK_TOKENS : end])
        cache.compress(to_come=max(0, len(ids) - end))
    return cache


def roots(peaks, entries):
    return torch.tensor([peaks[entry] for entry in entries]) ** 0.25


@pytest.mark.parametrize("last_chunk", [CHUNK_TOKENS, 60])
def test_what_the_last_chunk_learns_holds_for_its_own_entries_alone(peaks, monkeypatch, last_chunk):
    ids = IDS[: 2 * CHUNK_TOKENS + last_chunk]
    prefill_in_chunks(ids)
    usual, fit = peaks[-1], retrieval.fit_peaks
    peaks.clear()
    monkeypatch.setattr(retrieval, "fit_peaks", lambda *given: fit(*given) * (3 if peaks else 1))
    prefill_in_chunks(ids)
    earlier = [entry for entry in usual if entry[1] < 2 * CHUNK_TOKENS]
    own = [entry for entry in usual if entry[1] >= 2 * CHUNK_TOKENS]
    close(roots(peaks[-1], earlier), roots(usual, earlier), 1e-6)
    assert roots(peaks[-1], own).mean() > 1.2 * roots(usual, own).mean()


def test_a_sliding_layer_whose_window_was_not_replayed_keeps_the_first_chunks_predictor(monkeypatch):
    predictors, predict = [], Features.predict
    monkeypatch.setattr(Features, "predict", lambda self, *given: predictors.append(given) or predict(self, *given))
    monkeypatch.setattr(retrieval, "random_spans", from_the_first_new_tokens)
    model = tiny("mistral", sliding_window=300)
    prefill_prompt(model, CompressedCache(model, CompressionConfig(memory="1/4")), tokens(2000))
    new, known = predictors[-1]
    assert known.any()
    assert torch.equal(new, known)


def from_the_first_new_tokens(seq, count, rng):
    """Replay the last chunk's first tokens, or the first chunk's last ones."""
    start = seq.compressed_at or seq.tokens - 64
    return Spans(np.arange(0), [np.arange(start, start + 64)])
