"""The rehearsal itself: feed some of the text again, and learn which pairs each head retrieves."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.host.interface import Rotations
from kvcompress.compression.rehearsal.matching import Reference
from kvcompress.compression.rehearsal.queries.carrying import with_carried_peaks
from kvcompress.compression.rehearsal.queries.peaks import Features, fit_peaks, retrieval_need
from kvcompress.compression.rehearsal.queries.replay import replay
from kvcompress.compression.rehearsal.queries.spans import (
    PASS,
    SPAN,
    Spans,
    cut,
    random_spans,
    rehearsal_gap,
    whole_text,
)
from kvcompress.compression.sequence import CachedSequence
from kvcompress.compression.stack import Stack
from kvcompress.coresets import Rehearsal
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import PeakPredictor
from kvcompress.storage.tensors import join_heads

_CUE = 4  # tokens of a span that pass before the model knows what it is quoting
# Every second, and at most this many, rehearsed tokens join the reference queries.
_STRIDE = 2
_REFERENCE_TOKENS = 1024
_TIGHT_REHEARSAL = 4  # times as many tokens: with few pairs to spare, predicted peaks are too rough a guide
_LONG_PROMPT = 4096  # tokens to come, from which on a chunk rehearses twice as many, since it does so for all


class Retrieval:
    """What a rehearsal learns serves until the text has doubled."""

    def __init__(self, seq: CachedSequence, method: Rehearsal, rng: np.random.Generator, is_tight: bool) -> None:
        self.seq = seq
        self.method = method
        self.gap = 0  # positions that were skipped before the rehearsed tokens
        self.references: dict[int, list[Reference]] = defaultdict(list)
        self.observed: dict[int, Tensor] = {}  # by layer: each pair's peak attention in the rehearsal
        self.rehearsed = np.zeros(seq.tokens + 2, bool)  # by position; the last two stand for EMPTY and MERGED
        self.fitted: dict[int, Tensor] = {}
        self.scales: dict[int, Tensor] = {}  # by layer: from an attention output's size to its share of the stream
        need = retrieval_need(seq.history.surprisal_in(seq.index))
        self.need = torch.cat([need, need.new_zeros(2)])  # by position; MERGED and EMPTY are never retrieved
        known = seq.predictor
        if known is not None:
            self.scales = dict(enumerate(known.scales))
        if known is not None and len(known.scales) <= max(seq.layers):
            known = None
        # A later chunk stands close to the prompt's end, and from there many heads retrieve that could not from afar.
        # So the first chunk's predictor is kept, and what a later rehearsal finds holds for its own pairs alone.
        self.learns = known is None or method.tokens is None or not seq.follows_chunks
        if method.tokens is None:
            self._rehearse(whole_text(seq))
            return
        tokens = self._tokens_to_feed(method.tokens, is_tight)
        ends_chunks = seq.follows_chunks and not seq.to_come
        if known is None or ends_chunks or self._is_stale(known.tokens, tokens):
            self._rehearse(random_spans(seq, tokens, rng))

    def _tokens_to_feed(self, usual: int, is_tight: bool) -> int:
        if is_tight:
            return _TIGHT_REHEARSAL * usual
        return 2 * usual if self.learns and self.seq.to_come >= _LONG_PROMPT else usual

    def _is_stale(self, learned_at: int, tokens_to_feed: int) -> bool:
        seq = self.seq
        unevicted = seq.tokens - seq.config.recent - seq.compressed_at
        has_enough_to_rehearse = unevicted >= min(tokens_to_feed, SPAN)
        return not seq.appends and seq.tokens >= 2 * learned_at and has_enough_to_rehearse

    def _rehearse(self, spans: Spans) -> None:
        seq = self.seq
        positions = np.concatenate([spans.opening, *spans.quoted])
        if not len(positions) or (self.learns and not spans.quoted):
            return
        stride = max(_STRIDE, -(-len(positions) // _REFERENCE_TOKENS))
        longest = min(PASS, seq.room // SPAN * SPAN or seq.longest_replay)
        # Near the model's limit, tokens are fed too early to see the last pairs. A refit to them would hide those.
        sees_all_entries = min(longest, len(positions)) <= seq.room

        def observe(layer: int, stats: AttentionStats) -> None:
            self.observed[layer] = (
                stats.peak.maximum(self.observed[layer]) if layer in self.observed else stats.peak.clone()
            )
            if sees_all_entries and not self.method.subset:
                self.references[layer].append(Reference.of(stats, stride))

        self.gap = rehearsal_gap(seq, min(longest, len(positions)))
        for part in cut(positions, longest):
            self.scales = replay(seq, seq.ids[torch.from_numpy(part)], observe, self.gap)
        for span in spans.quoted:
            self.rehearsed[span[min(_CUE, len(span) // 4) :]] = True

    def passes(self, layer: int) -> int:
        """How often the rehearsal attended to a layer. That is more often where other layers read its pairs."""
        return len(self.references[layer])

    def reference(self, stack: Stack) -> list[Reference]:
        """The rehearsed queries, and what the stack's heads gave them: one part for each pass."""
        by_pass = zip(*(self.references.pop(layer, []) for layer in stack.layers), strict=True)
        return [Reference.join_heads(parts) for parts in by_pass]

    def scale(self, stack: Stack) -> Tensor | None:
        """`[H, 1]`, or 0 where it is unknown."""
        if stack.has_calibrated_metric:
            return torch.ones(len(stack.layers) * stack.store.heads, 1, device=stack.store.keys.device)
        if not self.scales.keys() >= set(stack.layers):
            return None
        by_layer = torch.stack([self.scales[layer] for layer in stack.layers]).to(stack.store.keys.device)
        return by_layer[:, None].expand(-1, stack.store.heads).reshape(-1, 1)

    def peaks(self, stack: Stack, entries: KVEntries, rotations: Rotations) -> Tensor:
        """`[H, n]`: the most attention that each pair would get if the model came to quote it."""
        seq = self.seq
        features = Features(replace(entries, codes=None), partial(rotations.move, stack.layers[0]))
        known = self._known_predictor(stack)
        observed = None
        if stack.layers[0] in self.observed:
            observed = join_heads([self.observed.pop(layer) for layer in stack.layers])

        if observed is not None and self.rehearsed.any():
            return self._learn(stack, features, observed, known).maximum(observed)
        if known is None:
            return torch.zeros_like(entries.log_weights)
        (peaks,) = features.predict(known)
        if not self.learns and not seq.appends:
            peaks = with_carried_peaks(stack, entries, peaks)
        return peaks if observed is None else peaks.maximum(observed)

    def _learn(self, stack: Stack, features: Features, observed: Tensor, known: Tensor | None) -> Tensor:
        """Peaks `[H, n]` by a new predictor, which is fitted to the pairs that were rehearsed."""
        seq = self.seq
        entries = features.entries
        count = int(self.rehearsed.sum())
        rehearsed = torch.from_numpy(self.rehearsed).to(observed.device)[entries.positions].float()
        marks, slots = rehearsed.topk(min(count, len(entries)))
        predictor = fit_peaks(features.of(entries.take(slots)), observed.gather(1, slots), marks)
        if known is not None:  # two rehearsals know more than one, unless this one missed a sliding layer's window
            predictor = predictor.lerp(known, 0.5).where(marks.any(1, keepdim=True), known)

        # The more of the text was rehearsed, the more an observed peak is trusted over a predicted one.
        if self.learns or known is None:
            self.fitted |= {layer: predictor[heads] for layer, heads in stack.heads_by_layer().items()}
            (peaks,) = features.predict(predictor)
            return peaks.lerp(observed, rehearsed * (count / seq.tokens))
        from_nearby, from_afar = features.predict(predictor, known)
        from_nearby = from_nearby.lerp(observed, rehearsed * (count / seq.new_tokens))
        return from_nearby.where(entries.positions >= seq.compressed_at, with_carried_peaks(stack, entries, from_afar))

    def _known_predictor(self, stack: Stack) -> Tensor | None:
        """`[H, F + 1]`, from an earlier rehearsal."""
        known = self.seq.predictor
        if known is None or len(known.predictors) <= max(stack.layers):
            return None
        table = known.predictors[:, : stack.store.heads, : sum(stack.store.head_dims) + 1]
        return join_heads([table[layer] for layer in stack.layers]).to(stack.store.keys.device)

    def predictor(self) -> PeakPredictor | None:
        """What to remember for the next compression, once `peaks` has seen every layer."""
        if not self.fitted:
            return self.seq.predictor
        some = next(iter(self.fitted.values()))
        heads = max(len(fitted) for fitted in self.fitted.values())
        width = max(fitted.shape[1] for fitted in self.fitted.values())
        table = some.new_zeros(max(self.seq.layers) + 1, heads, width)
        scales = some.new_zeros(len(table))
        for layer, fitted in self.fitted.items():
            table[layer, : len(fitted), : fitted.shape[1]] = fitted
            if layer in self.scales:
                scales[layer] = self.scales[layer]
        return PeakPredictor(self.seq.tokens, table, scales)
