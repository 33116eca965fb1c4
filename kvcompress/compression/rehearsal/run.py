"""The rehearsal method in a model: rehearse, predict, rank every pair, share the budget, then shrink each head."""

from collections import defaultdict
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.rehearsal.surprisal import retrieval_need
from kvcompress.compression.replay import queries_of, replay
from kvcompress.compression.row import Row
from kvcompress.coresets.matching import Reference
from kvcompress.coresets.rehearsal import Ranking, Rehearsal, fit_peaks, predict_peaks, share_slots, value_impact
from kvcompress.hf.rotary import Rotary
from kvcompress.hf.weights import attention_modules, measuring_scales, value_metrics
from kvcompress.storage.history import UNKNOWN, PeakPredictor
from kvcompress.storage.pairs import MERGED, Pairs

Head = tuple[int, int]
HORIZON = 256  # reference queries are placed among this many coming positions
_SPAN, _PASS, _OPENING = 128, 512, 64  # in tokens
_CUE = 4  # tokens of a span that pass before the model knows what it is quoting
_STRIDE, _REFERENCE_TOKENS = 2, 1024  # every second, and at most this many, rehearsed tokens join the reference queries


def rehearse_row(row: Row) -> dict[Head, Pairs]:
    """The chosen heads' coresets. What a rehearsal learns serves until the text doubles."""
    method = cast(Rehearsal, row.method)
    method = method if row.config.weighted else replace(method, subset=True)
    run = RehearsalRun(row, method)
    if row.predictor is None or row.tokens >= 2 * row.predictor.tokens or method.tokens is None:
        run.rehearse()
    rankings = run.rank()

    protected = sum(len(run.pairs[head]) - len(ranking.order) for head, ranking in rankings.items())
    ours = [ranking.worth.cpu() for ranking in rankings.values()], row.size * len(rankings) - protected
    everyone, rank = row.from_all_ranks(ours)
    slots = share_slots([worth for worths, _ in everyone for worth in worths], sum(total for _, total in everyone))
    first = sum(len(worths) for worths, _ in everyone[:rank])
    return {head: run.shrink(head, rankings[head], count) for head, count in zip(rankings, slots[first:], strict=False)}


def move_ahead(
    rotary: Rotary, queries: dict[int, Tensor], positions: Tensor, start: int, horizon: int, rng: np.random.Generator
) -> dict[int, Tensor]:
    """Queries from `positions`, each as if asked at a random one of the `horizon` positions from `start`."""
    by = start + torch.from_numpy(rng.integers(horizon, size=len(positions))) - positions
    return {layer: rotary.move(layer, vectors, by) for layer, vectors in queries.items()}


class RehearsalRun:
    def __init__(self, row: Row, method: Rehearsal) -> None:
        self.row, self.method, self.rng = row, method, row.rng()
        self.horizon = max(1, min(HORIZON, row.room))
        self.rotary = Rotary(row.model, row.next_position + min(HORIZON, row.room))
        self.pairs = {(layer, head): row.pairs(layer, head) for layer, heads in row.chosen.items() for head in heads}
        self.references: dict[Head, list[Reference]] = defaultdict(list)
        self.observed: dict[Head, Tensor] = {}  # each pair's peak attention in the rehearsal
        self.predictors: dict[Head, Tensor] = {}
        self.scales = {} if row.predictor is None else dict(enumerate(row.predictor.scales.tolist()))
        self.trust = 0.0  # in an observed peak over a predicted one
        self.rehearsed = torch.zeros(row.tokens + 1, dtype=torch.bool)  # by position; the last stands for MERGED

    def rehearse(self) -> None:
        spans = self._spans()
        if not spans:
            return
        passes = torch.cat(spans).split(min(_PASS, self.row.longest_replay))
        stride = max(_STRIDE, -(-sum(map(len, passes)) // _REFERENCE_TOKENS))

        def observe(layer: int, head: int, stats: AttentionStats) -> None:
            if (layer, head) in self.pairs:
                self.observed[layer, head] = stats.peak.maximum(self.observed.get((layer, head), stats.peak))
                if not self.method.subset:
                    self.references[layer, head].append(Reference.of(stats, stride))

        with measuring_scales(self.row.body) as scales:
            for positions in passes:
                replay(self.row, self.row.ids[positions.to(self.row.ids.device)], observe)
        for span in spans:
            self.rehearsed[span[min(_CUE, len(span) // 4) :]] = True
        self.scales, self.trust = scales, int(self.rehearsed.sum()) / self.row.tokens

    def _spans(self) -> list[Tensor]:
        """The token positions to feed again: random spans of what no head has evicted yet, or else everything."""
        row, wanted = self.row, self.method.tokens
        longest = min(_PASS, row.longest_replay)
        positions = torch.arange(min(row.tokens, row.tokens + row.room - min(longest, wanted or longest)))
        positions = positions[row.ids.cpu()[positions] != UNKNOWN]
        if wanted is not None:
            # The opening of a text draws attention unlike the rest, and would mislead the predictor.
            start = max(row.compressed_at, min(_OPENING, row.tokens // 8))
            positions = positions[(positions >= start) & (positions < row.tokens - row.config.recent)]
        if wanted is None or wanted >= len(positions):
            return [span for span in positions.split(longest) if len(span)]
        spans = []
        lengths = [len(span) for span in torch.arange(wanted).split(min(_SPAN, longest)) if len(span)]
        for part, length in zip(positions.tensor_split(max(1, len(lengths))), lengths, strict=False):
            first = self.rng.integers(max(1, len(part) - length + 1))
            spans.append(part[first : first + length])
        return spans

    def rank(self) -> dict[Head, Ranking]:
        row, rankings = self.row, {}
        positions, queries = queries_of(row)
        queries = move_ahead(self.rotary, queries, positions, row.tokens, self.horizon, self.rng)
        need = torch.cat(
            [retrieval_need(row.surprisal), row.surprisal.new_zeros(1)]
        )  # a merged pair is never retrieved
        projections = {layer: projection for layer, (_, projection) in attention_modules(row.model).items()}
        for layer, heads in row.chosen.items():
            if not heads:
                continue
            metrics = value_metrics(
                projections.get(layer), len(row.heads[layer]), self.pairs[layer, heads[0]].values.shape[1]
            )
            for head in heads:
                pairs = self.pairs[layer, head]
                stats = AttentionStats.of(queries[layer][head], pairs, row.softmax[layer].of_head(head))
                self.references[layer, head].append(Reference.of(stats))
                impact = value_impact(pairs, stats, None if metrics is None else metrics[head].to(pairs.keys.device))
                if not self.scales.get(layer) or metrics is None:  # with no common scale, every head counts alike
                    impact /= impact.mean().clamp(min=1e-12)
                else:
                    impact *= self.scales[layer]
                peaks = self._peaks(layer, head) * need.to(impact.device)[pairs.positions]
                rankings[layer, head] = self.method.rank(stats, peaks, impact, row.protected(pairs))
        if self.trust:
            row.predictor = PeakPredictor.of(row.tokens, self.predictors, self.scales, row.heads)
        return rankings

    def _peaks(self, layer: int, head: int) -> Tensor:
        """The most attention that each pair would get if the model came to quote it."""
        pairs, observed = self.pairs[layer, head], self.observed.get((layer, head))
        rehearsed = self.rehearsed.to(pairs.keys.device)[pairs.positions]
        if observed is not None and rehearsed.any():
            self.predictors[layer, head] = fit_peaks(self._features(layer, pairs[rehearsed]), observed[rehearsed])
        elif self.row.predictor is not None:
            self.predictors[layer, head] = self.row.predictor.predictors[layer, head].to(rehearsed.device)
        else:
            self.predictors[layer, head] = pairs.log_weights.new_zeros(pairs.keys.shape[1] + pairs.values.shape[1] + 1)
        predictor = self.predictors[layer, head]
        peaks = torch.cat([predict_peaks(self._features(layer, block), predictor) for block in pairs.blocks()])
        return peaks if observed is None else peaks.lerp(observed, rehearsed * self.trust)

    def _features(self, layer: int, pairs: Pairs) -> Tensor:
        return torch.cat([self.rotary.move(layer, pairs.keys.float(), -pairs.positions), pairs.values.float()], 1)

    def shrink(self, head: Head, ranking: Ranking, slots: int) -> Pairs:
        row, pairs, reference = self.row, self.pairs.pop(head), Reference.join(self.references.pop(head))
        recent = pairs.positions >= max(0, row.tokens - row.config.recent)
        softmax, rng = row.softmax[head[0]], row.rng(*head)
        coreset, merged = self.method.shrink(pairs, ranking, slots, recent, reference, softmax, rng)
        if merged:
            coreset.positions[-merged:] = MERGED
        largest = torch.finfo(pairs.values.dtype).max
        return replace(
            coreset,
            keys=coreset.keys.to(pairs.keys.dtype),
            values=coreset.values.clamp(-largest, largest).to(pairs.values.dtype),
        )
