"""Engines in the tests' own process, where their insides can be watched."""

from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import Mock

import torch
import vllm
from tiny import continue_text, feed, tokens

from eval.bench_vllm import cpu_build
from kvcompress import CompressedCache
from kvcompress.integrations.vllm import engine_args
from kvcompress.storage.saved import SavedCache
from kvcompress.storage.tensors import storage_bytes

TOKEN_BYTES = 512  # what a token of a tiny model takes in vLLM's blocks


def make_llm(folder, config, store=None, pool_tokens=4096, page_memory=2**22, gpu_runner=False, **options):
    """Unless a test says otherwise, short texts are compressed too, and no exact token is reused.

    vLLM's model runner for GPUs needs Triton's interpreter, and takes ten times as long as the one for CPUs.
    """
    if config is not None and config.min_tokens is None:
        config = replace(config, min_tokens=0)
    ours = {"dtype": "float32", "max_num_seqs": 8, "max_num_batched_tokens": 700, "enable_prefix_caching": False}
    ours["kv_cache_memory_bytes"] = page_memory + pool_tokens * TOKEN_BYTES
    ours |= cpu_build.PLAIN_TORCH | engine_args(config, store, page_memory=page_memory)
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


def adopted(prefix, model, config, folder):
    """Return a `CompressedCache` with a compressed segment of the engine's."""
    path = folder / "adopted"
    cache = CompressedCache(model, config)
    feed(model, cache, tokens(3))
    cache.save(path)
    layers = list(prefix.part(model.dtype).layers.values())
    replace(SavedCache.read(path), history=prefix.history, layers=layers, num_compressed=prefix.history.seen).write(
        path
    )
    return CompressedCache.load(path, model)


def answer_of(output):
    return list(output.outputs[0].token_ids)


class Engine:
    """After each step it checks the real segments against the scheduler's account, and that against the limit."""

    def __init__(self, llm):
        self.llm = llm
        self.front = llm.llm_engine
        self.scheduler = self.front.engine_core.engine_core.scheduler
        self.segment_manager = self.front.model_executor.driver_worker.worker.segment_manager
        self.stored = self.segment_manager.prefixes.stored
        self.allocator = self.scheduler.planner.allocator
        self.finished = {}
        self.most_running = 0
        self.failures = self.scheduler._fail = Mock(wraps=self.scheduler._fail)
        self.count = 0

    def add(self, prompt, parameters=None, lora=None, **more):
        self.count += 1
        name = f"request {self.count}"
        self.front.add_request(name, {"prompt_token_ids": prompt, **more}, parameters or greedy(), lora_request=lora)
        return name

    def step(self):
        self.finished |= {output.request_id: output for output in self.front.step() if output.finished}
        self.most_running = max(self.most_running, len(self.scheduler.running))
        assert self.allocator.nbytes <= self.allocator.limit and self.segment_manager.nbytes <= self.allocator.limit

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
        assert not (
            self.segment_manager.requests or self.allocator.held or self.allocator.reserved or self.scheduler.requests
        )
        assert not any(segment for layer in self.segment_manager.table.layers for segment in layer.segments)
        assert all(node.name for node in map(self.allocator.index.get, self.stored))
        apart = sum(map(storage_bytes, self.stored.values()))  # parts may share a predictor, and each is charged for it
        assert self.segment_manager.nbytes <= apart == self.allocator.nbytes
        assert self.scheduler.get_kv_cache_usage() == 0
