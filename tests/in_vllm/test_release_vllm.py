"""What release c275592 promised users of vLLM. Add to these tests, and never weaken them.

That release's plugin wrote `formats/store-1-vllm/`, with the two models that are saved there.
`test_vllm_server.py` checks `cached_tokens` and `/metrics` over HTTP, because a server is slow to start.
"""

import json
import shutil
from pathlib import Path

import pytest
from engines import answer_of, greedy, running, text
from prometheus_client import REGISTRY

from kvcompress import CompressionConfig, PrefixStore

FOLDER = Path(__file__).parents[1] / "formats" / "store-1-vllm"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("case", EXPECTED["cases"], ids=lambda case: f"{case['model']} {case['config']}")
def test_a_prefix_that_the_release_stored_is_still_a_hit(tmp_path, case):
    store = shutil.copytree(FOLDER, tmp_path / "store")  # because a store writes to its folder
    config = CompressionConfig(**case["config"] or {}, min_tokens=0)
    prompt = {"prompt_token_ids": EXPECTED["prompt"]} | ({"cache_salt": case["salt"]} if case["salt"] else {})
    with running(FOLDER / case["model"], config, store, skip_tokenizer_init=True, enable_prefix_caching=True) as engine:
        (output,) = engine.llm.generate(prompt, greedy(8, logprobs=0))
    assert output.num_cached_tokens == case["cached_tokens"] == 1152
    assert answer_of(output) == case["tokens"]
    assert output.outputs[0].cumulative_logprob == pytest.approx(case["logprob"], abs=1e-3)


def test_a_chain_of_parts_in_the_second_layout_is_still_a_hit(tmp_path):
    store = shutil.copytree(FOLDER.with_name("store-2-vllm"), tmp_path / "store")
    case = json.loads((store / "expected.json").read_text())
    prompt = {"prompt_token_ids": EXPECTED["prompt"], "cache_salt": case["salt"]}
    with running(FOLDER / "llama", CompressionConfig(**case["config"]), store, skip_tokenizer_init=True) as engine:
        (output,) = engine.llm.generate(prompt, greedy(8, logprobs=0))
    assert output.num_cached_tokens == case["cached_tokens"] and answer_of(output) == case["tokens"]
    assert output.outputs[0].cumulative_logprob == pytest.approx(case["logprob"], abs=1e-3)


def test_the_gauges_and_page_bytes_report_a_stored_prefix_and_the_limit(llama):
    def gauge(name):
        samples = [sample for metric in REGISTRY.collect() for sample in metric.samples]
        (value,) = [sample.value for sample in samples if sample.name == f"vllm:kvcompress_{name}"]
        return value

    with running(llama, CompressionConfig(), PrefixStore(), page_memory=2**20, disable_log_stats=False) as engine:
        assert engine.llm.collective_rpc("page_bytes") == [(0, 2**20)]
        for _ in range(2):
            (output,) = engine.llm.generate({"prompt_token_ids": text(1400)}, greedy())
        ((measured, limit),) = engine.llm.collective_rpc("page_bytes")
        assert output.num_cached_tokens == 1216
        assert 0 < measured == gauge("page_bytes") < limit == gauge("page_bytes_limit") == 2**20
        assert gauge("page_bytes_in_use") == 0  # because the stored prefix is idle
