import gc
import json
import sys
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from tiny import SUPPORTED, close, feed, tiny, tokens
from transformers import AutoModelForCausalLM

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.coresets import Halving
from kvcompress.experiments.harness.results import read_json, read_rows
from kvcompress.experiments.paper.dumps import HeadDump
from kvcompress.storage.saved import format as file_format
from kvcompress.storage.saved.format import checksum

FORMATS = Path(__file__).parents[2] / "formats"


@pytest.fixture
def path(model, tmp_path):
    cache = CompressedCache(model, CompressionConfig(keep=0.25, bits=4, heads=[(0, 0), (1, 0)]))
    feed(model, cache, tokens(200))
    feed(model, cache, tokens(1))
    cache.save(tmp_path / "cache.safetensors")
    return tmp_path / "cache.safetensors"


@pytest.mark.parametrize(
    ("family", "config"),
    [
        *((family, CompressionConfig(budget=60)) for family in SUPPORTED),
        *((family, CompressionConfig(memory="1/4")) for family in ("llama", "gpt_oss")),
        ("gemma3_text", CompressionConfig("uniform", 0.5, bits=2, interval=100)),
        ("llama", CompressionConfig(keep=1)),
        ("llama", CompressionConfig(Halving(block=32), "1/3", heads=[(1, 1)], seed=3)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_loaded_cache_goes_on_as_the_saved_one_would(family, config, tmp_path):
    model, ids, mask = tiny(family), tokens(570, 2), torch.ones(2, 570).long()
    mask[1, :7] = 0
    cache = CompressedCache(model, config)
    for start, end in ((0, 300), (300, 303)):
        feed(model, cache, ids[:, start:end], attention_mask=mask[:, :end])
    cache.save(tmp_path / "cache")
    other = tiny(family)
    loaded = CompressedCache.load(tmp_path / "cache", other)
    assert loaded.config == config and torch.equal(loaded.kept(), cache.kept())
    for start, end in ((303, 304), (304, 560), (560, 570)):  # through a further compression
        step = {"ids": ids[:, start:end], "attention_mask": mask[:, :end]}
        close(feed(other, loaded, **step), feed(model, cache, **step), 1e-5)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file(model, path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        CompressedCache.load(path, model)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("layers.0.packed.lengths", lambda x: x + 1, "inconsistent lengths"),
        ("layers.1.packed.values", lambda x: x[1:], "inconsistent lengths"),
        ("history.ids", lambda x: x[:, 1:], "inconsistent lengths"),
        ("layers.0.packed.positions", lambda x: x + 500, "inconsistent positions"),
        ("layers.0.packed.log_weights", lambda x: x * torch.nan, "not finite"),
        ("layers.0.packed4.keys", lambda x: x[:, 1:], "inconsistent lengths"),
        ("layers.0.packed4.steps", lambda x: x.float(), "inconsistent types"),
        ("layers.0.packed4.steps", lambda x: x / 0, "not finite"),
        ("layers.0.key_basis.mean", lambda x: x[:, :1], "inconsistent lengths"),
        ("layers.0.sources", lambda x: x + 1, "inconsistent lengths"),
        ("layers.1.values", lambda x: x * torch.nan, "not finite"),
        ("version", lambda _: "99", "newer format version 99.*Upgrade"),
        ("format", lambda _: "pt", "not a saved cache"),
        ("state", lambda _: "[]", "damaged"),
        ("config", lambda _: '{"method": "uniform", "colour": 1}', "damaged"),
    ],
)
def test_a_damaged_file(model, path, name, change, message):
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors = {key: tensor.clone() for key, tensor in load_file(path).items()}
    target = tensors if name in tensors else metadata
    target[name] = change(target[name])
    tensors = {key: tensor.contiguous() for key, tensor in tensors.items()}
    metadata["checksum"] = checksum(tensors, metadata)  # as from a faulty writer
    save_file(tensors, path, metadata)
    with pytest.raises(ValueError, match=message):
        CompressedCache.load(path, model)


@pytest.mark.parametrize(
    "other", [{"seed": 1}, {"num_hidden_layers": 3}, {"family": "qwen2"}, {"dtype": torch.bfloat16}], ids=str
)
def test_another_models_cache(path, other):
    with pytest.raises(ValueError, match="another model"):
        CompressedCache.load(path, tiny(**other))


def test_any_flipped_bit_is_noticed(model, path):
    whole = path.read_bytes()
    header_end = 8 + int.from_bytes(whole[:8], "little")
    for place in (whole.index(b"intact") + 10, *range(header_end, len(whole), 2999)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(ValueError, match="checksum"):
            CompressedCache.load(path, model)


def test_a_callers_mistake_is_not_blamed_on_the_file(model, path):
    with pytest.raises(TypeError, match="Expected a CompressionConfig"):
        CompressedCache.load(path, model, {"keep": 0.5})


def test_a_failed_save_leaves_the_old_file(model, path, monkeypatch):
    before, cache = path.read_bytes(), CompressedCache.load(path, model)
    monkeypatch.setattr(file_format, "save_file", lambda tensors, scratch, metadata: scratch.write_text("half") / 0)
    with pytest.raises(ZeroDivisionError):
        cache.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


# Each file in formats/ was written by the format version in its name.
# Every later release must open them: never rewrite them.


@pytest.mark.parametrize(("version", "length"), [(1, 42), (2, 402), (3, 402), (4, 402)])
def test_the_cache_of_each_format(version, length):
    model = AutoModelForCausalLM.from_pretrained(FORMATS / "model")
    cache = CompressedCache.load(FORMATS / f"cache-{version}.safetensors", model)
    expected = json.loads((FORMATS / f"cache-{version}.json").read_text())
    assert cache.get_seq_length() == length and cache.kept().tolist() == expected["kept"]
    close(feed(model, cache, torch.tensor([[5]]))[0, 0], torch.tensor(expected["logits"]))


def test_a_file_that_names_no_size_keeps_a_quarter_of_the_entries(tmp_path):
    """That was the default of the releases that wrote such files."""
    with safe_open(FORMATS / "cache-4.safetensors", "pt") as file:
        metadata = file.metadata()
    tensors = load_file(FORMATS / "cache-4.safetensors")
    metadata["config"] = json.dumps(json.loads(metadata["config"]) | {"keep": None})
    save_file(tensors, tmp_path / "cache", metadata | {"checksum": checksum(tensors, metadata)})
    cache = CompressedCache.load(tmp_path / "cache", AutoModelForCausalLM.from_pretrained(FORMATS / "model"))
    cache.compress()
    assert cache.config.memory is None and cache.kept().float().mean() == 402 // 4


def test_the_head_dump_of_format_1():
    dump = HeadDump.load(FORMATS / "head-1.safetensors")
    assert dump.keys.tolist() == [[1, 0], [0, 1]] and dump.values.tolist() == [[2], [3]]
    assert dump.queries.tolist() == [[3, 4]] and dump.prompt_queries.tolist() == [[1, 1]] and dump.query_radius == 5


def test_the_results_of_format_1():
    from kvcompress.experiments.paper.reports.e4 import scaling_report

    rows, summary = read_rows(FORMATS / "e4-1" / "rows.jsonl"), read_json(FORMATS / "e4-1" / "summary.json")
    report = scaling_report(rows, summary["settings"]["eps"], summary["settings"]["pairs"])
    assert report.summary()["findings"]["fixed_size"] == summary["findings"]["fixed_size"]


def test_loading_leaves_no_allocations_behind(model, tmp_path):
    """safetensors 0.8 leaks several blocks for each tensor that it takes from a memory-mapped file."""
    feed(model, cache := CompressedCache(model, CompressionConfig(memory="1/4")), tokens(300))
    cache.save(tmp_path / "cache")
    blocks = []
    for _ in range(2):
        for _ in range(20):
            CompressedCache.load(tmp_path / "cache", model)
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    assert (blocks[1] - blocks[0]) / 20 < 20
