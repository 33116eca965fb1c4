"""The Python names that releases bc254ec, 13c480a and c275592 documented, used as their programs use them.

test_release_commands.py does the same for the command line, and test_release_files.py for what they wrote.
These files pin only what the docs and the examples show. Add to them when a release adds to that. Change a line only
for a break that CHANGELOG.md lists, never to make a change pass.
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
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from tiny import QUARTER, RECENT, byte_tokenizer, tiny, tokens

import kvcompress
from kvcompress import CompressedCache, CompressedDocument, CompressionConfig, PrefixStore, generate, load_model, select
from kvcompress.cache.masked import MaskedCache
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

ROOT = Path(__file__).parents[2]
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
    "weighted=True, when=None, heads=None, seed=0",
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
    "kvcompress.coresets.instances:on_sphere": "count, dim, rng",
    "kvcompress.coresets.instances:sphere": "count, key_dim, value_dim, rng",
    "kvcompress.coresets.instances:clustered": "count, key_dim, value_dim, rng",
    "kvcompress.coresets.instances:separation": "count",
    "kvcompress.coresets.instances:separation_witness": "signs, rho",
    "kvcompress.coresets.instances:mean_floor": "value_dim",
    "kvcompress.coresets.instances:spherical_code": "bits, key_dim, rho, rng",
    "kvcompress.coresets.instances:two_slack_lift": "keys, queries, rho",
}
SIGNATURES_OF_13C480A = {
    "kvcompress:CompressionConfig": "*, memory=None, bits=None, interval=None",
    "kvcompress:CompressedDocument": "*, system=None",
    "kvcompress:CompressedDocument.save": "self, path",
    "kvcompress:CompressedDocument.load": "path, model, tokenizer",
    "kvcompress:enable": "model, config=None, store=None",
    "kvcompress:disable": "model",
    "kvcompress:PrefixStore": "folder=None, max_memory='1GiB', max_disk='10GiB'",
}
SIGNATURES_OF_C275592 = {
    "kvcompress:CompressionConfig": "*, profile=None",
    "kvcompress:calibrate": "model, tokenizer, texts=None",
    "kvcompress:Profile.save": "self, path",
    "kvcompress:Profile.load": "path",
    "kvcompress.integrations.vllm:engine_args": "config=None, store=None, *, page_memory=1.0",
}
RELEASES = SIGNATURES, SIGNATURES_OF_13C480A, SIGNATURES_OF_C275592


def filled(model, config=None, kind=CompressedCache, count=200):
    cache = kind(model, config)
    model(tokens(count), **{CACHE_KEYWORD: cache})
    return cache


def parameters(name):
    module, path = name.split(":")
    function = import_module(module)
    for part in path.split("."):
        function = getattr(function, part)
    return inspect.signature(function).parameters


def check_arguments(now, *signatures):
    """Every released argument is as it was, and any other is optional."""
    known = set()
    for signature in signatures:
        released = inspect.signature(eval(f"lambda {signature}: None")).parameters
        known |= released.keys()
        for place, parameter in enumerate(released.values()):
            assert now[parameter.name].default == parameter.default
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                assert list(now)[place] == parameter.name
                assert now[parameter.name].kind is parameter.kind
    for added in now.keys() - known:
        parameter = now[added]
        assert parameter.default is not parameter.empty or parameter.kind.name.startswith("VAR_")


@pytest.mark.parametrize("name", SIGNATURES | SIGNATURES_OF_13C480A | SIGNATURES_OF_C275592)
def test_arguments_keep_their_names_places_and_defaults(name):
    check_arguments(parameters(name), *(release.get(name, "") for release in RELEASES))


def test_the_members_of_a_cache(model, tmp_path):
    assert CompressedCache(model).config == CompressionConfig()
    cache = filled(model, CompressionConfig(keep=0.25))
    assert isinstance(cache, transformers.Cache)
    assert cache.get_seq_length() == 200
    assert cache.kept().shape == (2, 1, 2)
    assert cache.kept().float().mean() == 50
    assert len(cache.positions(1, 0)) == len(cache.positions(layer=1, head=0, row=0)) == cache.kept()[1, 0, 0]
    assert 0 < cache.nbytes < filled(model, CompressionConfig(keep=1)).nbytes / 3

    duplicate = copy.deepcopy(cache)
    duplicate.crop(-3)
    assert (duplicate.get_seq_length(), cache.get_seq_length()) == (197, 200)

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


@pytest.mark.parametrize(
    ("memory", "limit"), [("1/4", 32768), (0.25, 32768), ("25%", 32768), ("32KiB", 32768), ("0.03MB", 30000)]
)
def test_a_budget_of_bytes(model, memory, limit):
    assert 0.8 * limit < filled(model, CompressionConfig(memory=memory), count=512).nbytes <= limit


def test_a_share_of_bytes_leaves_a_short_text_alone(model):
    assert (filled(model, CompressionConfig(memory="1/4"), count=255).kept() == 255).all()


def test_quantisation_alone(model):
    caches = [filled(model, CompressionConfig(keep=1.0, bits=bits)) for bits in (2, 3, 4, 8, None)]
    assert all((cache.kept() == 200).all() for cache in caches)
    assert caches[0].nbytes < caches[1].nbytes < caches[2].nbytes < caches[3].nbytes < caches[4].nbytes


def test_the_interval_between_compressions(model):
    cache = filled(model, CompressionConfig("uniform", budget=50, interval=20))
    for kept in (60, 50):
        model(tokens(10), **{CACHE_KEYWORD: cache})
        assert (cache.kept() == kept).all()


def test_enable_and_disable(model):
    def cache_of_a_call(**options):
        return model.generate(tokens(1024), max_new_tokens=1, return_dict_in_generate=True, **options).past_key_values

    with kvcompress.enable(model):
        assert cache_of_a_call().config == CompressionConfig(memory="1/8", min_tokens=4096)
        assert not isinstance(cache_of_a_call(cache_implementation="dynamic"), CompressedCache)
    assert not isinstance(cache_of_a_call(), CompressedCache)

    kvcompress.enable(model, config=CompressionConfig("uniform", 0.5, min_tokens=0))
    assert (cache_of_a_call().kept() == 512).all()
    kvcompress.disable(model)
    assert not isinstance(cache_of_a_call(), CompressedCache)


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_store(model, tmp_path, caplog, on_disk):
    store = PrefixStore(str(tmp_path), max_memory=0, max_disk="1MiB") if on_disk else PrefixStore()
    config = CompressionConfig(memory="1/4", min_tokens=0)
    with kvcompress.enable(model, config, store=store), caplog.at_level("INFO", "kvcompress"):
        for _ in range(2):
            model.generate(tokens(400), max_new_tokens=1)
    assert "Reused 384 tokens" in caplog.text
    assert (store.nbytes == 0) == on_disk


def test_a_profile(model, tmp_path):
    profile = kvcompress.calibrate(model, byte_tokenizer(), texts=[TEXT * 4])
    profile.save(tmp_path / "profile.safetensors")
    assert kvcompress.Profile.load(tmp_path / "profile.safetensors").digest == profile.digest
    for given in (profile, tmp_path / "profile.safetensors", str(tmp_path / "profile.safetensors")):
        assert filled(model, CompressionConfig(keep=0.25, profile=given)).kept().float().mean() == 50


@pytest.mark.parametrize("backend", ["cpu", "portable"])
def test_choosing_a_back_end(model, monkeypatch, backend):
    expected = generate(model, tokens(200), compression=QUARTER, max_new_tokens=4)
    monkeypatch.setenv("KVCOMPRESS_BACKEND", backend)
    assert torch.equal(generate(model, tokens(200), compression=QUARTER, max_new_tokens=4), expected)
    monkeypatch.setenv("KVCOMPRESS_BACKEND", "another")
    with pytest.raises(ValueError, match="KVCOMPRESS_BACKEND"):
        generate(model, tokens(200), compression=QUARTER, max_new_tokens=4)


def test_a_cache_in_generate(model):
    ids = tokens(200)
    config = CompressionConfig(keep=0.25)
    expected = generate(model, ids, compression=config, max_new_tokens=4)
    for keyword in {CACHE_KEYWORD, "past_key_values"}:
        with pytest.warns(FutureWarning) if keyword != CACHE_KEYWORD else torch.no_grad():
            output = model.generate(ids, max_new_tokens=4, **{keyword: CompressedCache(model, config)})
        assert torch.equal(output, expected)
    assert torch.equal(kvcompress.generate(model, input_ids=ids, compression=config, max_new_tokens=4), expected)


def test_a_document(folder):
    model, tokenizer = load_model(folder, dtype=torch.float32)
    document = CompressedDocument(model, tokenizer, TEXT, CompressionConfig(keep=0.5))
    again = CompressedDocument.from_cache(model, tokenizer, document.cache)
    assert document.ask("Why?", max_new_tokens=5, do_sample=False) == again.ask("Why?", 5) != ""


def test_a_saved_document(folder, tmp_path):
    model, tokenizer = load_model(folder)
    document = CompressedDocument(model, tokenizer, TEXT, system="Be brief.", enable_thinking=False)
    document.save(tmp_path / "document.safetensors")
    loaded = CompressedDocument.load(tmp_path / "document.safetensors", model, tokenizer)
    assert loaded.ask("Why?", 5) == document.ask("Why?", 5) != ""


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
    logits = open_loop(model, copy.deepcopy(cache), tokens(3))
    torch.testing.assert_close(
        open_loop(model, copy.deepcopy(masked), tokens(3), chunk=None), logits, atol=1e-4, rtol=0
    )
    reply = closed_loop(model, cache, tokens(1), 4)[0]
    assert agreement(reply, closed_loop(model, masked, tokens(1), steps=4)[0]) == (1.0, 4)


def test_an_experiment_from_python(tmp_path):
    (tmp_path / "a.txt").write_text(TEXT)
    settings = {"methods": ["uniform"], "keep": [0.5], "tokens": [160], "steps": 2}
    loaded = tiny(), byte_tokenizer()
    summary = run("fidelity", tmp_path / "out", preset="smoke", model=loaded, corpus=tmp_path / "a.txt", **settings)
    assert {"format": 1, **summary} == json.loads((tmp_path / "out" / "fidelity" / "summary.json").read_text())


def test_the_lm_eval_adapter(model):
    pytest.importorskip("lm_eval")
    from lm_eval.api.registry import get_model

    from kvcompress.integrations.lm_eval import CompressedLM

    config = CompressionConfig("uniform", 0.5)
    assert get_model("kvcompress") is CompressedLM
    assert CompressedLM(model, compression=config, tokenizer=byte_tokenizer()).compression == config
    assert CompressedLM(model, method="uniform", keep=0.5, tokenizer=byte_tokenizer()).compression == config

    for start in ("ruler", "Question:"):
        adapter = CompressedLM(model, memory="1/16", bits=4, question_start=start, tokenizer=byte_tokenizer())
        assert adapter.compression == CompressionConfig(memory="1/16", bits=4)


def test_the_kvpress_adapter(model):
    pytest.importorskip("kvpress")
    from kvcompress.integrations.kvpress import KVCompressPress

    cache = transformers.DynamicCache()
    with KVCompressPress(compression_ratio=0.75, method="uniform", sinks=4, recent=32, seed=0)(model):
        model(tokens(200), **{CACHE_KEYWORD: cache})
    assert cache.get_seq_length() == 50

    now = parameters("kvcompress.integrations.kvpress:KVCompressPress")
    check_arguments(
        now,
        "compression_ratio=None, method='rehearsal', sinks=4, recent=32, seed=0, memory=None, bits=None",
        "*, profile=None",
    )


@pytest.mark.skipif(not RECENT, reason="needs tensor parallelism")
def test_the_tensor_parallel_script():
    script = [sys.executable, ROOT / "integrations" / "tensor_parallel.py", "--help"]
    usage = subprocess.run(script, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}).stdout
    for word in ("model", "prompt", "--method", "--keep", "--max-new-tokens", "--encoding"):
        assert word in usage
    for word in ("--memory", "--bits", "--profile"):
        assert word in usage


def test_the_extras():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {"hub", "lm-eval", "kvpress", "serve", "ruler", "vllm"} <= extras.keys()


def test_the_text_that_the_examples_read():
    assert "Marmalade" in files("kvcompress.cli").joinpath("demo.txt").read_text(encoding="utf-8")
