"""What a batch's answers attend to besides the compressed segments, from the end of one turn until the next."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from kvcompress import tuning
from kvcompress.compression.offload.choosing import Chosen
from kvcompress.compression.offload.quotes import LatestIds, Quotes
from kvcompress.compression.offload.taken_back import TakenBack
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import History
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.offload import OffloadedCopy
from kvcompress.storage.segment import Segment


@dataclass
class Answer:
    """Beams and samples of one prompt are one stored sequence, as in a `Segment`. So they share what is fetched."""

    stacks: dict[int, TakenBack]  # by layer. Alike layers have the same one
    copies: list[OffloadedCopy | None]  # by stored sequence; None if it has lost nothing
    quotes: list[Quotes]
    sources: list[int]  # by sequence of the batch: its stored sequence
    latest: LatestIds
    rows: list[int]  # by sequence of the batch: its row in `latest`

    @classmethod
    def begin(
        cls, layers: Mapping[int, LayerStore], history: History, copies: list[OffloadedCopy | None], chosen: Chosen
    ) -> Self:
        """Each sequence hides other compressed entries. So sequences that shared a segment now get one each."""
        seqs = list(range(history.batch_size))
        alike: dict[Hashable, dict[int, LayerStore]] = defaultdict(dict)
        for index, layer in layers.items():
            assert layer.segment is not None
            if list(layer.segment.sources) != seqs:
                layer.segment = Segment.join_sequences([layer.segment.of_sequence(seq) for seq in seqs])
            kind = (layer.heads, layer.head_dims, layer.dtype, layer.keys.device, layer.segment.key_basis is None)
            alike[kind][index] = layer
        stacks: dict[int, TakenBack] = {}
        for members in alike.values():
            stack = TakenBack(members)
            for seq in seqs:
                stack.put(seq, 0, KVEntries.join_heads([chosen[index][seq] for index in members]))
            stack.show()
            stacks |= dict.fromkeys(members, stack)
        texts = [history.ids_in(seq)[: own.tokens if own else 0] for seq, own in enumerate(copies)]
        return cls(stacks, copies, [Quotes(text.cpu().numpy()) for text in texts], seqs, LatestIds(history.ids), seqs)

    def segment(self, layer: int) -> Segment | None:
        return self.stacks[layer].segments[layer] if layer in self.stacks else None

    def watch(self, history: History) -> None:
        self.latest = LatestIds(history.ids)
        self.rows = list(range(history.batch_size))

    def fetch_ahead(self, sinks: int) -> None:
        """Fetch the blocks that follow each sequence's quote, as of the last `watch`. Most steps find none missing."""
        latest = self.latest.read()
        missing = [
            (source, *block)
            for source, row in zip(self.sources, self.rows, strict=True)
            for block in self.quotes[source].to_fetch(latest[row])
        ]
        for stack in set(self.stacks.values()) if missing else ():
            some = stack.first_layer
            for source, start, slot in missing:
                own = self.copies[source]
                assert own is not None
                end = min(start + tuning.QUOTE_BLOCK_TOKENS, own.tokens)
                block = KVEntries.plain(*own.span(list(stack.layers), start, end, some.keys.device, some.dtype), start)
                stack.put_quoted(source, slot, block.without(block.positions < sinks), start, tuning.LASTING_ENTRIES)
            stack.show()

    def reordered(self, layers: Mapping[int, LayerStore], seqs: Sequence[int]) -> Self:
        if [self.sources[seq] for seq in seqs] == self.sources:  # as in each step of a beam search
            return replace(self, rows=[self.rows[seq] for seq in seqs])
        return self.following(layers, seqs)

    def following(self, layers: Mapping[int, LayerStore], seqs: Sequence[int]) -> Self:
        """Return a copy for `layers` that hold these sequences. Like them, it frees what no sequence uses."""
        used = sorted({self.sources[seq] for seq in seqs})
        stacks = {stack: stack.following(layers, used) for stack in set(self.stacks.values())}
        return replace(
            self,
            stacks={index: stacks[stack] for index, stack in self.stacks.items()},
            copies=[self.copies[source] for source in used],
            quotes=[replace(self.quotes[source], fetched=dict(self.quotes[source].fetched)) for source in used],
            sources=[used.index(self.sources[seq]) for seq in seqs],
            rows=[self.rows[seq] for seq in seqs],
        )
