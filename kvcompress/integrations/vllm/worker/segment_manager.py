"""Holding a worker's compressed segments, attending to them, and compressing the requests that reach a boundary.

In each step vLLM's worker calls `apply`, `describe_step`, `attend` in each layer, `note_hidden_states` and `finish`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from kvcompress.attention import batch
from kvcompress.attention.batch.portable import read_buffer
from kvcompress.integrations.vllm.messages import (
    Begin,
    Change,
    Compression,
    DigestModel,
    End,
    Forget,
    Keep,
    Load,
    SchedulerMetadata,
    Sizes,
    WorkerReport,
)
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.worker.chunk import Chunk
from kvcompress.integrations.vllm.worker.files import PrefixFiles
from kvcompress.integrations.vllm.worker.host import EngineHost
from kvcompress.integrations.vllm.worker.prefixes import Prefix, PrefixMemory
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.tensors import storage_bytes


class StepLayout(NamedTuple):
    """A step as vLLM has laid it out. The tensors are those of a `batch.Step`."""

    requests: Sequence[str]  # without the padding
    cpu_starts: Sequence[int]
    starts: Tensor
    lengths: Tensor
    block_table: Tensor
    slots: Tensor


@dataclass(eq=False)
class _Request:
    segment_slot: int  # its place in the table of segments
    seen: int = 0  # tokens that it has computed, compressed or not
    prefix: Prefix | None = None
    chunk: Chunk | None = None

    @property
    def num_compressed(self) -> int:
        """The number of tokens in its segment."""
        return 0 if self.prefix is None else self.prefix.history.seen


class _Part(NamedTuple):
    """The part of a chunk that one step computes."""

    chunk: Chunk
    tokens: slice  # its place in the batch
    sampled: list[int]  # the positions whose queries are recorded


class SegmentManager:
    def __init__(self, settings: Settings, host: EngineHost, blocks: Sequence[Tensor], max_num_seqs: int) -> None:
        """`blocks` has each layer's block pool, `[blocks, H, 2, N, D]`."""
        self.config = replace(settings.config, min_tokens=0)  # a long prompt may store a prefix of fewer tokens
        self.host = host
        self.table = batch.SegmentTable(blocks, max_num_seqs + 1)
        self.prefixes = PrefixMemory(host.shape.dtype)
        self.requests: dict[str, _Request] = {}
        self._files = None if settings.disk is None else PrefixFiles(settings.disk, host)
        self._free_segment_slots = list(range(max_num_seqs, batch.NO_SEGMENT, -1))
        self._columns = blocks[0].new_zeros(2, max_num_seqs, dtype=torch.int32)  # a CUDA graph keeps this address

        # The state of the present step.
        self._metadata: SchedulerMetadata | None = None  # None while vLLM warms up with its own requests
        self._report = WorkerReport()
        self._block_ids: dict[str, Tensor] = {}  # of each request that has a boundary ahead
        self._parts: list[_Part] = []
        self._sampled: Tensor | None = None  # the tokens of the batch whose queries are recorded
        self._queries: list[Tensor] = []  # by layer

    @property
    def nbytes(self) -> int:
        """The bytes that all segments take, measured on the tensors themselves."""
        in_table = [layer.segments for layer in self.table.layers]
        return storage_bytes(self.prefixes.stored, [request.prefix for request in self.requests.values()], in_table)

    def warm_up(self) -> None:
        """Compile the kernel before a client or a CUDA graph needs it. It writes to block 0, which vLLM never uses."""
        layer = self.table.layers[0]
        shape = self.host.shape
        query = layer.blocks.new_zeros(1, shape.kv_heads * shape.group, shape.head_dim)
        entry = layer.blocks.new_zeros(1, shape.kv_heads, shape.head_dim)
        starts = torch.arange(2, dtype=torch.int32, device=self.host.device)
        zero, one = starts.split(1)
        step = batch.Step(starts, one.clone(), zero, zero, zero[None], zero.long(), (1,), (batch.NO_SEGMENT,))
        batch.attend(query, entry, entry, layer, step, 1.0, torch.empty_like(query))

    # Before the forward pass.

    def apply(self, metadata: SchedulerMetadata) -> None:
        self._metadata = metadata
        for change in metadata.changes:
            self._apply_change(change)
        for name, boundary in metadata.boundaries.items():
            request = self.requests[name]
            request.chunk = request.chunk or Chunk(self.config, request.prefix, request.seen, boundary)

    def _apply_change(self, change: Change) -> None:
        match change:
            case Begin(name, key, ids, computed):
                request = self.requests[name] = _Request(self._free_segment_slots.pop(), computed)
                self._set_prefix(request, None if key is None else self.prefixes.get(key, self.host.tensor_of(ids)))
            case End(name) if name in self.requests:
                request = self.requests.pop(name)
                self._set_prefix(request, None)
                self._free_segment_slots.append(request.segment_slot)
            case Keep(key, parent):
                self.prefixes.keep(key, parent)
            case Load():
                self._report.loaded[change.node] = self._load(change)
            case Forget(key):
                del self.prefixes.stored[key]
            case DigestModel():
                self._report.model_digests = self.host.ranks.gather(self.host.read_weights())

    def _load(self, load: Load) -> int | None:
        assert self._files is not None
        key = load.node.key
        prefix = self._files.read(load, self.host.tensor_of(load.ids))
        if prefix is None:
            return None
        prefix = self.prefixes.stored[key] = self.prefixes.whole.setdefault(key, prefix)  # a request may run on it
        return max(self.host.ranks.gather(storage_bytes(prefix)))

    def _set_prefix(self, request: _Request, prefix: Prefix | None) -> None:
        if prefix is not None:
            self.table.put(request.segment_slot, prefix.segments)
        elif request.prefix is not None:
            self.table.clear(request.segment_slot)
        request.prefix = prefix

    def describe_step(self, layout: StepLayout) -> batch.Step:
        columns = [[0] * len(layout.lengths), [batch.NO_SEGMENT] * len(layout.lengths)]
        sampled: list[int] = []
        self._parts = []
        for seq, name in enumerate(() if self._metadata is None else layout.requests):
            request = self.requests[name]
            first, last = layout.cpu_starts[seq : seq + 2]
            start = request.seen
            request.seen += last - first
            if request.prefix is not None:
                columns[0][seq] = request.num_compressed
                columns[1][seq] = request.segment_slot
            if request.chunk is not None:
                part = _Part(request.chunk, slice(first, last), request.chunk.sampled_among(start, request.seen))
                sampled += [first + position - start for position in part.sampled]
                self._parts.append(part)
                self._block_ids[name] = layout.block_table[seq]
        self._sampled = torch.tensor(sampled, device=self.host.device) if sampled else None

        on_device = self._columns[:, : len(layout.lengths)]
        num_compressed, segment_slots = on_device.copy_(torch.tensor(columns, device="cpu"))
        return batch.Step(
            layout.starts,
            layout.lengths,
            num_compressed,
            segment_slots,
            layout.block_table,
            layout.slots,
            counts=tuple(last - first for first, last in pairwise(layout.cpu_starts[: len(layout.lengths) + 1])),
            host_slots=tuple(columns[1]),
        )

    # The forward pass.

    def attend(
        self, layer: int, step: batch.Step, query: Tensor, keys: Tensor, values: Tensor, scaling: float, output: Tensor
    ) -> None:
        if self._sampled is not None:
            self._queries.append(query[self._sampled] * scaling)
        batch.attend(query, keys, values, self.table.layers[layer], step, scaling, output)

    def note_hidden_states(self, hidden_states: Tensor) -> None:
        """Hand each chunk its part of the model's final hidden states `[T, D]`, and of the recorded queries."""
        for part in self._parts:
            if part.chunk.needs_hidden_states:
                part.chunk.hidden_states.append(hidden_states[part.tokens].clone())
        if self._queries:
            queries = torch.stack(self._queries).transpose(1, 2).unflatten(1, (self.host.shape.kv_heads, -1))
            by_part = queries.split([len(part.sampled) for part in self._parts], 3)
            for part, own in zip(self._parts, by_part, strict=True):
                if part.sampled:
                    part.chunk.positions += part.sampled
                    part.chunk.queries.append(own.clone())
        self._parts = []
        self._queries = []
        self._sampled = None

    # After the forward pass.

    def finish(self) -> WorkerReport:
        """Compress each request that has reached its boundary. One that cannot be compressed fails alone."""
        report = self._report
        for name, compression in (self._metadata.compressions if self._metadata else {}).items():
            try:
                report.compressed[name] = self._compress(name, compression)
            except (ValueError, torch.OutOfMemoryError, torch.linalg.LinAlgError) as error:
                if self.host.ranks.count > 1 and not isinstance(error, ValueError):
                    raise  # the other ranks would wait for this one for ever
                report.failed[name] = str(error)
        self._metadata = None
        self._report = WorkerReport()
        self._block_ids = {}
        return report

    def _compress(self, name: str, compression: Compression) -> Sizes:
        request = self.requests[name]
        chunk = request.chunk
        assert chunk is not None and request.seen == chunk.boundary.tokens
        request.chunk = None
        layers = self._take_layers(request, self._block_ids[name])
        with self.host.serving(name):
            prefix = chunk.compress(self.host, layers, compression.ids)
        self._set_prefix(request, prefix)
        self.prefixes.whole[compression.key] = prefix

        # The scheduler has it kept in the next step, once it knows the sizes and has made room.
        storing = compression.storing
        part = None
        if storing is not None and storing.node.parent is not None:
            part = self.prefixes.part(compression.key, storing.node.parent)
            part = part if part.is_appended else None
        if storing is not None and self._files is not None:
            self._files.write(storing, prefix, part)
        wholes, parts = zip(*self.host.ranks.gather((storage_bytes(prefix), part and part.nbytes)), strict=True)
        return Sizes(max(wholes), None if None in parts else max(parts))

    def _take_layers(self, request: _Request, block_ids: Tensor) -> list[LayerStore]:
        """Return each layer's segment, with a copy of the request's uncompressed tokens as its buffer.

        The request lets go of its segment here, so that compression can free it layer by layer.
        """
        layers = []
        for in_table in self.table.layers:
            layer = LayerStore()
            layer.segment = in_table.segments[request.segment_slot]
            layer.num_compressed = request.num_compressed
            layer.append(*read_buffer(in_table.blocks, block_ids, layer.num_compressed, request.seen))
            layers.append(layer)
        self._set_prefix(request, None)
        return layers
