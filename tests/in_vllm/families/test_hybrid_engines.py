"""Hybrids under the conditions of a real engine: wide blocks, little memory, drafts, graphs, and an older store."""

import json
import random
import shutil
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock, patch

import pytest
import torch
from compiled_ops import standing_in
from drafts import guessing_well
from engines import answer_of, running, text
from graphs import capture_graphs
from hybrids import LOSSLESS, LOSSY, TEXT_MODELS, Family, assert_is_transformers, assert_same, scored, scores
from tiny import close
from vllm.config import CUDAGraphMode
from vllm.v1.attention.backend import AttentionCGSupport

from kvcompress.attention import batch
from kvcompress.integrations.vllm.internals.attention import _StepBuilder

STORE = Path(__file__).parents[2] / "formats" / "store-2-vllm-hybrids"


@pytest.mark.parametrize(("name", "is_async"), [("qwen3_5", False), ("nemotron_h", False), ("gemma3_text", True)])
def test_branching_chats_with_nothing_lost_are_those_of_transformers(name, is_async, tmp_path):
    """A real hybrid's blocks are wider than its window, and neither divide a chunk nor end where a prefix does."""
    rng = random.Random(0)
    options = {"block_size": 272, "page_memory": 1.0, "kv_cache_memory_bytes": 5 * 2**19, "async_scheduling": is_async}
    config = replace(LOSSLESS, min_tokens=300, interval=64)
    texts = [text(250, seed=1), text(1100, seed=2)]
    hits = preemptions = 0
    with Family.made(name, tmp_path) as family, family.engine(config, max_num_batched_tokens=200, **options) as engine:
        scheduler = engine.scheduler
        for _ in range(3):
            prompts = [each + text(rng.choice([1, 9, 70]), seed=rng.randrange(99)) for each in texts]
            prompts.append(texts[1][: rng.randrange(600, 1100)])
            names = [engine.add(prompt, scored(rng.choice([2, 12]))) for prompt in prompts]
            while engine.front.has_unfinished_requests():
                engine.step()
                if not is_async and scheduler.running and rng.random() < 0.1:
                    scheduler._preempt_request(scheduler.running.pop(), time.monotonic())
                    preemptions += 1
            outputs = engine.finish(names)
            for prompt, output in zip(prompts, outputs, strict=True):
                assert_is_transformers(output, family.model, prompt)
                hits += output.num_cached_tokens > 0
            texts = [prompt + answer_of(output) for prompt, output in zip(prompts[:2], outputs, strict=False)]
    assert hits >= 2 and (is_async or preemptions >= 2)


def test_mtp_drafts_graphs_and_async_scheduling_change_no_answer(tmp_path):
    """The answer is compressed as it grows, and each rehearsal must start from the state of its last accepted token."""
    config = replace(LOSSY, interval=5)
    prompt = text(270)
    drafts = {"method": "mtp", "num_speculative_tokens": 2}
    options = {"gpu_runner": True, "async_scheduling": True, "speculative_config": drafts, "disable_log_stats": False}
    with Family.made("qwen3_5", tmp_path) as family:
        with family.engine(config, enable_prefix_caching=False) as engine:
            (plain,) = engine.run([prompt], scored(14))
        with family.engine(config, enable_prefix_caching=False, **options) as engine:
            keep_recurrent_metadata_in_place(engine.segment_manager.host.model.runner)
            with guessing_well(engine, {len(prompt): prompt + answer_of(plain)}):
                replays = capture_graphs(engine)
                assert_same(*engine.run([prompt], scored(14)), plain)
            counts = {each.name: getattr(each, "value", None) for each in engine.llm.get_metrics()}
    assert 2 < counts["vllm:spec_decode_num_accepted_tokens"] < counts["vllm:spec_decode_num_draft_tokens"]
    assert replays.call_count > 2


def test_a_step_of_two_blocks_with_one_draft_keeps_its_state_and_publishes_no_wrong_one(tmp_path, monkeypatch):
    """The second step ends at the boundary, 1024. The model has two KV cache groups of recurrent layers."""
    layers = {"hybrid_override_pattern": "MM*", "num_hidden_layers": 3}
    monkeypatch.setitem(TEXT_MODELS, "nemotron_h", TEXT_MODELS["nemotron_h"] | layers)
    options = {"gpu_runner": True, "block_size": 128, "max_num_batched_tokens": 800}
    options["speculative_config"] = {"method": "ngram", "num_speculative_tokens": 1}
    whole = text(1400)
    with Family.made("nemotron_h", tmp_path) as family, family.engine(LOSSLESS, **options) as engine:
        speculator = engine.segment_manager.host.model.runner.speculator
        monkeypatch.setattr(speculator, "propose", lambda step, *_, **__: torch.zeros(step.num_reqs, 1).long())
        for prompt in whole, whole[:1340]:
            (output,) = engine.run([prompt], scored(1))
            assert_is_transformers(output, family.model, prompt)
    assert output.num_cached_tokens >= 1024


def keep_recurrent_metadata_in_place(runner):
    """vLLM's builders do so only if they were made for an engine with graphs."""
    with patch.multiple(
        runner.compilation_config, cudagraph_mode=CUDAGraphMode.FULL_DECODE_ONLY, max_cudagraph_capture_size=64
    ):
        for group in (group for groups in runner.attn_groups for group in groups if group.backend.is_ssm()):
            group.create_metadata_builders(runner.vllm_config, runner.device)


@pytest.mark.parametrize(
    ("drafts", "has_kernel", "support"),
    [
        (0, True, "UNIFORM_BATCH"),
        (batch.MOST_DECODE_TOKENS - 1, True, "UNIFORM_BATCH"),
        (batch.MOST_DECODE_TOKENS, True, "UNIFORM_SINGLE_TOKEN_DECODE"),
        (0, False, "NEVER"),
    ],
)
def test_graphs_hold_the_steps_that_the_kernels_take_for_decoding(drafts, has_kernel, support):
    config = Mock(num_speculative_tokens=drafts, device_config=Mock(device="cpu"))
    with patch.object(batch, "can_be_captured", return_value=has_kernel):
        assert _StepBuilder.get_cudagraph_support(config, Mock()) is AttentionCGSupport[support]


@pytest.mark.parametrize("name", ["granitemoehybrid", "gemma3_text"])
def test_stored_windows_and_states_keep_opening(name, tmp_path):
    expected = json.loads((STORE / "expected.json").read_text())[name]
    store = shutil.copytree(STORE / "store", tmp_path / "store")
    with standing_in(), running(STORE / name, LOSSY, store, max_model_len=1024, skip_tokenizer_init=True) as engine:
        (output,) = engine.run([expected["prompt"]], scored())
    assert (output.num_cached_tokens, answer_of(output)) == (256, expected["answer"])
    close(scores(output), torch.tensor(expected["logprobs"]), 1e-3)
