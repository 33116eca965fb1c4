"""What release bc254ec offered in docs/api.md, docs/cli.md and docs/integrations.md, used as its programs use it.

Add to this file when a release adds to the public surface. Never change or remove a line to make a change pass.
It imports only public names.
"""

import copy
import inspect
import json
import os
import subprocess
import sys
import tomllib
from dataclasses import FrozenInstanceError, dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from tiny import RECENT, byte_tokenizer, save_tiny, tiny, tokens

import kvcompress
from kvcompress import CompressedCache, CompressedDocument, CompressionConfig, generate, load_model, select
from kvcompress.cache.masked import MaskedCache
from kvcompress.cli import main
from kvcompress.coresets import (
    BalanceKV,
    Halving,
    HalvingRecentred,
    Heads,
    HeavyHitter,
    KernelHalving,
    PerQuery,
    Rehearsal,
    Selector,
    Uniform,
)
from kvcompress.experiments import run
from kvcompress.experiments.decoding import agreement, closed_loop, open_loop

ROOT = Path(__file__).parents[1]
CACHE_KEYWORD = "cache" if RECENT else "past_key_values"
TEXT = "A document that goes on for a while. " * 12
METHODS = [
    *("rehearsal", "halving", "halving_recentred", "balancekv"),
    *("kernel_halving", "uniform", "heavy_hitter", "per_query"),
]
SIGNATURES = {
    "kvcompress:CompressedCache": "model, config=None",
    "kvcompress:CompressedCache.positions": "self, layer, head, row=0",
    "kvcompress:CompressedCache.save": "self, path",
    "kvcompress:CompressedCache.load": "path, model, config=None",
    "kvcompress:CompressionConfig": "method='rehearsal', keep=None, *, budget=None, sinks=4, recent=32, "
    "weighted=True, when='prefill', heads=None, seed=0",
    "kvcompress:CompressionConfig.paper": "method, keep=None",
    "kvcompress:generate": "model, *, compression=None",
    "kvcompress:CompressedDocument": "model, tokenizer, text, config=None",
    "kvcompress:CompressedDocument.ask": "self, question, max_new_tokens=128",
    "kvcompress:CompressedDocument.from_cache": "model, tokenizer, cache",
    "kvcompress:load_model": "name=None",
    "kvcompress:select": "keys, values, size=None, method='halving', *, eps=None, delta=None, radius=None, "
    "queries=None, cap=8192, seed=0",
    "kvcompress.coresets:Rehearsal": "*, tokens=256, subset=False",
    "kvcompress.coresets:Halving": "*, cap=8192, block=None, rank=256",
    "kvcompress.coresets:HalvingRecentred": "*, cap=8192, block=None, rank=256",
    "kvcompress.coresets:BalanceKV": "*, cap=8192, block=None",
    "kvcompress.coresets:KernelHalving": "*, cap=None",
    "kvcompress.coresets:PerQuery": "*, cap=None",
    "kvcompress.coresets:Heads": "keys, values, rngs, queries=None, query_radius=None, attention=None",
    "kvcompress.experiments:run": "name, out='runs', *, preset='small', model=None, corpus=(), encoding=None, "
    "shard=None, merge=False",
    "kvcompress.experiments.decoding:open_loop": "model, cache, tokens, chunk=1",
    "kvcompress.experiments.decoding:closed_loop": "model, cache, tokens, steps",
    "kvcompress.experiments.decoding:agreement": "reference, tokens",
    "kvcompress.cache.masked:MaskedCache": "model, config=None",
    "kvcompress.cache.masked:MaskedCache.held": "self, layer, head, row=0",
    "kvcompress.cache.masked:MaskedCache.mask": "self, coresets",
    "kvcompress.coresets.bounds:log_discrepancy_size": "rho, eps, key_dim, value_dim",
    "kvcompress.coresets.bounds:log_sampling_size": "rho, eps, constant=128",
    "kvcompress.coresets.bounds:log_fixed_dimension_size": "rho, eps, value_dim, tai_constant",
    "kvcompress.coresets.bounds:log_envelope": "pairs, rho, eps, key_dim, value_dim, tai_constant=None",
    "kvcompress.coresets.bounds:log_code_size": "rho, eps, key_dim, value_dim",
    "kvcompress.coresets.bounds:log_code_floor": "rho, eps, key_dim, value_dim",
    "kvcompress.coresets.bounds:log_mean_floor": "eps, value_dim",
    "kvcompress.coresets.bounds:log_transferred_floor": "pairs, rho, eps, dimension_exponent=None",
    "kvcompress.coresets.bounds:log_halving_size": "pairs, rho, eps, key_dim, value_dim, delta",
    "kvcompress.coresets.bounds:log_per_query_size": "rho, eps",
    "kvcompress.coresets.bounds:spell": "log_value",
    "kvcompress.coresets.instances:on_sphere": "count, dim, rng",
    "kvcompress.coresets.instances:sphere": "count, key_dim, value_dim, rng",
    "kvcompress.coresets.instances:clustered": "count, key_dim, value_dim, rng",
    "kvcompress.coresets.instances:separation": "count",
    "kvcompress.coresets.instances:separation_witness": "signs, rho",
    "kvcompress.coresets.instances:mean_floor": "value_dim",
    "kvcompress.coresets.instances:spherical_code": "bits, key_dim, rho, rng",
    "kvcompress.coresets.instances:two_slack_lift": "keys, queries, rho",
}
# Each experiment with every setting of docs/cli.md, at a size that takes seconds.
SETTINGS = {
    "fidelity": "methods=rehearsal:subset,rehearsal:all,uniform:paper keep=1/2 tokens=160 documents=1 questions=0 "
    "seeds=1 steps=2 answer_tokens=2 peers=",
    "e1": "lengths=256 short_lengths=128 per_length=1 controls=1 steps=64",
    "e2": "methods=uniform,heavy_hitter keep=1/4 heads=2 prompts=1 seeds=1 steps=64 sphere_queries=100",
    "e3": "methods=uniform keep=1/4 heads=2 prompts=1 tokens=128 steps=4",
    "e4": "methods=uniform,halving families=sphere key_dims=2 value_dims=1 rhos=1,2 pairs=128 queries=100 seeds=1 "
    "eps=0.1 separation_dims=16 separation_seeds=1 uncapped_rhos=1 tai_rhos=1",
}


def filled(model, config=None, kind=CompressedCache, count=200):
    cache = kind(model, config)
    model(tokens(count), **{CACHE_KEYWORD: cache})
    return cache


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")

    def command(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["kvcompress", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        output, errors = capsys.readouterr()
        assert stop.value.code == status, errors
        return output

    return command


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    module, path = name.split(":")
    function = import_module(module)
    for part in path.split("."):
        function = getattr(function, part)
    now = inspect.signature(function).parameters
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    for place, parameter in enumerate(released.values()):
        assert now[parameter.name].default == parameter.default
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            assert list(now)[place] == parameter.name
            assert now[parameter.name].kind is parameter.kind
    for added in now.keys() - released.keys():
        parameter = now[added]
        assert parameter.default is not parameter.empty or parameter.kind.name.startswith("VAR_")


def test_the_members_of_a_cache(model, tmp_path):
    cache = filled(model)
    assert isinstance(cache, transformers.Cache)
    assert cache.config == CompressionConfig()
    assert cache.get_seq_length() == 200
    assert cache.kept().shape == (2, 1, 2)
    assert cache.kept().float().mean() == 50
    assert len(cache.positions(1, 0)) == len(cache.positions(layer=1, head=0, row=0)) == cache.kept()[1, 0, 0]
    assert 0 < cache.nbytes < filled(model, CompressionConfig(keep=1)).nbytes / 3

    twin = copy.deepcopy(cache)
    twin.crop(-3)
    assert (twin.get_seq_length(), cache.get_seq_length()) == (197, 200)

    cache.save(tmp_path / "cache.safetensors")
    assert torch.equal(CompressedCache.load(tmp_path / "cache.safetensors", model).kept(), cache.kept())
    smaller = CompressedCache.load(str(tmp_path / "cache.safetensors"), model, config=CompressionConfig(budget=40))
    smaller.compress()
    assert smaller.kept().float().mean() == 40

    cache.reset()
    assert cache.get_seq_length() == 0


@pytest.mark.parametrize("keep", [0.25, "25%", "1/4"])
@pytest.mark.parametrize("method", METHODS)
def test_methods_by_name(model, method, keep):
    assert filled(model, CompressionConfig(method.upper(), keep)).kept().float().mean() == 50


def test_the_fields_of_a_config(model):
    config = CompressionConfig(
        method="uniform", budget=20, sinks=2, recent=3, weighted=False, when="always", heads=[(1, 0)], seed=5
    )
    cache = filled(model, config)
    assert cache.kept()[:, 0].tolist() == [[200, 200], [20, 200]]
    assert {0, 1, 197, 198, 199} <= set(cache.positions(1, 0).tolist())
    with pytest.raises(FrozenInstanceError):
        config.seed = 1

    paper = CompressionConfig.paper("halving", 0.25, seed=1)
    assert (paper.method, paper.sinks, paper.recent, paper.weighted, paper.seed) == (Halving(), 0, 0, False, 1)


def test_a_cache_in_generate(model):
    ids = tokens(200)
    config = CompressionConfig(keep=0.25)
    expected = generate(model, ids, compression=config, max_new_tokens=4)
    for keyword in {CACHE_KEYWORD, "past_key_values"}:
        with pytest.warns(FutureWarning) if keyword != CACHE_KEYWORD else torch.no_grad():
            output = model.generate(ids, max_new_tokens=4, **{keyword: CompressedCache(model, config)})
        assert torch.equal(output, expected)
    assert torch.equal(kvcompress.generate(model, input_ids=ids, max_new_tokens=4), expected)


def test_a_document(folder):
    model, tokenizer = load_model(folder, dtype=torch.float32)
    document = CompressedDocument(model, tokenizer, TEXT, CompressionConfig(keep=0.5))
    again = CompressedDocument.from_cache(model, tokenizer, document.cache)
    assert document.ask("Why?", max_new_tokens=5, do_sample=False) == again.ask("Why?", 5) != ""


@pytest.mark.parametrize("method", [*METHODS, "tai"])
def test_select(method):
    keys, values, queries = np.random.default_rng(0).normal(size=(3, 64, 2))
    chosen = select(keys, torch.from_numpy(values), 16, method, queries=queries, radius=1.0, cap=None, seed=1)
    assert chosen.indices.shape == chosen.log_weights.shape == (16,)
    assert chosen.keys.shape == chosen.values.shape == (16, 2)
    assert chosen.note == ""


def test_select_for_an_error():
    keys, values = np.random.default_rng(0).normal(size=(2, 64, 2))
    assert select(keys, values, eps=0.5, delta=0.1, radius=0.1).note


@pytest.mark.parametrize(
    "method",
    [
        Rehearsal(tokens=None, subset=True),
        Halving(cap=None, block=64, rank=32),
        HalvingRecentred(cap=128, block=None, rank=32),
        BalanceKV(cap=None, block=64),
        KernelHalving(cap=None),
        PerQuery(cap=None),
        Uniform(),
        HeavyHitter(),
    ],
    ids=repr,
)
def test_method_objects(model, method):
    assert filled(model, CompressionConfig(method, 0.25)).kept().float().mean() == 50


@pytest.mark.parametrize("field", ["queries", "query_radius", "attention"])
def test_a_method_of_ones_own(model, field):
    @dataclass(frozen=True)
    class First(Selector):
        needs = field
        samples = True

        def select(self, heads: Heads, size: int):
            assert len(heads.keys) == len(heads.values) == len(heads.rngs) == len(getattr(heads, field))
            return torch.arange(size).expand(len(heads.keys), size)

    assert filled(model, CompressionConfig(First(), budget=20, recent=0)).positions(0, 0).tolist() == list(range(20))


def test_the_research_names(model):
    masked = filled(model, CompressionConfig("uniform", 0.25), MaskedCache)
    cache = filled(model, CompressionConfig("uniform", 0.25))
    assert (masked.masked() == 150).all()
    assert len(masked.held(0, 0)) == 200
    logits = open_loop(model, copy.deepcopy(cache), tokens(3))
    torch.testing.assert_close(
        open_loop(model, copy.deepcopy(masked), tokens(3), chunk=None), logits, atol=1e-4, rtol=0
    )
    reply = closed_loop(model, cache, tokens(1), 4)[0]
    assert agreement(reply, closed_loop(model, masked, tokens(1), steps=4)[0]) == (1.0, 4)

    whole = filled(model, CompressionConfig(keep=1), MaskedCache)
    whole.mask({(0, 1): whole.held(0, 1)[:10]})
    assert whole.masked()[0, 0].tolist() == [0, 190]


def test_the_demo_command(command, tmp_path):
    folder = save_tiny(tmp_path / "model", max_position_embeddings=16384)  # a byte is a token
    assert "uniform" in command("demo", "--method", "uniform", "--keep", "1/8", "--model", folder, "--device", "cpu")


def test_the_generate_command(command, folder, tmp_path):
    (tmp_path / "letter.txt").write_text(TEXT + "é", encoding="cp1252")
    common = "--model", folder, "--device", "cpu", "--max-new-tokens", 4
    letter = "--file", "letter.txt", "--encoding", "cp1252"
    assert command("generate", "Why?", *common) == command("generate", "--prompt", "Why?", *common)
    assert command("generate", "Who?", *letter, "--keep", "1/8", "--method", "uniform", "--seed", 1, *common)
    command("generate", *letter, "--budget", 64, "--save-cache", "letter.safetensors", *common)
    loaded = command("generate", "Who?", "--load-cache", "letter.safetensors", *common)
    assert loaded == command("generate", "Who?", *letter, "--budget", 64, *common)
    command("generate", "Who?", "--keep", "2", *common, status=2)


def test_the_eval_and_census_commands(command, folder, tmp_path):
    def settings(name):
        return [word for setting in SETTINGS[name].split() for word in ("--set", setting)]

    (tmp_path / "corpus").mkdir()
    (tmp_path / "corpus" / "a.txt").write_text(inspect.getdoc(json) * 2)
    common = "--model", folder, "--device", "cpu", "--corpus", "corpus", "--encoding", "utf-8", "--out", "out"
    command("census", "--preset", "smoke", *common, *settings("e1"))
    for name in ("fidelity", "e1", "e2", "e3"):
        command("eval", name, "--preset", "smoke", *common, *settings(name))
    for shard in ("1/2", "2/2"):
        command("eval", "e4", "--out", "out", *settings("e4"), "--shard", shard)
    command("eval", "e4", "--out", "out", *settings("e4"), "--merge")
    for name in SETTINGS:
        assert {"rows.jsonl", "summary.json", "report.html"} <= set(os.listdir(tmp_path / "out" / name))


def test_an_experiment_from_python(tmp_path):
    (tmp_path / "a.txt").write_text(TEXT)
    settings = {"methods": ["uniform"], "keep": [0.5], "tokens": [160], "steps": 2}
    loaded = tiny(), byte_tokenizer()
    summary = run("fidelity", tmp_path / "out", preset="smoke", model=loaded, corpus=tmp_path / "a.txt", **settings)
    assert {"format": 1, **summary} == json.loads((tmp_path / "out" / "fidelity" / "summary.json").read_text())


def test_the_lm_eval_adapter(model):
    pytest.importorskip("lm_eval")
    from lm_eval.api.registry import get_model

    from integrations.lm_evaluation_harness import CompressedLM

    config = CompressionConfig("uniform", 0.5)
    assert get_model("kvcompress") is CompressedLM
    assert CompressedLM(model, compression=config, tokenizer=byte_tokenizer()).compression == config
    assert CompressedLM(model, method="uniform", keep=0.5, tokenizer=byte_tokenizer()).compression == config


def test_the_kvpress_adapter(model):
    pytest.importorskip("kvpress")
    from integrations.kvpress_press import KVCompressPress

    cache = transformers.DynamicCache()
    with KVCompressPress(compression_ratio=0.75, method="uniform", sinks=4, recent=32, seed=0)(model):
        model(tokens(200), **{CACHE_KEYWORD: cache})
    assert cache.get_seq_length() == 50


@pytest.mark.skipif(not RECENT, reason="needs tensor parallelism")
def test_the_tensor_parallel_script():
    script = [sys.executable, ROOT / "integrations" / "tensor_parallel.py", "--help"]
    usage = subprocess.run(script, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}).stdout
    for word in ("model", "prompt", "--method", "--keep", "--max-new-tokens", "--encoding"):
        assert word in usage


def test_the_extras():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {"hub", "lm-eval", "kvpress", "distributed"} <= extras.keys()
