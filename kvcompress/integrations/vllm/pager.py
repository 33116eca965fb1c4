"""A worker's side: it holds the pages, attends to them, and compresses the requests that reach a stop.

In each step vLLM's worker calls `follow`, `describe_step`, `attend` in each layer, `note_hidden_states` and `finish`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from kvcompress.attention import batch
from kvcompress.attention.batch.portable import read_buffer
from kvcompress.integrations.vllm.entries import Files, Prefix
from kvcompress.integrations.vllm.host import EngineHost
from kvcompress.integrations.vllm.ledger import Claim
from kvcompress.integrations.vllm.messages import Arrival, Begin, Change, End, Forget, Identify, Load, Orders, Report
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.span import Span
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.tensors import storage_bytes


class Batch(NamedTuple):
    """A step as vLLM has laid it out. The tensors are those of a `batch.Step`."""

    requests: Sequence[str]  # without the padding
    cpu_starts: Sequence[int]
    starts: Tensor
    lengths: Tensor
    block_table: Tensor
    slots: Tensor
    most_new: int


@dataclass(eq=False)
class _Request:
    segment_slot: int
    seen: int = 0
    prefix: Prefix | None = None
    span: Span | None = None

    @property
    def num_compressed(self) -> int:
        """Tokens in its pages."""
        return 0 if self.prefix is None else self.prefix.history.seen


class _Part(NamedTuple):
    """Of a span, in one step."""

    span: Span
    tokens: slice  # in the batch
    wanted: list[int]  # positions


class Pager:
    def __init__(self, settings: Settings, host: EngineHost, blocks: Sequence[Tensor], most_requests: int) -> None:
        """`blocks` has each layer's pool, `[blocks, H, 2, N, D]`."""
        self.config = settings.config
        self.host = host
        self.table = batch.PageTable(blocks, most_requests + 1)
        self.entries: dict[str, Prefix] = {}
        self.requests: dict[str, _Request] = {}
        self._files = None if settings.disk is None else Files(settings.disk, settings.config, host)
        self._free_segment_slots = list(range(most_requests, batch.NO_SEGMENT, -1))
        self._columns = blocks[0].new_zeros(2, most_requests, dtype=torch.int32)  # a CUDA graph keeps its address

        # Of the present step.
        self._orders: Orders | None = None  # None while vLLM warms up with requests of its own
        self._report = Report()
        self._block_ids: dict[str, Tensor] = {}  # by request, for those that reach a stop
        self._parts: list[_Part] = []
        self._wanted: Tensor | None = None  # the tokens of the batch whose queries are recorded
        self._queries: list[Tensor] = []  # by layer

    @property
    def nbytes(self) -> int:
        """What all pages take now, measured on the tensors themselves."""
        in_table = [layer.segment for layer in self.table.layers]
        return storage_bytes(self.entries, [request.prefix for request in self.requests.values()], in_table)

    def warm_up(self) -> None:
        """Compile the kernel now, and not for a client or inside a CUDA graph. vLLM never uses block 0."""
        layer = self.table.layers[0]
        shape = self.host.shape
        query = layer.blocks.new_zeros(1, shape.heads * shape.group, shape.width)
        entry = layer.blocks.new_zeros(1, shape.heads, shape.width)
        starts = torch.arange(2, dtype=torch.int32, device=self.host.device)
        zero, one = starts.split(1)
        step = batch.Step(starts, one.clone(), zero, zero, zero[None], zero.long(), most_new=1)
        batch.attend(query, entry, entry, layer, step, 1.0, torch.empty_like(query))

    # Before the forward pass.

    def follow(self, orders: Orders) -> None:
        self._orders = orders
        for change in orders.changes:
            self._make(change)
        for name, stop in orders.stops.items():
            request = self.requests[name]
            request.span = request.span or Span(self.config, request.prefix, stop)

    def _make(self, change: Change) -> None:
        match change:
            case Begin(name, key):
                request = self.requests[name] = _Request(self._free_segment_slots.pop())
                self._segment_slot(request, None if key is None else self.entries[key])
                request.seen = request.num_compressed
                if key is not None and self._files is not None:
                    self._files.touch(key)
            case End(name, key) if name in self.requests:
                request = self.requests.pop(name)
                if key is not None and request.prefix is not None:
                    self.entries[key] = request.prefix
                self._segment_slot(request, None)
                self._free_segment_slots.append(request.segment_slot)
            case Load(key):
                prefix = None if self._files is None else self._files.read(key)
                self._report.loaded[key] = None if prefix is None else self._claim(prefix)
                if prefix is not None:
                    self.entries[key] = prefix
            case Forget(key):
                self.entries.pop(key, None)
            case Identify():
                self._report.model_digests = self.host.ranks.gather(self.host.read_weights())

    def _segment_slot(self, request: _Request, prefix: Prefix | None) -> None:
        if prefix is not None:
            self.table.put(request.segment_slot, prefix.segment)
        elif request.prefix is not None:
            self.table.clear(request.segment_slot)
        request.prefix = prefix

    def describe_step(self, laid_out: Batch) -> batch.Step:
        columns = [[0] * len(laid_out.lengths), [batch.NO_SEGMENT] * len(laid_out.lengths)]
        wanted: list[int] = []
        self._parts = []
        for row, name in enumerate(() if self._orders is None else laid_out.requests):
            request = self.requests[name]
            first, last = laid_out.cpu_starts[row : row + 2]
            start = request.seen
            request.seen += last - first
            if request.prefix is not None:
                columns[0][row] = request.num_compressed
                columns[1][row] = request.segment_slot
            if request.span is not None:
                part = _Part(request.span, slice(first, last), request.span.wanted_among(start, request.seen))
                wanted += [first + position - start for position in part.wanted]
                self._parts.append(part)
                self._block_ids[name] = laid_out.block_table[row]
        self._wanted = torch.tensor(wanted, device=self.host.device) if wanted else None

        num_compressed, segment_slots = self._columns[:, : len(laid_out.lengths)].copy_(
            torch.tensor(columns, device="cpu")
        )
        return batch.Step(
            laid_out.starts,
            laid_out.lengths,
            num_compressed,
            segment_slots,
            laid_out.block_table,
            laid_out.slots,
            laid_out.most_new,
        )

    # The forward pass.

    def attend(
        self, layer: int, step: batch.Step, query: Tensor, keys: Tensor, values: Tensor, scaling: float, output: Tensor
    ) -> None:
        if self._wanted is not None:
            self._queries.append(query[self._wanted] * scaling)
        batch.attend(query, keys, values, self.table.layers[layer], step, scaling, output)

    def note_hidden_states(self, hidden_states: Tensor) -> None:
        """The model's last, `[T, D]`. This also hands each span its queries."""
        for part in self._parts:
            if part.span.needs_hidden_states:
                part.span.hidden_states.append(hidden_states[part.tokens].clone())
        if self._queries:
            queries = torch.stack(self._queries).transpose(1, 2).unflatten(1, (self.host.shape.heads, -1))
            by_part = queries.split([len(part.wanted) for part in self._parts], 3)
            for part, own in zip(self._parts, by_part, strict=True):
                if part.wanted:
                    part.span.positions += part.wanted
                    part.span.queries.append(own.clone())
        self._parts = []
        self._queries = []
        self._wanted = None

    # After it.

    def finish(self) -> Report:
        """Compress each request that has reached its stop. One that cannot be compressed fails alone."""
        report = self._report
        for name, arrival in (self._orders.arrivals if self._orders else {}).items():
            try:
                report.num_compressed[name] = self._claim(self._compress(name, arrival))
            except (ValueError, torch.OutOfMemoryError, torch.linalg.LinAlgError) as error:
                if self.host.ranks.count > 1 and not isinstance(error, ValueError):
                    raise  # the other ranks would wait for this one for ever
                report.failed[name] = str(error)
        self._orders = None
        self._report = Report()
        self._block_ids = {}
        return report

    def _compress(self, name: str, arrival: Arrival) -> Prefix:
        request = self.requests[name]
        span = request.span
        assert span is not None and request.seen == span.stop.tokens
        request.span = None
        layers = self._take_layers(request, self._block_ids[name])
        with self.host.serving(name):
            prefix = span.compress(self.host, layers, arrival.ids)
        self._segment_slot(request, prefix)
        if arrival.key is not None:
            self.entries[arrival.key] = prefix
            if arrival.to_disk and self._files is not None:
                self._files.write(arrival.key, prefix, arrival.supersedes)
        return prefix

    def _claim(self, prefix: Prefix) -> Claim:
        return Claim(max(self.host.ranks.gather(storage_bytes(prefix))), prefix.last_full_prefill)

    def _take_layers(self, request: _Request, block_ids: Tensor) -> list[LayerStore]:
        """Its pages and a copy of its tail. It holds the pages no more, so that each layer's can be freed in turn."""
        layers = []
        for paged in self.table.layers:
            layer = LayerStore()
            layer.segment = paged.segment[request.segment_slot]
            layer.num_compressed = request.num_compressed
            layer.append(*read_buffer(paged.blocks, block_ids, layer.num_compressed, request.seen))
            layers.append(layer)
        self._segment_slot(request, None)
        return layers
