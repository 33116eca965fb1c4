"""Engines in the tests' own process, where their insides can be watched."""

import math
import time
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import Mock, patch

import torch
import vllm
from tiny import continue_text, feed, tokens
from vllm.platforms.cpu import CpuPlatform

from eval.bench_vllm import cpu_build
from kvcompress import CompressedCache
from kvcompress.integrations.vllm import engine_args
from kvcompress.storage.saved import SavedCache, SavedLayer

TOKEN_BYTES = 512  # what a token of a tiny model takes in vLLM's blocks


def make_llm(folder, config, store=None, pool_tokens=4096, page_memory=2**22, gpu_runner=False, **options):
    """Unless a test says otherwise, short texts are compressed too, and no exact token is reused.

    vLLM's model runner for GPUs needs Triton's interpreter, and takes ten times as long as the one for CPUs.
    vLLM would turn `async_scheduling` off on a CPU, but here it stays on if a test asks for it.
    """
    if config is not None and config.min_tokens is None:
        config = replace(config, min_tokens=0)
    ours = {"dtype": "float32", "max_num_seqs": 8, "max_num_batched_tokens": 700, "enable_prefix_caching": False}
    ours["kv_cache_memory_bytes"] = page_memory + pool_tokens * TOKEN_BYTES
    ours |= cpu_build.PLAIN_TORCH | engine_args(config, store, page_memory=page_memory)
    stock = CpuPlatform.check_and_update_config

    def keeping_async_scheduling(config):
        stock(config)
        config.scheduler_config.async_scheduling = bool(options.get("async_scheduling"))

    with patch.object(CpuPlatform, "check_and_update_config", staticmethod(keeping_async_scheduling)):
        return (vllm.LLM if gpu_runner else cpu_build.make_llm)(str(folder), **ours | options)


@contextmanager
def running(*args, **options):
    engine = Engine(make_llm(*args, **options))
    try:
        yield engine
    finally:
        engine.llm.llm_engine.engine_core.shutdown()


def text(count, seed=0):
    return tokens(count, seed=seed)[0].tolist()


def greedy(count=6, **options):
    return vllm.SamplingParams(**{"temperature": 0, "max_tokens": count, "ignore_eos": True} | options)


def stock_answer(model, prompt, count=6, cache=None):
    return continue_text(model, cache, torch.tensor([prompt]), count)[0, len(prompt) :].tolist()


def segments_of(prefix):
    """Copy each layer's segment out of vLLM's blocks."""
    return [prefix.segment(layer) for layer in range(len(prefix.placed.outline.layers))]


def adopted(prefix, model, config, folder):
    """Return a `CompressedCache` with a compressed segment of the engine's, whose blocks must still be held."""
    path = folder / "adopted"
    cache = CompressedCache(model, config)
    feed(model, cache, tokens(3))
    cache.save(path)
    segments = segments_of(prefix)
    no_buffer = torch.empty(1, segments[0].heads, 0, segments[0].key_dim, dtype=model.dtype)
    layers = [SavedLayer(no_buffer, no_buffer, segment) for segment in segments]
    replace(SavedCache.read(path), history=prefix.history(), layers=layers, num_compressed=prefix.length).write(path)
    return CompressedCache.load(path, model)


def answer_of(output):
    return list(output.outputs[0].token_ids)


class Engine:
    """After each step it checks the real segments against the scheduler's account, and that against the limit.

    A job's slices depend on no clock. It ends in the step in which it comes; or with `slice_seconds = 0`, each of the
    engine's steps takes one of the job's.
    """

    def __init__(self, llm):
        self.llm = llm
        self.front = llm.llm_engine
        self.scheduler = self.front.engine_core.engine_core.scheduler
        self.segment_manager = self.front.model_executor.driver_worker.worker.segment_manager
        self.stored = self.segment_manager.prefixes
        self.allocator = self.scheduler.planner.allocator
        self.finished = {}
        self.most_running = 0
        self.failures = self.scheduler._fail = Mock(wraps=self.scheduler._fail)
        self.count = 0
        self.slice_seconds = math.inf
        jobs = self.segment_manager.jobs
        work = jobs.work

        def untimed(seconds, report):
            while not all(job.is_ready() for job in jobs.waiting):
                time.sleep(0.001)
            work(self.slice_seconds, report)

        jobs.work = untimed

    def add(self, prompt, parameters=None, lora=None, **more):
        self.count += 1
        name = f"request {self.count}"
        self.front.add_request(name, {"prompt_token_ids": prompt, **more}, parameters or greedy(), lora_request=lora)
        return name

    def step(self):
        self.finished |= {output.request_id: output for output in self.front.step() if output.finished}
        self.most_running = max(self.most_running, len(self.scheduler.running))
        assert max(self.segment_manager.blocks, self.allocator.total) <= self.allocator.limit

    def finish(self, names):
        while self.front.has_unfinished_requests():
            self.step()
        self.check_nothing_is_left()
        return [self.finished.pop(name) for name in names]

    def run(self, prompts, parameters=None, **more):
        return self.finish([self.add(prompt, parameters, **more) for prompt in prompts])

    def answers(self, prompts, count=6, **more):
        return [answer_of(output) for output in self.run(prompts, greedy(count), **more)]

    def check_nothing_is_left(self):
        """Only stored prefixes may remain, and the scheduler and the worker must have the same ones."""
        self.step()  # the workers hear of the last request's end
        assert not (self.segment_manager.requests or self.segment_manager.jobs or self.scheduler.requests)
        assert not any(segment for layer in self.segment_manager.table.layers for segment in layer.segments)
        allocator = self.allocator
        assert not (allocator.running or allocator.waiting or allocator.grants or allocator.in_use)
        assert allocator.segments.keys() == self.stored.keys() and self.scheduler.get_kv_cache_usage() == 0
        chains = (each.chain() for each in allocator.segments.values() if each.is_stored)
        assert {each.key for chain in chains for each in chain} == self.stored.keys()
        pool = self.scheduler.kv_cache_manager.block_pool
        assert pool.num_gpu_blocks - 1 - allocator.pool.num_free == allocator.total == self.segment_manager.blocks
