"""One prefill of a text, and the KV caches that can be made from it. On a CPU, the cost is the tokens fed."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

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
from kvcompress.compression.host.interface import Attend, ReplayedTokens
from kvcompress.compression.sequence import CachedSequence
from kvcompress.experiments.harness.gauges import clock
from kvcompress.experiments.harness.shared_prefill import into_segments
from kvcompress.storage.entries import KVEntries


class Replay(NamedTuple):
    layers: list[ReplayedTokens]  # What each layer saw.
    scales: dict[int, Tensor]
    seconds: float  # The model's part of the time, which a repeat is spared.


@dataclass
class Replays:
    by_tokens: dict[tuple[tuple[int, ...], int], Replay] = field(default_factory=dict)  # By ids and first position.
    spared_seconds: float = 0.0


class PrefilledText:
    def __init__(self, model: PreTrainedModel, ids: Tensor) -> None:
        self.model = model
        self.ids = ids  # [1, n]
        # Under this config a pass records all that any compression needs, and sliding layers are compressible too.
        self._cache = _OnDemandCache(model, CompressionConfig(memory="1/16"))
        start = clock(model.device)
        with stage(f"Prefilling {ids.shape[1]} tokens", total=len(self._cache.layers)) as progress:

            def count_layer(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
                progress.update()
                return call.stock()

            with intercept_attention(count_layer):
                prefill(model, self._cache, ids)
        self.seconds = clock(model.device) - start

    def clock(self) -> float:
        """The time in seconds, as it would be if compressions shared no replay."""
        return clock(self.model.device) + cast(_OnDemandState, self._cache.state).replays.spared_seconds

    def recording(self) -> CompressedCache:
        """The full cache, on which the model's own attention runs. Its log gets the queries of the next pass."""
        cache = copy.deepcopy(self._cache)
        cache.state.queries.forget([0])
        return cache

    def full(self, change: Callable[[int, KVEntries], KVEntries] | None = None) -> CompressedCache:
        """Every entry, in segments that the sequences of a batch share. `change` is as in `into_segments`."""
        return into_segments(self.compressed(CompressionConfig(keep=1)), change)

    def compressed(self, config: CompressionConfig) -> CompressedCache:
        """The cache that a prefill in one pass under `config` would leave."""
        cache = copy.deepcopy(self._cache)
        cache.config = config
        cache.compress()
        return cache


class _OnDemandState(CacheState):
    """It compresses only when it is told to. Its copies share their replays, because all hold the same entries."""

    def __init__(self, model: PreTrainedModel, config: CompressionConfig) -> None:
        super().__init__(model, config)
        self.replays = Replays()

    def compress_if_due(self, undoable: bool = True) -> None:
        pass

    def sequences(self) -> list[CachedSequence]:
        host = _MemoisingHost(self.model, self.layers, self.history, replays=self.replays)
        return [replace(seq, host=host) for seq in super().sequences()]


class _OnDemandCache(CompressedCache):
    state_class = _OnDemandState


class _MemoisingHost(TransformersHost):
    """Runs the model only the first time that some tokens are replayed."""

    def __init__(self, *arguments: Any, replays: Replays) -> None:
        super().__init__(*arguments)
        self.replays = replays

    def replay(self, seq: int, ids: Tensor, position: int, attend: Attend) -> dict[int, Tensor]:
        key = (tuple(ids.tolist()), position)
        if known := self.replays.by_tokens.get(key):
            for fed in known.layers:
                attend(fed)
            self.replays.spared_seconds += known.seconds
            return known.scales
        device = self.history.ids.device
        layers = []
        attending = []

        def remember(fed: ReplayedTokens) -> Tensor:
            layers.append(fed)
            before = clock(device)
            output = attend(fed)
            attending.append(clock(device) - before)
            return output

        start = clock(device)
        with quick_products(ids.to(device)):
            scales = super().replay(seq, ids, position, remember)
        self.replays.by_tokens[key] = Replay(layers, scales, clock(device) - start - sum(attending))
        return scales
