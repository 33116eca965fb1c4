import json

import pytest
from tiny import LATENT, tiny

from kvcompress.cache.hf.loading import DEFAULT_HUB_ID

LLAMA = {"model_type": "llama", "num_hidden_layers": 2, "max_position_embeddings": 65536}


@pytest.fixture
def plan(run, tmp_path):
    def plan(config, *words):
        (tmp_path / "config.json").write_text(config if isinstance(config, str) else json.dumps(config))
        return run("plan", "config.json", *words)

    return plan


def test_a_file_and_its_folder_give_one_report(plan, run, tmp_path):
    code, out, _ = plan(LLAMA, "--gpu", "80GiB")
    assert code == 0 and out == run("plan", tmp_path, "--gpu", "a100 80gb", "--tokens", 32000)[1]
    assert "transformers: supported" in out and "vLLM, with max_model_len=32000: supported" in out
    rows = [line.split() for line in out.splitlines() if line.split()[:1] == ["full"]]
    assert rows == [["full", "1,000.0", "MiB", "1,000.0", "MiB", "74"]] * 2  # 32 KiB a token, in 73.6 GiB less 1.24


def test_a_hub_id_and_no_gpu(run):
    code, out, _ = run("plan", DEFAULT_HUB_ID, "--memory", "1/16")
    assert code == 0 and "8,192 tokens" in out and "180.0 MiB" in out and "11.2 MiB" in out and "fit" not in out


def test_a_host_that_refuses_says_why(plan):
    code, out, _ = plan(tiny("deepseek_v3", **LATENT).config.to_dict())
    assert code == 0 and "transformers: supported" in out and "4096: not supported" in out and "MLA" in out


def test_weights_that_are_unknown_or_too_large(plan):
    unknown = LLAMA | {"quantization_config": {"quant_method": "aqlm"}}
    assert plan(unknown)[0] == 0 and "--weights 18GiB" in plan(unknown, "--gpu", "T4")[2]
    assert "weights alone exceed" in plan(unknown, "--gpu", "T4", "--weights", "18GiB")[1]


@pytest.mark.parametrize(
    ("config", "words", "message"),
    [
        (LLAMA, ["--gpu", "80"], "such as 80GiB, or one of T4"),
        (LLAMA, ["--gpu", "4080"], "such as 80GiB"),
        (LLAMA, ["--gpu", "A100"], "A100-40GB, A100-80GB"),
        (LLAMA, ["--tokens", "70000"], "beyond the model's 65536 positions"),
        (LLAMA, ["--memory", "3"], "memory must be a share"),
        (LLAMA, ["--weights", "big"], "--weights must be a size"),
        (LLAMA | {"num_attention_heads": "many"}, [], "cannot read the config"),
        (LLAMA | {"vocab_size": -1}, [], "check its sizes"),
        ("{", [], "cannot read the config"),
        ("[]", [], "cannot read the config"),
        ({"model_type": "next_years", "auto_map": {"AutoConfig": "own.Config"}}, [], "upgrade transformers"),
        ({"model_type": "vit"}, [], "Name a causal language model"),
    ],
)
def test_bad_options_and_configs(plan, config, words, message):
    code, out, err = plan(config, *words)
    assert (code, out) == (2, "") and message in err


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (".", "holds no config.json"),
        ("absent.json", "no such file"),
        ("", "holds no config.json"),
        ("model.gguf", "is a GGUF file"),
        ("model.safetensors", "is not a config.json"),
        ("nobody/nothing", "the hub did not supply its config"),
    ],
)
def test_bad_names(run, tmp_path, name, message):
    (tmp_path / "model.safetensors").write_bytes(b"weights")
    code, _, err = run("plan", name)
    assert code == 2 and message in err


def test_a_size_under_the_floor_suits_neither_host(plan):
    out = plan(LLAMA, "--memory", "1KiB")[1]
    assert out.count("not supported") == out.count("Raise memory") == 2


@pytest.mark.parametrize("head_dim", [256, 512])
def test_wide_heads_are_said_to_be_slow(plan, head_dim):
    assert ("slow portable path" in plan(LLAMA | {"head_dim": head_dim})[1]) == (head_dim > 256)
