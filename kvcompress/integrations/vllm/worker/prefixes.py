"""A text's compressed segments as they lie in vLLM's blocks: a chain of parts, which requests share with no copy."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Self

import torch
from torch import Tensor

from kvcompress.attention.layout import HeadRuns
from kvcompress.integrations.vllm.worker.checkpoints import Checkpoint
from kvcompress.integrations.vllm.worker.pool import Placed
from kvcompress.storage import parts
from kvcompress.storage.history import History
from kvcompress.storage.parts import SegmentPart
from kvcompress.storage.segment import PackedTensor, Segment


@dataclass(frozen=True)
class Part:
    """What one job adds to the prefix before it, or a whole prefix."""

    history: History  # its ids and its surprisal are those of the added tokens alone
    layers: list[SegmentPart]
    checkpoint: dict[str, Tensor]

    @classmethod
    def of(
        cls, history: History, layers: Sequence[SegmentPart], checkpoint: Checkpoint, parent: "Prefix | None"
    ) -> Self:
        after = 0 if parent is None else parent.length
        own = replace(history, ids=history.ids[:, after:], surprisal=history.surprisal[:, after:])
        return cls(own, list(layers), dict(checkpoint))


@dataclass(frozen=True, eq=False)
class Prefix:
    """The first tokens of a text, all compressed. Its methods that return tensors copy them out of the blocks."""

    placed: Placed[Part]
    parent: "Prefix | None" = None

    @cached_property
    def chain(self) -> list[Placed[Part]]:
        """Its parts, oldest first."""
        return [self.placed] if self.parent is None else [*self.parent.chain, self.placed]

    @cached_property
    def length(self) -> int:
        return sum(placed.outline.history.seen for placed in self.chain)

    @property
    def checkpoint(self) -> Checkpoint:
        return _CheckpointInBlocks(self.placed)

    def history(self) -> History:
        last = self.placed.read(self.placed.outline.history)
        earlier = [each.read([each.outline.history.ids, each.outline.history.surprisal]) for each in self.chain[:-1]]
        ids, surprisal = (torch.cat(pieces, 1) for pieces in zip(*earlier, [last.ids, last.surprisal], strict=True))
        return replace(last, ids=ids, surprisal=surprisal)

    def history_outline(self) -> History:
        """Return the history with meta tensors, which is enough to tell the next compression's phase."""
        last = self.placed.outline.history
        return replace(last, ids=last.ids.new_empty(1, self.length), surprisal=last.surprisal.new_empty(1, self.length))

    def segment(self, layer: int) -> Segment:
        return self.added(layer, after=None).segment

    def added(self, layer: int, after: "Prefix | None") -> SegmentPart:
        """Return what a layer adds to an earlier prefix of its chain, as one part."""
        own = [placed.read(placed.outline.layers[layer]) for placed in self.chain[len(after.chain) if after else 0 :]]
        extends = tuple(bits for bits in own[0].extends if all(bits in part.extends for part in own))
        held: set[int] = set()
        for place, part in enumerate(own):  # among themselves, they can extend only what one of them has added
            own[place] = replace(part, extends=tuple(held.intersection(part.extends)))
            held = {*own[place].extends, *(packed.bits for packed in part.segment.packed_tensors)}
        return SegmentPart(parts.join(own), extends)

    def outline(self, layer: int) -> Segment:
        """Return a layer's segment with meta tensors, which is enough to count its entries and its bytes."""
        by_bits: dict[int, list[PackedTensor]] = {}
        for part in (placed.outline.layers[layer] for placed in self.chain):
            by_bits = {bits: by_bits[bits] for bits in part.extends}
            for packed in part.segment.packed_tensors:
                by_bits.setdefault(packed.bits, []).append(packed)
        joined = tuple(_joined_outline(by_bits[bits]) for bits in sorted(by_bits))
        return replace(self.placed.outline.layers[layer].segment, packed_tensors=joined)

    @cached_property
    def runs(self) -> list[list[HeadRuns]]:
        """Where the entries lie, by layer and head."""
        return [self._runs(layer, part) for layer, part in enumerate(self.placed.outline.layers)]

    def _runs(self, layer: int, part: SegmentPart) -> list[HeadRuns]:
        segment = part.segment
        earlier = [HeadRuns([], [])] * segment.heads if self.parent is None else self.parent.runs[layer]
        by_tensor = [self.placed.runs(packed) for packed in segment.packed_tensors]
        bases = [x for basis in (segment.key_basis, segment.value_basis) if basis for x in (basis.mean, basis.scale)]
        by_basis = [self.placed.row_addresses(tensor) for tensor in bases]
        heads = []
        for head, (old_runs, old_bases) in enumerate(earlier):
            runs = [run for run in old_runs if run.bits in part.extends]
            runs += [run for by_head in by_tensor for run in by_head[head]]
            own_bases = [by_head[head] for by_head in by_basis]  # a part with no quantised entry may have none
            heads.append(HeadRuns(sorted(runs, key=attrgetter("bits")), own_bases or old_bases))
        return heads


class _CheckpointInBlocks(Mapping[str, Tensor]):
    """It copies one tensor at a time, because many requests may begin in a step, and a checkpoint can be large."""

    def __init__(self, placed: Placed[Part]) -> None:
        self._placed = placed
        self._outline = placed.outline.checkpoint

    def __getitem__(self, name: str) -> Tensor:
        return self._placed.read(self._outline[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._outline)

    def __len__(self) -> int:
        return len(self._outline)


def _joined_outline(run: list[PackedTensor]) -> PackedTensor:
    if len(run) == 1:
        return run[0]
    lengths = tuple(map(sum, zip(*(packed.lengths for packed in run), strict=True)))
    return PackedTensor.of(run[0].bits, [x.new_empty(sum(lengths), *x.shape[1:]) for x in run[-1].columns], lengths)
