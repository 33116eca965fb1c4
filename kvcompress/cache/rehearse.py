"""The rehearsal method in a model: rehearse, predict, rank every pair, share the budget, then shrink each head."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from kvcompress.cache.history import UNKNOWN, Lesson
from kvcompress.cache.readout import attention_modules, measuring_scales, value_metrics
from kvcompress.cache.replay import queries_of, replay
from kvcompress.cache.rotary import Rotary
from kvcompress.cache.row import Row
from kvcompress.cache.surprisal import retrieval_need
from kvcompress.coresets.matching import Reference
from kvcompress.coresets.pairs import MERGED, Attention, Pairs
from kvcompress.coresets.rehearsal import Ranking, Rehearsal, fit_peaks, predict_peaks, share_slots, value_impact

Head = tuple[int, int]
HORIZON = 256  # reference queries are placed among this many coming positions
_SPAN, _SPANS_A_PASS = 128, 4
_REFERENCE_TOKENS = 1024  # at most this many rehearsed tokens join the reference queries


def rehearse_row(row: Row, method: Rehearsal) -> dict[Head, Pairs]:
    """The chosen heads' coresets. What a rehearsal learns goes to `row.lesson`, and serves until the text doubles."""
    method = method if row.config.weighted else replace(method, subset=True)
    study = _Study(row, method)
    if row.lesson is None or row.tokens >= 2 * row.lesson.tokens or method.tokens is None:
        study.rehearse()
    rankings = study.rank()

    protected = sum(len(study.pairs[head]) - len(ranking.order) for head, ranking in rankings.items())
    ours = [ranking.worth.cpu() for ranking in rankings.values()], row.size * len(rankings) - protected
    everyone, rank = row.from_all_ranks(ours)
    slots = share_slots([worth for worths, _ in everyone for worth in worths], sum(total for _, total in everyone))
    first = sum(len(worths) for worths, _ in everyone[:rank])
    return {
        head: study.shrink(head, rankings[head], count) for head, count in zip(rankings, slots[first:], strict=False)
    }


def move_ahead(
    rotary: Rotary, queries: dict[int, Tensor], positions: Tensor, start: int, horizon: int, rng: np.random.Generator
) -> dict[int, Tensor]:
    """Queries from `positions`, each as if asked at a random one of the `horizon` positions from `start`."""
    by = start + torch.from_numpy(rng.integers(horizon, size=len(positions))) - positions
    return {layer: rotary.move(layer, vectors, by) for layer, vectors in queries.items()}


class _Study:
    def __init__(self, row: Row, method: Rehearsal) -> None:
        self.row, self.method, self.rng = row, method, row.rng()
        self.horizon = max(1, min(HORIZON, row.room))
        self.rotary = Rotary(row.model, row.next_position + min(HORIZON, row.room))
        self.pairs = {(layer, head): row.pairs(layer, head) for layer, heads in row.chosen.items() for head in heads}
        self.references: dict[Head, list[Reference]] = defaultdict(list)
        self.observed: dict[Head, Tensor] = {}  # each pair's peak attention in the rehearsal
        self.trust = 0.0  # in an observed peak over a predicted one
        self.rehearsed = torch.zeros(row.tokens + 1, dtype=torch.bool)  # by position; the last stands for MERGED

    def rehearse(self) -> None:
        passes = self._plan()
        if not passes:
            return
        stride = -(-sum(map(len, passes)) // _REFERENCE_TOKENS)

        def observe(layer: int, head: int, heard: Attention) -> None:
            if (layer, head) in self.pairs:
                peaks = heard.weights.amax((0, 1))
                self.observed[layer, head] = torch.maximum(peaks, self.observed.get((layer, head), peaks))
                if not self.method.subset:
                    self.references[layer, head].append(Reference.of(heard, stride))

        with measuring_scales(self.row.body) as scales:
            for positions in passes:
                replay(self.row, self.row.ids[positions.to(self.row.ids.device)], observe)
                self.rehearsed[positions] = True
        self.trust = int(self.rehearsed.sum()) / self.row.tokens

        predictors = {}
        for (layer, head), peaks in self.observed.items():
            features, known = self._features(layer, head), self._was_rehearsed(layer, head)
            predictors[layer, head] = (
                fit_peaks(features, known, peaks) if known.any() else features.new_zeros(features.shape[1] + 1)
            )
        self.row.lesson = Lesson.of(self.row.tokens, predictors, scales, self.row.heads)

    def _plan(self) -> list[Tensor]:
        """The token positions to feed in each pass: random spans of the tokens that no head has evicted yet."""
        row, wanted = self.row, self.method.tokens
        start = 0 if wanted is None else row.packed_tokens
        end = min(
            row.tokens - row.config.recent * (wanted is not None),
            row.tokens + row.room - min(_SPAN, row.longest_replay),
        )
        positions = torch.arange(start, max(start, end))
        positions = positions[row.ids.cpu()[positions] != UNKNOWN]
        if wanted is not None and wanted < len(positions):
            count = -(-wanted // _SPAN)  # one span from each of this many equal parts
            lengths = np.diff(np.arange(count + 1) * wanted // max(count, 1))
            parts = zip(positions.tensor_split(count), lengths, strict=True) if count else ()
            spans = [part[(first := self.rng.integers(max(1, len(part) - n + 1))) : first + n] for part, n in parts]
            positions = torch.cat([positions[:0], *spans])
        return list(positions.split(min(_SPAN * _SPANS_A_PASS, row.longest_replay))) if len(positions) else []

    def _features(self, layer: int, head: int) -> Tensor:
        pairs = self.pairs[layer, head]
        return torch.cat([self.rotary.move(layer, pairs.keys.float(), -pairs.positions), pairs.values.float()], 1)

    def _was_rehearsed(self, layer: int, head: int) -> Tensor:
        positions = self.pairs[layer, head].positions
        return self.rehearsed.to(positions.device)[positions]

    def rank(self) -> dict[Head, Ranking]:
        row, rankings, lesson = self.row, {}, self.row.lesson
        positions, queries = queries_of(row)
        queries = move_ahead(self.rotary, queries, positions, row.tokens, self.horizon, self.rng)
        need = torch.cat([retrieval_need(row.ratings), row.ratings.new_zeros(1)])  # a merged pair is never retrieved
        projections = {layer: projection for layer, (_, projection) in attention_modules(row.model).items()}
        for layer, heads in row.chosen.items():
            if not heads:
                continue
            metrics = value_metrics(
                projections.get(layer), len(row.heads[layer]), self.pairs[layer, heads[0]].values.shape[1]
            )
            for head in heads:
                pairs = self.pairs[layer, head]
                heard = row.softmax[layer].of_head(head).attend(queries[layer][head], pairs)
                self.references[layer, head].append(Reference.of(heard))
                impact = value_impact(pairs, heard, None if metrics is None else metrics[head].to(pairs.keys.device))
                if lesson is None or metrics is None:  # with no common scale, every head counts alike
                    impact /= impact.mean().clamp(min=1e-12)
                else:
                    impact *= lesson.scales[layer].item()
                peaks = self._peaks(layer, head) * need.to(impact.device)[pairs.positions]
                rankings[layer, head] = self.method.rank(heard, peaks, impact, row.protected(pairs))
        return rankings

    def _peaks(self, layer: int, head: int) -> Tensor:
        if self.row.lesson is None:
            return torch.zeros_like(self.pairs[layer, head].log_weights)
        features = self._features(layer, head)
        peaks = predict_peaks(features, self.row.lesson.predictors[layer, head].to(features.device))
        if (layer, head) in self.observed:
            peaks = peaks.lerp(self.observed[layer, head], self._was_rehearsed(layer, head) * self.trust)
        return peaks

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
