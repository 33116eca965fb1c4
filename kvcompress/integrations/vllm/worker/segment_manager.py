"""Holding a worker's compressed segments, attending to them, and running the jobs that make them.

In each step vLLM's worker calls `apply`, `describe_step`, `attend` in each layer, `note_hidden_states` and `finish`.
"""

from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from operator import sub
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention import batch
from kvcompress.attention.layout import SegmentLayout
from kvcompress.attention.softmax import Softmax
from kvcompress.compression.config import CompressionConfig
from kvcompress.integrations.vllm.messages import (
    Begin,
    BeginChunk,
    Change,
    Compress,
    DigestModel,
    End,
    Forget,
    Load,
    Made,
    SchedulerMetadata,
    WorkerReport,
    Zero,
)
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.worker.chunk import Chunk, ChunkInBatch, Recorder
from kvcompress.integrations.vllm.worker.clock import Clock
from kvcompress.integrations.vllm.worker.compressing import Compression
from kvcompress.integrations.vllm.worker.files import Found, PrefixFiles
from kvcompress.integrations.vllm.worker.host import EngineHost
from kvcompress.integrations.vllm.worker.jobs import Job, JobQueue
from kvcompress.integrations.vllm.worker.lockstep import LockstepHost
from kvcompress.integrations.vllm.worker.pool import BlockPool
from kvcompress.integrations.vllm.worker.prefixes import Prefix
from kvcompress.storage.devices import WorkSizes
from kvcompress.storage.tensors import upload

_LEAST_PREFILL = 128  # tokens of one request, in a step that counts as a prefill


class StepLayout(NamedTuple):
    """A step as vLLM has laid it out. The tensors are those of a `batch.Step`."""

    requests: Sequence[str]  # without the padding
    cpu_starts: Sequence[int]
    starts: Tensor
    lengths: Tensor
    block_table: Tensor
    slots: Tensor
    computed: Sequence[int]  # each request's tokens before this step. It is exact within a prompt


@dataclass(eq=False)
class _Request:
    config: CompressionConfig
    segment_slot: int  # its place in the table of segments
    prefix: Prefix | None = None
    chunk: Chunk | None = None

    @property
    def recording(self) -> Chunk | None:
        return self.chunk if self.chunk is not None and self.chunk.records else None


class SegmentManager:
    def __init__(
        self, settings: Settings, host: EngineHost, pool: BlockPool, sizes: WorkSizes, max_num_seqs: int
    ) -> None:
        self.settings = settings
        self.host = host
        self.pool = pool
        self.sizes = sizes
        self.table = batch.SegmentTable(host.blocks, max_num_seqs + 1)
        self.prefixes: dict[str, Prefix] = {}  # by key
        # Jobs upload these, because a job can fail alone. A request that begins must not: its blocks are published.
        self._layouts: dict[str, list[SegmentLayout]] = {}  # by key
        self.requests: dict[str, _Request] = {}  # those that stay exact are not here
        self._jobs_host = LockstepHost(host)
        self._clock = Clock(host.device)
        self.jobs = JobQueue(self._jobs_host.ranks, self._clock)
        self._files = None if settings.disk is None else PrefixFiles(settings.disk, host)
        self._free_segment_slots = list(range(max_num_seqs, batch.NO_SEGMENT, -1))
        self._digests = 0  # how often the weights may have changed
        self._last_prefill: tuple[Any, Any] | None = None  # the clock's marks around it, without its jobs

        # Each request's compressed tokens and its segment slot. A CUDA graph keeps this address.
        self._columns = torch.zeros(2, max_num_seqs, dtype=torch.int32, device=host.device)
        self._in_columns: list[tuple[int, int, int]] = []  # the requests there with a segment: place, tokens and slot

        # The state of the present step.
        self._new_jobs: Sequence[Compress | Load] = ()
        self._report = WorkerReport()
        self._recorder: Recorder | None = None
        self._prefill_began: Any = None  # the clock's mark, if this step is a prefill

    @property
    def blocks(self) -> int:
        """The number of blocks in which this rank has segments. A new one may have overwritten its forerunner."""
        return len({block for prefix in self.prefixes.values() for block in prefix.placed.blocks})

    def warm_up(self) -> None:
        """Compile the kernels before a client or a CUDA graph needs them. They write to block 0, which is unused."""
        layer = self.table.layers[0]
        shape = self.host.shape
        for count in 1, batch.MOST_DECODE_TOKENS + 1:
            query = layer.blocks.new_zeros(count, shape.kv_heads * shape.group, shape.head_dim)
            entry = layer.blocks.new_zeros(count, shape.kv_heads, shape.head_dim)
            starts, lengths, zero = (upload(np.array(x, np.int32), query.device) for x in ([0, count], [count], [0]))
            slots = torch.arange(count, device=query.device)
            step = batch.Step(starts, lengths, zero, zero, zero[None], slots, (count,), (batch.NO_SEGMENT,))
            softmax = self.host.softmax[self.host.indices[0]]
            batch.attend(query, entry, entry, layer, step, 1.0, torch.empty_like(query), softmax)

    # Before the forward pass.

    def apply(self, metadata: SchedulerMetadata) -> None:
        self._prefill_began = None
        for change in metadata.changes:
            self._apply_change(change)
        self._new_jobs = metadata.jobs

    def _apply_change(self, change: Change) -> None:
        match change:
            case Begin(name, key, restores, memory):
                config = replace(self.settings.config_for(memory), min_tokens=0)  # a stored prefix may be shorter
                request = self.requests[name] = _Request(config, self._free_segment_slots.pop())
                if key is not None:
                    prefix = self.prefixes[key]
                    self._run_on(request, prefix, self._layouts[key])
                    if restores:
                        self.host.restore(name, prefix.checkpoint, prefix.length)
            case BeginChunk(name, boundary, computed):
                request = self.requests[name]
                request.chunk = Chunk(request.config, request.prefix, computed, boundary)
            case End(name) if name in self.requests:
                self.jobs.cancel(name)
                request = self.requests.pop(name)
                if request.prefix is not None:
                    self.table.clear(request.segment_slot)
                self._free_segment_slots.append(request.segment_slot)
            case Forget(key):
                self.prefixes.pop(key, None)
                self._layouts.pop(key, None)
            case Zero(blocks):
                self.pool.zero(blocks)
            case DigestModel():
                self._digests += 1
                self._report.model_digests = self.host.ranks.gather(self.host.read_weights())

    def _run_on(self, request: _Request, prefix: Prefix, layouts: Sequence[SegmentLayout]) -> None:
        self.table.put_layouts(request.segment_slot, layouts, prefix.segment)
        request.prefix = prefix

    def records(self, names: Iterable[str]) -> bool:
        """Whether a step of these requests must run `attend` itself, and so cannot be a replay of a CUDA graph."""
        return any(self.requests[name].recording for name in self.requests.keys() & names) if self.requests else False

    def describe_step(self, layout: StepLayout) -> batch.Step:
        starts, count = layout.cpu_starts, len(layout.requests)
        counts = tuple(map(sub, starts[1 : count + 1], starts))
        host_slots = [batch.NO_SEGMENT] * count
        in_columns, chunks = [], []
        for place, name in enumerate(layout.requests if self.requests else ()):
            request = self.requests.get(name)
            if request is not None and request.prefix is not None:
                host_slots[place] = request.segment_slot
                in_columns.append((place, request.prefix.length, request.segment_slot))
            if request is not None and (chunk := request.recording) is not None:
                chunks.append(ChunkInBatch.of(chunk, layout.computed[place], starts[place], starts[place + 1]))
        if in_columns != self._in_columns:
            self._fill_columns(in_columns)
        self._recorder = Recorder(chunks, self.host.device) if chunks else None
        self._prefill_began = self._clock.mark() if max(counts) >= _LEAST_PREFILL else None
        num_compressed, segment_slots = self._columns[:, : len(layout.lengths)]
        tensors = layout.starts, layout.lengths, num_compressed, segment_slots, layout.block_table, layout.slots
        return batch.Step(*tensors, counts, tuple(host_slots))

    def _fill_columns(self, in_columns: list[tuple[int, int, int]]) -> None:
        columns = np.zeros(self._columns.shape, np.int32)
        for place, tokens, segment_slot in in_columns:
            columns[:, place] = tokens, segment_slot
        upload(columns, self.host.device, out=self._columns)
        self._in_columns = in_columns

    # The forward pass.

    def attend(
        self,
        layer: int,
        step: batch.Step,
        query: Tensor,
        keys: Tensor,
        values: Tensor,
        scaling: float,
        output: Tensor,
        softmax: Softmax,
    ) -> None:
        if self._recorder is not None:
            self._recorder.note_queries(query, scaling)
        batch.attend(query, keys, values, self.table.layers[layer], step, scaling, output, softmax)

    def note_hidden_states(self, hidden_states: Tensor) -> None:
        """The forward pass has ended, with these final hidden states `[T, D]`."""
        if self._recorder is not None:
            self._recorder.finish(hidden_states, self.host.shape.kv_heads)
        self._recorder = None

    # After the forward pass.

    def finish(self) -> WorkerReport:
        """Work on the jobs for as long as the last prefill step took on the device. With no job, nothing waits.

        After a prefill they get half of that. So the gap between two tokens is at most one and a half prefill steps,
        or a decode step and a prefill step, besides the one step of a job that ends the slice.
        """
        share = 1.0
        if self._prefill_began is not None:
            share = 0.5
            self._last_prefill, self._prefill_began = (self._prefill_began, self._clock.mark()), None
        self.jobs.waiting += map(self._job, self._new_jobs)
        report, self._report, self._new_jobs = self._report, WorkerReport(), ()
        if self.jobs:
            self.jobs.work(share * self._clock.between(*self._last_prefill) if self._last_prefill else 0, report)
        return report

    def _job(self, message: Compress | Load) -> Job:
        if isinstance(message, Load):
            assert self._files is not None
            reading = self._files.read(message)
            return Job(message.key, self._load(message, reading), is_ready=reading.done)
        request = self.requests[message.request]
        chunk, request.chunk = request.chunk, None
        assert chunk is not None
        steps = self._compress(message, request, chunk, self._digests)
        return Job(message.key, steps, message.request, is_urgent=chunk.boundary.is_decoding)

    def _compress(
        self, message: Compress, request: _Request, chunk: Chunk, digests: int
    ) -> Generator[None, None, Made]:
        """A prefix goes into no file if the weights may have changed meanwhile, since its name is the old ones'."""
        prefix = yield from Compression(self._jobs_host, self.pool, self.sizes, message, request.prefix, chunk).run()
        yield
        layouts = self.table.lay_out(prefix.runs)
        self._run_on(request, prefix, layouts)
        if message.storing is not None and self._files is not None and digests == self._digests:
            self._files.write(message.storing, prefix, self.prefixes.get(message.storing.node.parent or ""))
        return self._made(message.key, prefix, layouts)

    def _load(self, message: Load, reading: Future[Found | None]) -> Generator[None, None, Made]:
        found = reading.result()
        if len(set(self._jobs_host.ranks.gather(found and found.stamp))) > 1 or found is None:
            raise ValueError("The stored prefix lacks a file, or has a damaged one.")
        prefix = Prefix(self.pool.put(found.part, message.blocks))
        yield
        return self._made(message.key, prefix, self.table.lay_out(prefix.runs))

    def _made(self, key: str, prefix: Prefix, layouts: list[SegmentLayout]) -> Made:
        blocks = max(self._jobs_host.ranks.gather(len(prefix.placed.blocks)))
        self.prefixes[key], self._layouts[key] = prefix, layouts
        return Made(blocks, is_appended=prefix.parent is not None)
