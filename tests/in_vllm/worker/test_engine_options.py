"""Async scheduling, drafts, a compiled model and CUDA graphs change no answer, even while it is compressed."""

import pytest
import torch
from drafts import guessing_well
from engines import answer_of, greedy, running, text
from graphs import capture_graphs
from safetensors.torch import save_file
from tiny import tiny

from kvcompress import CompressionConfig

CONFIG = CompressionConfig(memory="1/8", interval=8)
# The first prompt ends one token after a step does, and vLLM takes such a token for a decode.
PROMPTS = [text(701), text(20, seed=1), text(300, seed=2)]
TOKENS = 20
COMPILED = {
    "enforce_eager": False,
    "compilation_config": {"custom_ops": ["none"], "mode": "DYNAMO_TRACE_ONCE", "backend": "eager"},
}


def answers(engine, prompts=PROMPTS):
    """Return each answer's tokens, and their summed log-probability, which would show any other segment."""
    outputs = engine.run(prompts, greedy(TOKENS, logprobs=0))
    return [(answer_of(each), pytest.approx(each.outputs[0].cumulative_logprob, abs=2e-3)) for each in outputs]


def check(found, expected):
    assert [(tokens, total.expected) for tokens, total in found] == expected


@pytest.fixture(scope="module")
def expected(llama):
    with running(llama, CONFIG) as engine:
        return [answers(engine, [prompt])[0] for prompt in PROMPTS]


@pytest.fixture(scope="module")
def eagle(tmp_path_factory):
    """The folder of a drafter with one random layer."""
    folder = tmp_path_factory.mktemp("eagle")
    model = tiny(num_hidden_layers=1)
    weights = {name: x for name, x in model.model.state_dict().items() if "layers" in name and "input_" not in name}
    size = model.config.hidden_size
    weights["fc.weight"] = torch.randn(size, 2 * size, generator=torch.Generator().manual_seed(0)) / size**0.5
    model.config.architectures = ["LlamaForCausalLM"]
    model.config.save_pretrained(folder)
    save_file(weights, folder / "model.safetensors")
    return folder


@pytest.mark.parametrize("slice_seconds", [0, 60])
def test_async_scheduling(llama, expected, slice_seconds):
    with running(llama, CONFIG, async_scheduling=True) as engine:
        assert engine.front.engine_core.engine_core.batch_queue_size == 2
        engine.slice_seconds = slice_seconds
        check(answers(engine), expected)


def test_a_compiled_model_with_full_graphs(llama, expected):
    with running(llama, CONFIG, gpu_runner=True, async_scheduling=True, **COMPILED) as engine:
        replays = capture_graphs(engine)
        check(answers(engine, PROMPTS[:1]), expected[:1])
        assert replays.call_count == TOKENS - 1  # every decode step, but not the prompt's last token
        check(answers(engine), expected)


@pytest.mark.parametrize(("method", "is_async"), [("ngram", False), ("eagle", True)])
def test_only_accepted_drafts_are_compressed(llama, eagle, expected, method, is_async):
    drafts = {"method": method, "num_speculative_tokens": 3} | ({"model": str(eagle)} if method == "eagle" else {})
    options = {"speculative_config": drafts, "async_scheduling": is_async, "disable_log_stats": False}
    texts = {len(prompt): prompt + tokens for prompt, (tokens, _) in zip(PROMPTS, expected, strict=True)}
    with running(llama, CONFIG, gpu_runner=True, **options) as engine, guessing_well(engine, texts):
        replays = capture_graphs(engine)
        check(answers(engine), expected)
        counts = {each.name: getattr(each, "value", None) for each in engine.llm.get_metrics()}
    assert 10 < counts["vllm:spec_decode_num_accepted_tokens"] < counts["vllm:spec_decode_num_draft_tokens"]
    assert replays.call_count > 2
