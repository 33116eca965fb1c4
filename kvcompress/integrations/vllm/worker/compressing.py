"""The job that moves a chunk out of vLLM's blocks and into its request's compressed segment."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from kvcompress.attention.batch.portable import read_buffer
from kvcompress.compression.budget import Budget
from kvcompress.compression.compress import check_range, plan_compression
from kvcompress.compression.phase import Phase
from kvcompress.compression.sequence import CachedSequence
from kvcompress.integrations.vllm.messages import Compress
from kvcompress.integrations.vllm.worker.chunk import Chunk
from kvcompress.integrations.vllm.worker.pool import BlockPool, stream_bytes
from kvcompress.integrations.vllm.worker.prefixes import Part, Prefix
from kvcompress.storage import parts
from kvcompress.storage.devices import WorkSizes
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import History
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.parts import SegmentPart
from kvcompress.storage.segment import Segment

MOST_PARTS = 16  # in a chain. Each one gives every head more runs, and is copied out apart for a compression


class _Result(NamedTuple):
    history: History
    layers: list[SegmentPart]
    parent: Prefix | None = None  # the prefix that these follow, unless they are whole


@dataclass(eq=False)
class Compression:
    """The request's blocks and its old prefix stay as they are until the last step, which may overwrite that prefix."""

    host: Any  # a `LockstepHost`
    pool: BlockPool
    sizes: WorkSizes
    message: Compress
    before: Prefix | None
    chunk: Chunk

    def run(self) -> Generator[None, None, Prefix]:
        """Return the new prefix. It yields wherever the engine may take a step."""
        request, tokens = self.message.request, self.chunk.boundary.tokens
        checkpoint = self.host.checkpoint(request, tokens)
        with self.host.serving(request, checkpoint, tokens):
            seq = self._sequence()
            history, layers, parent = (yield from self._compress(seq)) if Budget(seq).is_exceeded() else self._keep(seq)
        if not self.chunk.to_come:
            history = replace(history, carryover=None)
        return Prefix(self.pool.put(Part.of(history, layers, checkpoint, parent), self.message.blocks), parent)

    @property
    def _may_append(self) -> bool:
        return self.message.may_append and self.before is not None and len(self.before.chain) < MOST_PARTS

    def _sequence(self) -> CachedSequence:
        """Copy the chunk out of its blocks. The old segments stay in theirs, and only their outlines stand here."""
        host, before, chunk = self.host, self.before, self.chunk
        earlier = History.empty() if before is None else before.history()
        history, log = chunk.take_records(host, earlier, self.message.ids)
        layers = {}
        by_layer = zip(host.indices, host.blocks, host.block_ids(self.message.request), strict=True)
        for place, (index, blocks, block_ids) in enumerate(by_layer):
            layer = layers[index] = LayerStore()
            if before is not None:
                layer.segment, layer.num_compressed = before.outline(place), before.length
            keys, values = read_buffer(blocks, block_ids, layer.num_compressed, chunk.boundary.tokens)
            layer.clear_buffer(keys, values)
            layer.keys, layer.values, layer.num_buffered = keys.contiguous(), values.contiguous(), keys.shape[2]
        sizes = self.sizes
        return CachedSequence(host, chunk.config, layers, history, log, 0, chunk.to_come, sizes.chunk_tokens, sizes)

    def _compress(self, seq: CachedSequence) -> Generator[None, None, _Result]:
        if self.before is not None:
            for place, layer in enumerate(seq.layers.values()):
                layer.segment = self.before.segment(place)
        yield
        plan = yield from plan_compression([seq], [0])
        assert plan is not None
        stacks, history = plan
        looks_for_part = self._may_append and seq.phase is Phase.GROWTH  # inside a prompt a refit is still to come
        wholes, added = [], []
        for stack in stacks:
            for index, segment in stack.items():
                if looks_for_part:
                    added.append(parts.split(seq.layers[index].segment, segment))
                seq.layers[index].replace_all(segment, history.seen)  # this frees the old segment and the buffer
                wholes.append(SegmentPart(segment))
            yield
        if looks_for_part and self._is_worth_a_part(wholes, added):
            return _Result(history, added, self.before)
        return _Result(history, wholes)

    def _is_worth_a_part(self, wholes: Sequence[SegmentPart], added: Sequence[SegmentPart]) -> bool:
        """It is if at least half of the chain's bytes are still of use, in all ranks."""
        assert self.before is not None
        of_use = stream_bytes(wholes) - stream_bytes(added)
        held = sum(stream_bytes(placed.outline.layers) for placed in self.before.chain)
        return all(self.host.ranks.gather(any(part.extends for part in added) and 2 * of_use >= held))

    def _keep(self, seq: CachedSequence) -> _Result:
        """A text within its budget keeps all its entries, so the chunk follows the old segment as it is."""
        check_range(seq)
        layers = list(seq.layers.values())
        added = [
            SegmentPart(exact, tuple(packed.bits for packed in layer.segment.packed_tensors) if layer.segment else ())
            for layer, exact in zip(layers, _exact_segments(layers), strict=True)
        ]
        if self.before is None or self._may_append:
            return _Result(seq.history, added, self.before)
        wholes = [parts.join([SegmentPart(self.before.segment(place)), part]) for place, part in enumerate(added)]
        return _Result(seq.history, [SegmentPart(segment) for segment in wholes])


def _exact_segments(layers: Sequence[LayerStore]) -> list[Segment]:
    """Return each layer's buffer as a segment, with no copy. All have the same positions, so only one is packed."""
    first = layers[0]
    entries = KVEntries.plain(first.keys[0], first.values[0], first.num_compressed)
    segment = Segment.pack([entries], first.dtype, first.seen)
    (packed,) = segment.packed_tensors
    buffers = ((layer.keys.flatten(0, 2), layer.values.flatten(0, 2)) for layer in layers)
    return [replace(segment, packed_tensors=(replace(packed, keys=keys, values=values),)) for keys, values in buffers]
