"""vLLM's real scheduler and block pool, with a made-up worker in place of a model.

A made-up KV entry is a digest of the text up to its token, and the number of the segment that it was computed beside.
The worker checks every entry that a request would read, so it notices a wrong hit, or a block that two owners share.
"""

import math
from collections import Counter, deque
from copy import copy
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from vllm import SamplingParams
from vllm.utils.hashing import sha256
from vllm.v1.core.kv_cache_utils import get_request_block_hasher, init_none_hash
from vllm.v1.core.sched.async_scheduler import AsyncScheduler
from vllm.v1.core.sched.scheduler import Scheduler as StockScheduler
from vllm.v1.core.single_type_kv_cache_manager import FullAttentionManager, MambaManager, SlidingWindowManager
from vllm.v1.kv_cache_interface import AttentionSpec, KVCacheConfig, KVCacheGroup, MambaSpec
from vllm.v1.outputs import DraftTokenIds, KVConnectorOutput, ModelRunnerOutput
from vllm.v1.request import Request

from kvcompress.integrations.vllm import messages
from kvcompress.integrations.vllm.internals.blocks import BlockManager
from kvcompress.integrations.vllm.internals.scheduler import Scheduler
from kvcompress.integrations.vllm.sizes import MOST_RECORDING, Shape, most_blocks
from kvcompress.storage.devices import work_sizes

WINDOW = 100
MAX_MODEL_LEN = 8192
_WEIGHTS = np.random.default_rng(0).integers(1, 2**40, MAX_MODEL_LEN + 8)


@dataclass(frozen=True)
class Options:
    blocks: int
    groups: tuple = ("full",)  # each is "full", "window" or "state"
    block_size: int = 32
    hash_size: int = 32
    chunk_tokens: int = 256
    step_tokens: int = 512
    max_num_seqs: int = 16
    caches: bool = True
    retention: int | None = 0
    policy: str = "fcfs"
    is_async: bool = False
    drafts: int = 0

    @property
    def shape(self):
        shape = Shape(layers=4, kv_heads=2, group=1, head_dim=64, dtype=torch.bfloat16, chunk_tokens=self.chunk_tokens)
        return replace(shape, checkpoint_bytes=(len(self.groups) - 1) * self.block_size * shape.token_bytes)

    @property
    def block_bytes(self):
        return self.block_size * self.shape.token_bytes


class Segment(NamedTuple):
    number: int
    length: int
    digest: int
    memory: object
    blocks: list
    parent: str | None = None


class Folder:
    """It stands for a `DiskTier`, and never forgets."""

    first_layout = None

    def __init__(self):
        self.nodes, self.segments = [], {}

    def look_up(self, names, prefixes=()):
        return [node for node in self.nodes if node.name in names], 0

    def put(self, change):
        pass


class Worker:
    def __init__(self, options, settings, draw):
        self.options, self.settings, self.draw = options, settings, draw
        self.entries = np.zeros((options.blocks, options.block_size, 2), np.int64)
        self.dirty = np.zeros(options.blocks, bool)  # whether a block has bytes of a segment
        self.owners = {}  # by block: the key of the segment that was written there last
        self.texts, self.digests = {}, {}  # by request: its prompt and its whole answer
        self.tables, self.computed = {}, {}
        self.begun, self.chunks = {}, {}  # by request: its key and size; its next boundary
        self.segments, self.jobs = {}, deque()
        self.unfinished = set()  # the keys of the segments that a prompt has on its way
        self.job_steps = lambda: 0
        self.fails = lambda job: False
        self.steps_left = None
        self.work = Counter()  # by request: the tokens computed, without drafts
        self.compressed = Counter()  # by request: the tokens compressed
        self.loads = 0

    def execute(self, step):
        metadata = step.kv_connector_metadata or messages.SchedulerMetadata()
        report = messages.WorkerReport()
        restoring = [change.request for change in metadata.changes if getattr(change, "restores", False)]
        for change in metadata.changes:
            self._change(change, report)
        for source, target in step.kv_cache_block_copies or ():
            self.entries[target] = self.entries[source]
        for new in step.scheduled_new_reqs:
            self.tables[new.req_id] = [list(ids) for ids in new.block_ids]
            self.computed[new.req_id] = new.num_computed_tokens
        for name, ids in zip(step.scheduled_cached_reqs.req_ids, step.scheduled_cached_reqs.new_block_ids, strict=True):
            for table, new in zip(self.tables[name], ids or (), strict=False):
                table += new
        for name in restoring:
            self._restore(name)
        assert sum(not boundary.is_decoding for boundary in self.chunks.values()) <= MOST_RECORDING

        counts = {name: self._accepted(name, count, step) for name, count in step.num_scheduled_tokens.items()}
        for name, count in counts.items():
            self._check_states(name)
            self._write(name, self.computed[name], self.computed[name] + count)
        for name, count in counts.items():
            self._check_entries(name, self.computed[name], self.computed[name] + count)
            self.computed[name] += count
            self.work[name] += count
        self.jobs += metadata.jobs
        self._work_on_jobs(report)
        return counts, report

    def _change(self, change, report):
        match change:
            case messages.Begin(name, key, _, memory):
                assert name not in self.begun
                self.begun[name] = key, memory
                if key is not None:
                    segment = self.segments[key]
                    assert (segment.digest, segment.memory) == (self.digests[name][segment.length - 1], memory)
            case messages.BeginChunk(name, boundary, _):
                assert name in self.begun and name not in self.chunks
                self.chunks[name] = boundary
            case messages.End(name):
                del self.begun[name]
                self.chunks.pop(name, None)
                self.jobs = deque(job for job in self.jobs if getattr(job, "request", None) != name)
            case messages.Forget(key):
                assert all(key != held for held, _ in self.begun.values())
                assert all(key != segment.parent for segment in self.segments.values())
                self.segments.pop(key, None)
            case messages.Zero(blocks):
                self.dirty[list(blocks)] = False
                for block in blocks:
                    self.owners.pop(block, None)
            case messages.DigestModel():
                report.model_digests = [""]

    def _accepted(self, name, count, step):
        drafts = len(step.scheduled_spec_decode_tokens.get(name, ()))
        assert all(getattr(job, "request", None) != name for job in self.jobs), "it runs while it is compressed"
        return min(count - self.draw.randint(0, drafts), len(self.texts[name]) - self.computed[name])

    def _segment(self, name):
        key, _ = self.begun.get(name, (None, None))
        return Segment(0, 0, 0, None, []) if key is None else self.segments[key]

    def _places(self, table, start, end):
        positions = np.arange(start, end)
        blocks = np.array(table)[positions // self.options.block_size]
        assert blocks.all() and not self.dirty[blocks].any()
        return blocks, positions % self.options.block_size

    def _state_at(self, table, tokens):
        """Without prefix caching a request has one block for its state."""
        block = table[(tokens - 1) // self.options.block_size if self.options.caches else 0]
        assert block and not self.dirty[block]
        return self.entries[block, 0]

    def _write(self, name, start, end, kinds=("full", "window", "state")):
        digests, number = self.digests[name], self._segment(name).number
        for kind, table in zip(self.options.groups, self.tables[name], strict=True):
            if kind == "state" and start < end:
                self._state_at(table, end)[:] = digests[end - 1], number
            elif kind in kinds:
                self.entries[self._places(table, start, end)] = np.stack(
                    np.broadcast_arrays(digests[start:end], number), 1
                )

    def _restore(self, name):
        length = self._segment(name).length
        assert self.computed[name] == length
        self._write(name, max(0, length - WINDOW + 1), length, kinds=["window"])

    def _check_states(self, name):
        tokens, segment = self.computed[name], self._segment(name)
        for kind, table in zip(self.options.groups, self.tables[name], strict=True):
            if kind == "state" and tokens:
                digest, number = self._state_at(table, tokens)
                assert digest == self.digests[name][tokens - 1] and (
                    number == segment.number or tokens == segment.length
                )

    def _check_entries(self, name, start, end):
        segment = self._segment(name)
        for kind, table in zip(self.options.groups, self.tables[name], strict=True):
            if kind != "state":
                first = segment.length if kind == "full" else max(0, start - WINDOW + 1)
                digests, numbers = self.entries[self._places(table, first, end)].T
                assert (digests == self.digests[name][first:end]).all()
                assert (numbers[max(0, segment.length - first) :] == segment.number).all()
        key, _ = self.begun.get(name, (None, None))
        while key is not None:
            assert all(self.owners.get(block) == key for block in self.segments[key].blocks)
            key = self.segments[key].parent

    def _work_on_jobs(self, report):
        while self.jobs:
            self.steps_left = self.job_steps() if self.steps_left is None else self.steps_left - 1
            if self.steps_left:
                return
            self.steps_left = None
            job = self.jobs.popleft()
            if self.fails(job):
                self.dirty[list(job.blocks)] = True
                report.failed[job.key] = "made up"
                continue
            assert job.key not in self.segments
            segment = self._load(job) if isinstance(job, messages.Load) else self._compress(job)
            self.segments[job.key] = segment
            self.dirty[segment.blocks] = True
            self.owners |= dict.fromkeys(segment.blocks, job.key)
            report.made[job.key] = messages.Made(len(segment.blocks), segment.parent is not None)

    def _blocks_for(self, memory, tokens):
        return most_blocks(self.settings.config_for(memory), self.options.shape, tokens, self.options.block_bytes)

    def _load(self, job):
        self.loads += 1
        segment = self.settings.disk.segments[job.key]
        return segment._replace(blocks=job.blocks[: self._blocks_for(segment.memory, segment.length)], parent=None)

    def _compress(self, job):
        name = job.request
        before, (key, memory), boundary = self._segment(name), self.begun[name], self.chunks.pop(name)
        tokens = boundary.tokens
        assert self.computed[name] == tokens < len(self.texts[name]) - 1, "nobody would read this segment"
        assert list(job.ids) == self.texts[name][before.length : tokens]
        self._check_entries(name, tokens, tokens)
        self._check_states(name)
        self.compressed[name] += len(job.ids)
        count = len(job.blocks) if tokens < boundary.target else self._blocks_for(memory, tokens)
        refits = self.settings.config_for(memory).quantises and (tokens < boundary.target or key in self.unfinished)
        appends = job.may_append and not refits and self.draw.random() < 0.9
        self.unfinished |= {job.key} if tokens < boundary.target else set()
        if appends:
            count = min(count, count - self._blocks_for(memory, before.length) + 2)
        assert 0 < count <= len(job.blocks)
        number = self.draw.getrandbits(60)
        segment = Segment(
            number, tokens, self.digests[name][tokens - 1], memory, job.blocks[:count], key if appends else None
        )
        self.begun[name] = job.key, memory
        if job.storing is not None and job.storing.names is not None:
            self.settings.disk.nodes.append(job.storing.node._replace(parent=None))
            self.settings.disk.segments[job.key] = segment
        return segment


class MadeUpEngine:
    """It steps as vLLM's `EngineCore` does. With no `settings`, the scheduler is the stock one."""

    def __init__(self, vllm_config, options, settings, draw):
        self.options = options
        self.worker = Worker(options, settings, draw)
        self.scheduler = _make_scheduler(vllm_config, options, settings)
        init_none_hash(sha256)
        self.hasher = get_request_block_hasher(self.scheduler.hash_block_size, sha256)
        self.in_flight = deque()
        self.requests, self.answers, self.endings, self.cached = {}, {}, {}, {}
        self.steps = 0

    def add(self, prompt, answer, priority=0, salt=None, **sampling):
        name = str(len(self.requests))
        self.worker.texts[name] = text = prompt + answer + [0] * 8
        self.worker.digests[name] = np.cumsum((np.array(text) + 1) * _WEIGHTS[: len(text)]) + bool(salt)
        parameters = SamplingParams(max_tokens=len(answer), ignore_eos=True, **sampling)
        options = {"priority": priority, "cache_salt": salt, "arrival_time": len(self.requests)}
        self.requests[name] = Request(name, prompt, parameters, None, block_hasher=self.hasher, **options)
        self.answers[name] = []
        self.scheduler.add_request(self.requests[name])
        return name

    @property
    def is_busy(self):
        return self.scheduler.has_requests() or bool(self.in_flight)

    def step(self):
        """Return the requests that have ended."""
        self.steps += 1
        if self.scheduler.has_requests():
            self.in_flight.append(self._execute(self.scheduler.schedule()))
            if self.options.is_async and len(self.in_flight) < 2:
                return []
        if not self.in_flight:
            return []
        step, output = self.in_flight.popleft()
        ended = []
        for outputs in self.scheduler.update_from_output(step, output).values():
            for each in outputs.outputs:
                self.answers[each.request_id] += each.new_token_ids
                if each.prefill_stats is not None:
                    self.cached[each.request_id] = each.prefill_stats.num_cached_tokens
                if each.finish_reason is not None:
                    self.endings[each.request_id] = each.error or str(each.finish_reason)
                    ended.append(each.request_id)
        if self.options.drafts and not self.options.is_async:
            drafts = [[1] * self.options.drafts for _ in output.req_ids]
            self.scheduler.update_draft_token_ids(DraftTokenIds(output.req_ids, drafts))
        return ended

    def run(self, most_steps=20_000):
        for _ in range(most_steps):
            if not self.is_busy:
                return
            self.step()
        raise AssertionError(f"These have not ended: {list(self.scheduler.requests)}")

    def _execute(self, step):
        worker = self.worker
        for new in step.scheduled_new_reqs:
            self.requests[new.req_id].prefill_end = len(new.prefill_token_ids)
        counts, report = worker.execute(step)
        sampled = []
        for name, count in counts.items():
            end = worker.computed[name]
            first = max(end - count + 1, self.requests[name].prefill_end)
            sampled.append((worker.texts[name] + [0])[first : end + 1])
            boundary = worker.chunks.get(name)
            assert boundary is None or end <= boundary.tokens
        connector = KVConnectorOutput(kv_connector_worker_meta=SimpleNamespace(report=report))
        connector = connector if self.scheduler.connector else None
        return step, ModelRunnerOutput(list(counts), sampled_token_ids=sampled, kv_connector_output=connector)


def _make_scheduler(vllm_config, options, settings):
    config = copy(vllm_config)
    for part in "scheduler_config", "cache_config", "kv_transfer_config":
        setattr(config, part, copy(getattr(config, part)))
    vars(config.scheduler_config).update(
        max_num_batched_tokens=options.step_tokens,
        max_num_scheduled_tokens=options.step_tokens,
        max_num_seqs=options.max_num_seqs,
        policy=options.policy,
        async_scheduling=options.is_async,
    )
    vars(config.cache_config).update(
        num_gpu_blocks=options.blocks, block_size=options.block_size, enable_prefix_caching=options.caches
    )
    config.kv_transfer_config.kv_connector_extra_config = {"kvcompress": settings}
    groups = [_group(str(index), kind, options, settings) for index, kind in enumerate(options.groups)]
    retention = options.retention if len(groups) > 1 else 0
    cache = KVCacheConfig(options.blocks, [], groups, prefix_cache_retention_interval=retention)
    block_size = math.lcm(*(group.block_size for group in groups))
    hash_size = options.hash_size if options.caches else block_size
    kind = Scheduler
    if settings is None:
        config.kv_transfer_config = None
        kind = AsyncScheduler if options.is_async else StockScheduler
    grammars = SimpleNamespace(accept_tokens=lambda *_: True, trim_spec_tokens=lambda request, drafts: drafts)
    scheduler = kind(config, cache, grammars, block_size, hash_size)
    scheduler.num_spec_tokens = scheduler.num_lookahead_tokens = options.drafts
    if settings is not None:
        sizes = work_sizes(torch.device("cpu"))
        handshake = messages.Handshake(options.shape, options.block_bytes, "", options.block_bytes, sizes)
        scheduler.start_planning([handshake])
    return scheduler


def _group(name, kind, options, settings):
    if kind == "state":
        size = options.block_size if options.caches else MAX_MODEL_LEN
        spec = MambaSpec(size, shapes=((1,),), dtypes=(torch.float32,))
        return KVCacheGroup({name: spec}, MambaManager.config(enable_prefix_caching=options.caches), size)
    spec = AttentionSpec(options.block_size, num_kv_heads=1, head_size=1, dtype=torch.float32)
    manager = FullAttentionManager.config() if settings is None else BlockManager.config(most_tokens=1)
    if kind == "window":
        manager = SlidingWindowManager.config(sliding_window=WINDOW)
    return KVCacheGroup({name: spec}, manager, options.block_size)
