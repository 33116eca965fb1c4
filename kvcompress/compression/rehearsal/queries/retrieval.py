"""The queries that retrieve from the text: replay some of it, and learn which entries each head retrieves."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from kvcompress import tuning
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.host.interface import RopeShifter
from kvcompress.compression.phase import Phase
from kvcompress.compression.rehearsal.queries.peaks import Features, fit_peaks, retrieval_need
from kvcompress.compression.rehearsal.queries.replay import Spans, cut, random_spans, replay, replay_offset, whole_text
from kvcompress.compression.rehearsal.refitting import Reference
from kvcompress.compression.sequence import CachedSequence
from kvcompress.compression.stack import Stack
from kvcompress.coresets import Rehearsal
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import PeakPredictor
from kvcompress.storage.tensors import join_heads, upload


class Retrieval:
    """What a replay shows of each head."""

    def __init__(self, seq: CachedSequence, method: Rehearsal) -> None:
        self.seq = seq
        self.method = method
        self.offset = 0  # positions that were skipped before the replayed tokens
        self.references: dict[int, list[Reference]] = defaultdict(list)
        self.observed: dict[int, Tensor] = {}  # by layer: each entry's peak attention in the replay
        self.replayed = np.zeros(seq.tokens + 2, bool)  # by position; the last two stand for EMPTY and MERGED
        self.fitted: dict[int, Tensor] = {}  # by layer: the new predictor
        self.scales: dict[int, Tensor] = {}  # by layer: one over the size of the residual stream
        need = retrieval_need(seq.history.surprisal_in(seq.index))
        self.need = torch.cat([need, need.new_zeros(2)])  # by position; MERGED and EMPTY are never retrieved
        if seq.predictor is not None:
            self.scales = dict(enumerate(seq.predictor.scales))
        self.has_predictor = len(self.scales) > max(seq.layers)  # a new config may compress layers that it has not seen
        self.updates_predictor = not self.has_predictor or method.tokens is None or not seq.phase.keeps_first_predictor

    def replay_passes(self, rng: np.random.Generator, is_tight: bool) -> Iterator[None]:
        """Replay, unless an earlier predictor of peaks still serves. It yields after each forward pass."""
        if self.method.tokens is None:
            yield from self._replay(whole_text(self.seq))
            return
        tokens = self._tokens_to_replay(self.method.tokens, is_tight)
        if tokens or not self.has_predictor:
            yield from self._replay(random_spans(self.seq, tokens, rng))

    def _tokens_to_replay(self, usual: int, is_tight: bool) -> int:
        seq = self.seq
        tokens = tuning.TIGHT_REPLAY_FACTOR * usual if is_tight else usual
        if self.has_predictor and seq.phase is Phase.LATER_CHUNK:
            return 0
        if self.has_predictor and seq.phase is Phase.GROWTH:
            return min(tokens, seq.new_tokens) // 2 if seq.new_tokens >= tuning.MIN_INTERVAL else 0
        serves_long_prompt = self.updates_predictor and seq.to_come >= tuning.LONG_PROMPT_TOKENS
        return max(tokens, tuning.LONG_PROMPT_REPLAY_FACTOR * usual * serves_long_prompt)

    def _replay(self, spans: Spans) -> Iterator[None]:
        seq = self.seq
        positions = np.concatenate([spans.opening, *spans.quoted])
        if not len(positions) or (self.updates_predictor and not spans.quoted):
            return
        stride = max(tuning.REFERENCE_STRIDE, -(-len(positions) // tuning.MAX_REFERENCE_TOKENS))
        whole_spans = seq.positions_left // tuning.SPAN_TOKENS * tuning.SPAN_TOKENS
        longest = min(tuning.REPLAY_PASS_TOKENS, whole_spans or seq.max_replay_tokens)
        # Near the model's position limit, tokens are replayed too early to see the last entries. They still score the
        # others, but a refit to their queries would work against the entries that they missed.
        sees_all_entries = min(longest, len(positions)) <= seq.positions_left

        def observe(layer: int, stats: AttentionStats) -> None:
            earlier = self.observed.get(layer)
            self.observed[layer] = stats.peak.clone() if earlier is None else stats.peak.maximum(earlier)
            if sees_all_entries and not self.method.subset:
                self.references[layer].append(Reference.of(stats, stride))

        self.offset = replay_offset(seq, min(longest, len(positions)))
        for part in cut(positions, longest):
            self.scales = replay(seq, seq.ids[torch.from_numpy(part)], observe, self.offset)
            yield
        for span in spans.quoted:
            self.replayed[span[min(tuning.CUE_TOKENS, len(span) // tuning.CUE_ONE_IN) :]] = True

    def passes(self, layer: int) -> int:
        """Count how often the replay attended to a layer. That is more often if other layers share its KV cache."""
        return len(self.references[layer])

    def reference(self, stack: Stack, entries: KVEntries) -> list[Reference]:
        """Hand over the replayed queries and what the stack's heads gave them, with one part for each pass."""
        by_pass = zip(*(self.references.pop(layer, []) for layer in stack.layers), strict=True)
        joined = map(Reference.join_heads, by_pass)
        return [replace(each, attention=_for_slots_of(entries, each.attention)) for each in joined]

    def scale(self, stack: Stack) -> Tensor | None:
        """Return the factor `[H, 1]` that puts each head's effects on the common scale, or 0 where it is unknown."""
        if stack.has_calibrated_metric:
            return torch.ones(len(stack.layers) * stack.first_layer.heads, 1, device=stack.device)
        if not self.scales.keys() >= set(stack.layers):
            return None
        by_layer = torch.stack([self.scales[layer] for layer in stack.layers]).to(stack.device)
        return by_layer[:, None].expand(-1, stack.first_layer.heads).reshape(-1, 1)

    def peaks(self, stack: Stack, entries: KVEntries, rope: RopeShifter) -> Tensor:
        """Return each entry's peak attention `[H, n]`: the predicted one, but never less than the one that was seen."""
        features = Features(replace(entries, codes=None), stack, rope)
        known = self._known_predictor(stack)
        observed = None
        if stack.layers[0] in self.observed:
            observed = _for_slots_of(entries, join_heads([self.observed.pop(layer) for layer in stack.layers]))

        if observed is not None and self.replayed.any():
            return self._learn(stack, features, observed, known).maximum(observed)
        if known is None:
            return torch.zeros_like(entries.log_weights)
        (peaks,) = features.predict(known)
        return peaks if observed is None else peaks.maximum(observed)

    def _learn(self, stack: Stack, features: Features, observed: Tensor, known: Tensor | None) -> Tensor:
        """Fit a new predictor to the replayed entries, and return the peaks `[H, n]` that it gives."""
        seq = self.seq
        entries = features.entries
        count = int(self.replayed.sum())
        replayed = upload(self.replayed, observed.device)[entries.positions].float()
        marks, slots = replayed.topk(min(count, len(entries)))
        predictor = fit_peaks(features.of(entries.take(slots)), observed.gather(1, slots), marks)
        if known is not None:  # the earlier one stays as it is if this replay missed a sliding layer's window
            predictor = predictor.lerp(known, tuning.EARLIER_PREDICTOR_WEIGHT).where(marks.any(1, keepdim=True), known)

        # The more of the text was replayed, the more an observed peak is trusted over a predicted one.
        if self.updates_predictor or known is None:
            self.fitted |= {layer: predictor[heads] for layer, heads in stack.heads_by_layer().items()}
            (peaks,) = features.predict(predictor)
            return peaks.lerp(observed, replayed * (count / seq.tokens))
        by_new, by_first = features.predict(predictor, known)
        by_new = by_new.lerp(observed, replayed * (count / seq.new_tokens))
        # At a prompt's end, the new predictor serves only the last chunk's entries.
        return by_new.where(entries.positions >= seq.compressed_at, by_first)

    def _known_predictor(self, stack: Stack) -> Tensor | None:
        """Return the stack's predictor `[H, F + 1]` from an earlier replay, if there is one."""
        known = self.seq.predictor
        if known is None or len(known.predictors) <= max(stack.layers):
            return None
        table = known.predictors[:, : stack.first_layer.heads, : sum(stack.first_layer.head_dims) + 1]
        return join_heads([table[layer] for layer in stack.layers]).to(stack.device)

    def predictor(self) -> PeakPredictor | None:
        """Return the predictor for the next compression. Call it after `peaks` has seen every layer."""
        if not self.fitted:
            return self.seq.predictor
        some = next(iter(self.fitted.values()))
        heads = max(len(fitted) for fitted in self.fitted.values())
        features = max(fitted.shape[1] for fitted in self.fitted.values())
        table = some.new_zeros(max(self.seq.layers) + 1, heads, features)
        scales = some.new_zeros(len(table))
        for layer, fitted in self.fitted.items():
            table[layer, : len(fitted), : fitted.shape[1]] = fitted
            if layer in self.scales:
                scales[layer] = self.scales[layer]
        return PeakPredictor(self.seq.tokens, table, scales)


def _for_slots_of(entries: KVEntries, replayed: Tensor) -> Tensor:
    """Pad or trim figures `[H, n]` from the replay. It stacks other layers, so it may end in other empty slots."""
    return pad(replayed, (0, len(entries) - replayed.shape[1]))
