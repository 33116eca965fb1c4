"""Each test runs the real tool. Those with several processes use the loopback interface alone."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from accelerate import dispatch_model
from made_up_profile import made_up
from oracle import oracle, snapshot
from tiny import RECENT, byte_tokenizer, close, continue_text, feed, tiny, tiny_gemma_vl, tokens
from transformers import DynamicCache

from kvcompress import CompressedCache, CompressionConfig, load_model
from kvcompress.cache.document import prompt_ids
from kvcompress.coresets import METHODS
from kvcompress.experiments import run
from kvcompress.experiments.corpus import read_corpus
from kvcompress.experiments.harness.results import read_rows

ROOT = Path(__file__).parents[2]
TEXT = read_corpus([])[0].text[:300]


def launch(*words):
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "GLOO_SOCKET_IFNAME": socket.if_indextoname(1),
        "OMP_NUM_THREADS": "1",
    }
    result = subprocess.run(
        [sys.executable, *map(str, words)], capture_output=True, text=True, env=environment, timeout=240
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture
def tasks(tmp_path):
    pytest.importorskip("lm_eval")
    (tmp_path / "data.jsonl").write_text(json.dumps({"text": TEXT, "choices": ["yes", "no"], "label": 0}) + "\n")
    data = {
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": str(tmp_path / "data.jsonl")}},
        "test_split": "test",
    }
    kinds = {
        "choose": {
            "output_type": "multiple_choice",
            "doc_to_text": "text",
            "doc_to_choice": "choices",
            "doc_to_target": "label",
        },
        "roll": {"output_type": "loglikelihood_rolling", "doc_to_text": "", "doc_to_target": "text"},
        "write": {"output_type": "generate_until", "doc_to_text": "text", "doc_to_target": "text"}
        | {"generation_kwargs": {"until": ["never"], "max_gen_toks": 12}},
    }
    for name, kind in kinds.items():
        (tmp_path / f"{name}.yaml").write_text(json.dumps({"task": name, **data, **kind}))
    return tmp_path


def test_lm_eval_compresses_every_kind_of_task(tasks, model):
    from lm_eval import simple_evaluate
    from lm_eval.models.huggingface import HFLM
    from lm_eval.tasks import TaskManager

    from kvcompress.integrations.lm_eval import CompressedLM

    def responses(kind, **options):
        manager = TaskManager(include_path=str(tasks), include_defaults=False)
        lm = kind(model, tokenizer=byte_tokenizer(), **options)
        samples = simple_evaluate(lm, tasks=["choose", "roll", "write"], task_manager=manager, bootstrap_iters=0)[
            "samples"
        ]
        choose, roll, write = (samples[name][0]["filtered_resps"] for name in ("choose", "roll", "write"))
        return [choose[0][0], choose[1][0], roll[0]], write[0]

    full = responses(HFLM)
    whole = responses(CompressedLM, keep=1)
    small = responses(CompressedLM, method="uniform", keep=0.2)
    assert whole == (pytest.approx(full[0], abs=1e-2), full[1])
    assert small[1] != full[1] and all(
        abs(ours - theirs) > 0.01 for ours, theirs in zip(small[0], full[0], strict=True)
    )

    ids = torch.tensor([byte_tokenizer().encode(TEXT + " yes")])
    cache = CompressedCache(model, CompressionConfig("uniform", 0.2))
    feed(model, cache, ids[:, :-5])
    expected = oracle(model, ids, snapshot(cache))[0, -5:-1].log_softmax(1).gather(1, ids[0, -4:, None]).sum()
    assert small[0][0] == pytest.approx(expected.item(), abs=1e-3)


def test_lm_eval_scores_a_continuation_in_chunks_of_the_interval(model):
    pytest.importorskip("lm_eval")
    from kvcompress.integrations.lm_eval import CompressedLM

    ids = tokens(400)
    settings = {"memory": "1/4", "bits": 4, "interval": 32}
    cache = CompressedCache(model, CompressionConfig(**settings))
    feed(model, cache, ids[:, :299])
    logits = torch.cat([feed(model, cache, chunk) for chunk in ids[:, 299:-1].split(32, 1)], 1)
    expected = logits[0].log_softmax(1).gather(1, ids[0, 300:, None]).sum().item()

    lm = CompressedLM(model, tokenizer=byte_tokenizer(), **settings)
    [(score, _)] = lm._loglikelihood_tokens([(None, ids[0, :300].tolist(), ids[0, 300:].tolist())])
    assert score == pytest.approx(expected, abs=1e-3)


def test_lm_eval_from_its_command_line(tasks, folder):
    options = "--model", "kvcompress", "--model_args", f"pretrained={folder},memory=1/4,bits=4", "--device", "cpu"
    assert "choose" in launch("-m", "kvcompress.integrations.lm_eval", *options, "--tasks", tasks / "choose.yaml")


@pytest.mark.parametrize("method", METHODS)
def test_a_press_gives_our_logits(model, method):
    pytest.importorskip("kvpress")
    from kvcompress.integrations.kvpress import KVCompressPress

    ids = tokens(205)
    full = DynamicCache()
    ours = CompressedCache(model, CompressionConfig(method, 0.25, weighted=False))
    feed(model, ours, ids[:, :200])
    expected = feed(model, ours, ids[:, 200:201])
    with KVCompressPress(0.75, method)(model):
        feed(model, full, ids[:, :200])
    assert full.get_seq_length() == (200 if method == "rehearsal" else 50)
    close(feed(model, full, ids[:, 200:201], position_ids=torch.tensor([[200]])), expected, 1e-3)


@pytest.mark.parametrize("size", [{}, {"memory": "1/4"}, {"memory": "1/4", "method": "uniform"}, {"bits": 2}], ids=str)
def test_a_press_gives_the_logits_of_our_quantised_cache(model, size):
    pytest.importorskip("kvpress")
    from kvcompress.integrations.kvpress import KVCompressPress

    ids = tokens(301)
    keep, ratio = (1.0, 0.0) if "bits" in size else (None, None)
    ours = CompressedCache(model, CompressionConfig(keep=keep, weighted=False, **size))
    feed(model, ours, ids[:, :300])
    full = DynamicCache()
    with KVCompressPress(ratio, **size)(model):
        feed(model, full, ids[:, :300])
    pressed = feed(model, full, ids[:, 300:], position_ids=torch.tensor([[300]]))
    close(pressed, feed(model, ours, ids[:, 300:]), 1e-3)
    with pytest.raises(ValueError, match="Both memory and compression_ratio"):
        KVCompressPress(0.5, memory="1/4")


def test_a_press_in_kvpresss_pipeline(model):
    kvpress = pytest.importorskip("kvpress")
    from kvcompress.integrations.kvpress import KVCompressPress

    ask = kvpress.KVPressTextGenerationPipeline(model=model, tokenizer=byte_tokenizer())
    model.generation_config.eos_token_id = 2
    presses = None, KVCompressPress(0.0), KVCompressPress(0.8, "halving")
    full, whole, small = (ask(TEXT, question="Why?", press=press, max_new_tokens=12)["answer"] for press in presses)
    assert full == whole != small


@pytest.mark.parametrize("method", ["halving", "rehearsal"])
def test_a_device_map_with_an_offloaded_layer(model, tmp_path, method):
    names = ["model.embed_tokens", "model.layers.0", "model.norm", "model.rotary_emb", "lm_head"]
    spread = dispatch_model(tiny(), dict.fromkeys(names, "cpu") | {"model.layers.1": "disk"}, offload_dir=tmp_path)
    caches = [CompressedCache(each, CompressionConfig(method, 0.3)) for each in (spread, model)]
    outputs = [continue_text(each, cache, tokens(300)) for each, cache in zip((spread, model), caches, strict=True)]
    assert spread.model.layers[1].self_attn.o_proj.weight.is_meta
    assert torch.equal(caches[0].kept(), caches[1].kept()) and torch.equal(*outputs)


@pytest.mark.skipif(not RECENT, reason="DistributedConfig has no tp_size in 5.2")
@pytest.mark.parametrize(
    ("size", "methods", "has_profile"),
    [("keep", list(METHODS), False), ("memory", ["rehearsal", "uniform"], False), ("memory", ["rehearsal"], True)],
)
def test_tensor_parallel_ranks_give_the_one_process_result(folder, tmp_path, size, methods, has_profile):
    profile = tmp_path / "profile.safetensors" if has_profile else None
    (tmp_path / "prompt.txt").write_text(TEXT)
    torchrun = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        2,
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        free_port(),
    )
    script = ROOT / "integrations/tensor_parallel.py"
    options = (f"--{size}", "1/4", "--save", tmp_path / "cache.safetensors", "--method", *methods)
    if profile:
        made_up(tiny()).save(profile)
        options += ("--profile", profile)
    output = launch(*torchrun, script, folder, tmp_path / "prompt.txt", *options)
    assert {path.suffixes[0] for path in tmp_path.glob("cache.*")} == {".rank0of2", ".rank1of2"}
    results = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
    model, tokenizer = load_model(folder)
    ids = prompt_ids(model, tokenizer, TEXT)
    assert len(results) == 2 * len(methods)
    for result in results:
        cache = CompressedCache(model, CompressionConfig(result["method"], profile=profile, **{size: 0.25}))
        assert result["answer"] == tokenizer.decode(continue_text(model, cache, ids, 32)[0, ids.shape[1] :])
        assert result["kept"] == cache.kept()[:, 0, [result["rank"]]].tolist()


@pytest.mark.skipif(not RECENT, reason="it does not depend on transformers, so one run is enough")
def test_accelerate_launch_shards_an_experiment(tmp_path):
    settings = {"pairs": 256, "queries": 20, "methods": "uniform,halving", "tai_rhos": ""}
    overrides = [word for name, value in settings.items() for word in ("--set", f"{name}={value}")]
    config = tmp_path / "accelerate.yaml"
    config.write_text(
        json.dumps({"compute_environment": "LOCAL_MACHINE", "distributed_type": "MULTI_GPU", "num_processes": 2})
    )
    accelerate = "-m", "accelerate.commands.launch", "--config_file", config, "--main_process_ip", "127.0.0.1"
    command = "-m", "kvcompress", "eval", "e4", "--preset", "smoke", "--out", tmp_path / "two", *overrides
    launch(*accelerate, "--main_process_port", free_port(), *command)
    run("e4", tmp_path / "one", preset="smoke", **settings)
    assert sorted(path.name for path in (tmp_path / "two/e4/shards").iterdir()) == ["1-of-2", "2-of-2"]
    one, two = (read_rows(tmp_path / name / "e4/rows.jsonl") for name in ("one", "two"))
    assert two == [pytest.approx(row) for row in one]


def test_lm_eval_scores_in_mixed_precision(model):
    pytest.importorskip("lm_eval")
    from kvcompress.integrations.lm_eval import CompressedLM

    dtypes = set()
    model.lm_head.register_forward_hook(lambda module, inputs, output: dtypes.add(output.dtype))
    scorer = CompressedLM(model, tokenizer=byte_tokenizer(), keep=0.25, mixed_precision_dtype="bfloat16")
    scorer._loglikelihood_tokens([(None, list(range(3, 203)), [5, 6])], disable_tqdm=True)
    assert dtypes == {torch.bfloat16}


def test_a_press_refuses_what_it_would_get_wrong():
    pytest.importorskip("kvpress")
    from kvcompress.integrations.kvpress import KVCompressPress

    sliding = tiny("mistral", sliding_window=4096)
    with KVCompressPress(0.5)(sliding), pytest.raises(ValueError, match="sliding layers"):
        sliding(tokens(120))
    model = tiny_gemma_vl()
    ids = torch.cat([torch.full((1, 16), model.config.image_token_id), tokens(100) % 250], 1)
    with KVCompressPress(0.5)(model), pytest.raises(ValueError, match="no image"):
        model(ids, pixel_values=torch.ones(1, 3, 16, 16))


def test_a_press_on_a_multimodal_model():
    pytest.importorskip("kvpress")
    from kvcompress.integrations.kvpress import KVCompressPress

    model, ids = tiny_gemma_vl(), tokens(121) % 250
    press = KVCompressPress(0.5)
    with press(model):
        full = model(ids[:, :120]).past_key_values
    pressed = feed(model, full, ids[:, 120:])  # before another prefill makes kvpress drop its masks
    ours = CompressedCache(model, CompressionConfig(keep=0.5, weighted=False))
    feed(model, ours, ids[:, :120])
    close(pressed, feed(model, ours, ids[:, 120:]))
