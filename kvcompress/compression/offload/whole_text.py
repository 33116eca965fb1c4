"""A sequence as a refit sees it under offloading: every token's entries, read from the copy."""

import copy
from dataclasses import dataclass, fields
from functools import cached_property

from kvcompress.compression.phase import Phase
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore


@dataclass(eq=False)
class WholeText(CachedSequence):
    """It sees no segment in the layers that have a copy. So nothing that an earlier compression lost stays lost."""

    @classmethod
    def of(cls, seq: CachedSequence) -> "WholeText":
        whole = cls(**{field.name: getattr(seq, field.name) for field in fields(seq)})
        whole.layers = {index: _without_segment(x) if x.is_offloaded else x for index, x in seq.layers.items()}
        whole.compressed_at = 0
        if whole.phase is Phase.PROMPT_END:
            whole.phase = Phase.ONE_PASS
        return whole

    def entries(self, *layers: int) -> KVEntries:
        some = self.layers[layers[0]]
        if not some.is_offloaded:
            return super().entries(*layers)
        assert self.copy is not None
        transfers = [self.copy.fetch(layer, some.keys.device) for layer in layers]
        buffered = super().entries(*layers)
        copied = KVEntries.join_heads([transfer.entries(buffered.keys.dtype) for transfer in transfers])
        return KVEntries.join([copied, buffered])

    def uncompressed(self, layer: int) -> int:
        return self.tokens if self.layers[layer].is_offloaded else super().uncompressed(layer)

    @cached_property
    def counts(self) -> dict[int, list[int]]:
        whole = {index: [self.tokens] * layer.heads for index, layer in self.layers.items() if layer.is_offloaded}
        return super().counts | whole


def _without_segment(layer: LayerStore) -> LayerStore:
    bare = copy.copy(layer)
    bare.segment = None
    return bare
