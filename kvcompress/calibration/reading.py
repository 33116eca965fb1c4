"""A text that the model reads once, and the caches that can be had from that. On a CPU, tokens fed are the cost."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.hf.attention.hook import AttentionCall, intercept_attention
from kvcompress.cache.hf.host.transformers_host import TransformersHost
from kvcompress.cache.state import CacheState
from kvcompress.calibration.products import quick_products
from kvcompress.calibration.progress import stage
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.host.interface import Attend, FedTokens
from kvcompress.compression.sequence import CachedSequence

# Takes a layer's keys and values, [H, n, D], and gives what is to stand in their place.
RoundTrip = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
# By the ids that were fed and their first position: what each layer saw, and the layers' scales.
Replays = dict[tuple[tuple[int, ...], int], tuple[list[FedTokens], dict[int, Tensor]]]


class Reading:
    def __init__(self, model: PreTrainedModel, ids: Tensor) -> None:
        self.model = model
        self.ids = ids  # [1, n]
        # Under this config a pass records all that any compression needs, and sliding layers are ours too.
        self._cache = _PatientCache(model, CompressionConfig(memory="1/16"))
        with stage(f"Reading {ids.shape[1]} tokens", total=len(self._cache.layers)) as progress:

            def count_layer(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
                progress.update()
                return call.stock()

            with intercept_attention(count_layer):
                prefill(model, self._cache, ids)

    def recording(self) -> CompressedCache:
        """The full cache, on which the model's own attention runs. Its log gets the queries of the next pass."""
        cache = copy.deepcopy(self._cache)
        cache.state.queries.forget([0])
        return cache

    def full(self, round_trip: RoundTrip | None = None) -> CompressedCache:
        """Every pair, in pages: rows that are copies of each other then share them."""
        cache = self.compressed(CompressionConfig(keep=1))
        state = cache.state
        (seq,) = state.sequences()
        for index in seq.layers:
            entries = seq.entries(index)
            if round_trip is not None:
                keys, values = round_trip(entries.keys, entries.values)
                entries = replace(entries, keys=keys, values=values)
            state.store([(index, state.pack(index, [entries]))], 0)
        return cache

    def compressed(self, config: CompressionConfig) -> CompressedCache:
        """What reading the text in one pass under `config` would leave."""
        cache = copy.deepcopy(self._cache)
        cache.config = config
        cache.compress()
        return cache


class _PatientState(CacheState):
    """It compresses only when it is told to. Its copies share their rehearsals, since all hold the same pairs."""

    def __init__(self, model: PreTrainedModel, config: CompressionConfig) -> None:
        super().__init__(model, config)
        self.replays: Replays = {}

    def compress_if_due(self, undoable: bool = True) -> None:
        pass

    def sequences(self) -> list[CachedSequence]:
        host = _RememberingHost(self.model, self.layers, self.history, replays=self.replays)
        return [replace(seq, host=host) for seq in super().sequences()]


class _PatientCache(CompressedCache):
    state_class = _PatientState


class _RememberingHost(TransformersHost):
    """Runs the model only the first time that some tokens are fed again."""

    def __init__(self, *arguments: Any, replays: Replays) -> None:
        super().__init__(*arguments)
        self.replays = replays

    def replay(self, seq: int, ids: Tensor, position: int, attend: Attend) -> dict[int, Tensor]:
        key = (tuple(ids.tolist()), position)
        if key in self.replays:
            layers, scales = self.replays[key]
            for fed in layers:
                attend(fed)
            return scales
        layers = []

        def remember(fed: FedTokens) -> Tensor:
            layers.append(fed)
            return attend(fed)

        with quick_products(ids.to(self.history.ids.device)):
            scales = super().replay(seq, ids, position, remember)
        self.replays[key] = (layers, scales)
        return scales
