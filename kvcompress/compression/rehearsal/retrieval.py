"""The rehearsal itself: feed some of the text again, and learn which pairs each head retrieves."""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.replay import replay
from kvcompress.compression.row import Row
from kvcompress.coresets import Rehearsal
from kvcompress.coresets.matching import Reference
from kvcompress.coresets.peaks import fit_peaks, predict_peaks
from kvcompress.hf.rotary import Rotary
from kvcompress.hf.weights import measuring_scales
from kvcompress.storage.history import UNKNOWN, PeakPredictor
from kvcompress.storage.pairs import Pairs

_SPAN, _PASS, _OPENING = 128, 512, 64  # in tokens
_CUE = 4  # tokens of a span that pass before the model knows what it is quoting
_STRIDE, _REFERENCE_TOKENS = 2, 1024  # every second, and at most this many, rehearsed tokens join the reference queries


class Retrieval:
    """What a rehearsal learns serves until the text has doubled."""

    def __init__(self, row: Row, method: Rehearsal, rng: np.random.Generator) -> None:
        self.row = row
        self.method = method
        self.references: dict[int, list[Reference]] = defaultdict(list)
        self.observed: dict[int, Tensor] = {}  # by layer: each pair's peak attention in the rehearsal
        self.rehearsed = np.zeros(row.tokens + 2, bool)  # by position; the last two stand for EMPTY and MERGED
        self.fitted: dict[int, Tensor] = {}
        self.scales: dict[int, Tensor] = {}  # by layer: from an attention output's size to its share of the stream
        known = row.predictor
        if known is not None:
            self.scales = dict(enumerate(known.scales))
        if (
            known is None
            or row.tokens >= 2 * known.tokens
            or method.tokens is None
            or len(known.scales) <= max(row.layers)
        ):
            self._rehearse(self._spans(rng))

    def _spans(self, rng: np.random.Generator) -> list[np.ndarray]:
        """The token positions to feed again: random spans of what no head has evicted yet, or else everything."""
        row = self.row
        wanted = self.method.tokens
        longest = min(_PASS, row.longest_replay)
        positions = np.arange(min(row.tokens, row.tokens + row.room - min(longest, wanted or longest)))
        positions = positions[row.ids.numpy()[positions] != UNKNOWN]
        if wanted is not None:
            # The opening of a text draws attention unlike the rest, and would mislead the predictor.
            start = max(row.compressed_at, min(_OPENING, row.tokens // 8))
            positions = positions[(positions >= start) & (positions < row.tokens - row.config.recent)]
        if wanted is None or wanted >= len(positions):
            return _cut(positions, longest)
        lengths = [len(span) for span in _cut(np.arange(wanted), min(_SPAN, longest))]
        spans = []
        for part, length in zip(np.array_split(positions, max(1, len(lengths))), lengths, strict=False):
            first = rng.integers(max(1, len(part) - length + 1))
            spans.append(part[first : first + length])
        return spans

    def _rehearse(self, spans: list[np.ndarray]) -> None:
        if not spans:
            return
        row = self.row
        positions = np.concatenate(spans)
        stride = max(_STRIDE, -(-len(positions) // _REFERENCE_TOKENS))

        def observe(layer: int, stats: AttentionStats) -> None:
            self.observed[layer] = stats.peak.maximum(self.observed[layer]) if layer in self.observed else stats.peak
            if not self.method.subset:
                self.references[layer].append(Reference.of(stats, stride))

        with measuring_scales(row.body) as self.scales:
            for part in _cut(positions, min(_PASS, row.longest_replay)):
                replay(row, row.ids[torch.from_numpy(part)], observe)
        for span in spans:
            self.rehearsed[span[min(_CUE, len(span) // 4) :]] = True

    def peaks(self, layer: int, pairs: Pairs, rotary: Rotary) -> Tensor:
        """`[H, n]`: the most attention that each pair would get if the model came to quote it."""
        pairs = Pairs(pairs.keys, pairs.values, pairs.log_weights, pairs.positions)
        observed = self.observed.pop(layer, None)
        known = self.row.predictor
        features = pairs.keys.shape[2] + pairs.values.shape[2]
        if observed is not None:
            rehearsed = torch.from_numpy(self.rehearsed).to(observed.device)[pairs.positions]
            marks, slots = rehearsed.float().topk(min(int(self.rehearsed.sum()), len(pairs)))
            predictor = fit_peaks(_features(layer, pairs.take(slots), rotary), observed.gather(1, slots), marks)
            self.fitted[layer] = predictor
        elif known is not None and layer < len(known.predictors):
            predictor = known.predictors[layer, : len(pairs.keys), : features + 1].to(pairs.keys.device)
        else:
            return torch.zeros_like(pairs.log_weights)
        peaks = torch.cat([predict_peaks(_features(layer, block, rotary), predictor) for block in pairs.blocks()], 1)
        if observed is None:
            return peaks
        trust = float(self.rehearsed.sum()) / self.row.tokens  # in an observed peak over a predicted one
        return peaks.lerp(observed, rehearsed.float() * trust)

    def predictor(self) -> PeakPredictor | None:
        """What to remember for the next compression, once `peaks` has seen every layer."""
        if not self.fitted:
            return self.row.predictor
        some = next(iter(self.fitted.values()))
        heads = max(len(fitted) for fitted in self.fitted.values())
        width = max(fitted.shape[1] for fitted in self.fitted.values())
        table = some.new_zeros(max(self.row.layers) + 1, heads, width)
        scales = some.new_zeros(len(table))
        for layer, fitted in self.fitted.items():
            table[layer, : len(fitted), : fitted.shape[1]] = fitted
            if layer in self.scales:
                scales[layer] = self.scales[layer]
        return PeakPredictor(self.row.tokens, table, scales)


def _cut(positions: np.ndarray, length: int) -> list[np.ndarray]:
    return [positions[first : first + length] for first in range(0, len(positions), length)]


def _features(layer: int, pairs: Pairs, rotary: Rotary) -> Tensor:
    """The key without its rotation, beside the value."""
    return torch.cat([rotary.move(layer, pairs.keys.float(), -pairs.positions), pairs.values.float()], 2)
