"""Reading a batch's offloaded copies, a layer at a time, so that the device never holds them whole."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.offload import OffloadedCopy, Transfer
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import PackedTensor, Segment


class Reader:
    """While one layer is in use, the next is on its way. A copy that several sequences share is moved once.

    A sequence's copy is None if the segment still holds all its entries exactly, as for a short text in a long batch.
    """

    def __init__(self, layers: Mapping[int, LayerStore], copies: Sequence[OffloadedCopy | None]) -> None:
        self.layers = layers
        self.copies = copies
        self.unread = iter(layers)
        self.under_way: dict[int, dict[int, Transfer]] = {}

    def entries(self, index: int) -> list[KVEntries]:
        """Return each sequence's entries `[H, n]` for all its compressed tokens, in order."""
        layer = self.layers[index]
        assert layer.segment is not None
        transfers = self.under_way.pop(index, None) or self._fetch(index)
        if not self.under_way and (following := next((x for x in self.unread if x > index), None)) is not None:
            self.under_way[following] = self._fetch(following)
        arrived = {key: transfer.entries(layer.dtype) for key, transfer in transfers.items()}
        return [
            replace(layer.segment.entries(seq, layer.dtype), codes=None) if copy is None else arrived[id(copy)]
            for seq, copy in enumerate(self.copies)
        ]

    def _fetch(self, index: int) -> dict[int, Transfer]:
        distinct = {id(copy): copy for copy in self.copies if copy is not None}
        return {key: copy.fetch(index, self.layers[index].keys.device) for key, copy in distinct.items()}


def as_segment(seqs: Sequence[KVEntries], like: Segment) -> Segment:
    """Present what a `Reader` returned to attention. Unlike `Segment.pack`, this does not wait for the device."""
    stored = {id(entries): entries for entries in seqs}
    parts = []
    for entries in stored.values():
        keys, values, log_weights, positions = (column.flatten(0, 1).contiguous() for column in entries.columns)
        columns = (keys, values, keys.new_empty(len(keys), 0).half(), log_weights, positions.int())
        parts.append(PackedTensor.of(UNQUANTISED, columns, [len(entries)] * like.heads))
    segment = replace(like, masked=(0,) * like.heads * len(stored))
    segment = segment.holding([parts[0] if len(parts) == 1 else PackedTensor.join(parts)])
    sources = tuple(map(list(stored).index, map(id, seqs)))
    return segment if sources == segment.sources else segment.with_sources(sources)
