"""Saving and loading a cache that has an offloaded copy."""

import json
import os
import stat
from dataclasses import replace
from pathlib import Path

import fake_device
import pytest
import torch
from oracle import oracle, snapshot
from safetensors import safe_open
from safetensors.torch import load, load_file
from tiny import LATENT, NEWEST, byte_tokenizer, close, feed, tiny, tokens
from transformers import AutoModelForCausalLM, DynamicCache

from kvcompress import CompressedCache, CompressedDocument, CompressionConfig
from kvcompress.storage.saved import SavedCache, copies

FORMATS = Path(__file__).parents[2] / "formats"
CONFIG = CompressionConfig("uniform", keep=0.1, offload="cpu")
IDS = tokens(320)


@pytest.fixture(autouse=True)
def short_parts(monkeypatch):
    monkeypatch.setattr(copies, "_PART_TOKENS", 128)


def filled(model, config=CONFIG):
    cache = CompressedCache(model, config)
    feed(model, cache, IDS[:, :300].to(model.device))
    return cache


@pytest.fixture
def path(model, tmp_path):
    filled(model).save(tmp_path / "cache")
    return tmp_path / "cache"


def metadata_of(path):
    with safe_open(path, "pt") as file:
        return file.metadata()


def assert_is_plain(model, cache):
    assert cache.offloaded_bytes == 0
    held = snapshot(cache)
    close(feed(model, cache, IDS[:, 300:]), oracle(model, IDS, held, subset=False)[:, 300:])


@pytest.mark.parametrize("family", ["llama", "gpt_oss", *["deepseek_v3"] * NEWEST])
def test_a_loaded_batch_takes_its_next_turn_as_the_saved_one_would(family, tmp_path):
    model = tiny(family, **LATENT if family == "deepseek_v3" else {})
    ids, mask = tokens(600, 3), torch.ones(3, 600).long()
    mask[1, :70] = mask[2, :299] = 0
    cache = CompressedCache(model, replace(CONFIG, offload=tmp_path / "folder"))
    for start, end in ((0, 300), (300, 303)):
        feed(model, cache, ids[:, start:end], attention_mask=mask[:, :end])
    cache.save(tmp_path / "cache")
    loaded = CompressedCache.load(tmp_path / "cache", model)
    assert loaded.config == CONFIG and [copy.tokens for copy in loaded.state.copies] == [300, 230, 1]
    for start, end in ((303, 590), (590, 591), (591, 600)):  # through a further compression
        step = {"ids": ids[:, start:end], "attention_mask": mask[:, :end]}
        close(feed(model, loaded, **step), feed(model, cache, **step), 1e-5)


def test_the_file_is_as_specified(model, path):
    assert metadata_of(path)["version"] == "5" and stat.S_IMODE(path.stat().st_mode) == 0o600
    [names] = json.loads(metadata_of(path)["state"])["copies"]
    parts = [load(load_file(path)[name].numpy().tobytes()) for name in names]
    blocks = torch.cat([part["1.blocks"] for part in parts])
    low, step = blocks[:, :, :4].flatten(2).view(torch.bfloat16).float()[:, :, None].chunk(2, 3)
    decoded = (low + blocks[:, :, 4:] * step).transpose(0, 1).flatten(1, 2)
    full = DynamicCache()
    feed(model, full, IDS[:, :300])
    exact = torch.cat([full.layers[1].keys[0], full.layers[1].values[0]], 2)
    close(decoded, exact[:, :256], float(exact.abs().max()) / 250)
    close(torch.cat([parts[-1]["1.keys"], parts[-1]["1.values"]], 2), exact[:, 256:])


def test_a_cache_with_no_copy_is_saved_as_if_there_were_no_offloading(model, tmp_path):
    for name, config in ("plain", replace(CONFIG, offload=None)), ("lost", replace(CONFIG, offload_limit="1KiB")):
        filled(model, config).save(tmp_path / name)
    plain, earlier = metadata_of(tmp_path / "plain"), metadata_of(FORMATS / "cache-4.safetensors")
    assert plain == metadata_of(tmp_path / "lost") and plain["version"] == "4" and "offload" not in plain["config"]
    assert json.loads(plain["state"]).keys() == json.loads(earlier["state"]).keys()


def test_sequences_that_share_a_copy_store_it_once(model, path, tmp_path):
    cache = CompressedCache.load(path, model)
    cache.batch_repeat_interleave(3)
    cache.save(tmp_path / "beams")
    assert metadata_of(tmp_path / "beams")["attachments"] == metadata_of(path)["attachments"]
    assert CompressedCache.load(tmp_path / "beams", model).offloaded_bytes == cache.offloaded_bytes


def test_only_the_caller_says_where_the_copy_goes(model, path, tmp_path, caplog):
    saved = SavedCache.read(path)
    replace(saved, config=saved.config | {"offload": str(tmp_path / "named"), "offload_limit": "1B"}).write(path)
    assert CompressedCache.load(path, model).state.copies[0].place.name == "cpu"
    asked = CompressedCache.load(path, model, replace(CONFIG, offload=tmp_path / "asked"))
    assert asked.offloaded_bytes and sorted(each.name for each in tmp_path.iterdir()) == ["asked", "cache"]
    assert_is_plain(model, CompressedCache.load(path, model, replace(CONFIG, offload=None)))
    assert not caplog.text


@pytest.mark.parametrize(
    "damage",
    [lambda x: x[:-1], lambda x: x[:-40_000], lambda x: x[:-30_000] + bytes([x[-30_000] ^ 1]) + x[-29_999:]],
    ids=["a byte short", "truncated", "a flipped bit"],
)
def test_a_damaged_copy_costs_only_itself(model, path, damage, caplog):
    path.write_bytes(damage(path.read_bytes()))
    assert_is_plain(model, CompressedCache.load(path, model))
    assert "is truncated or damaged" in caplog.text


def test_damage_to_the_rest_is_still_refused(model, path):
    whole = path.read_bytes()
    body = 8 + int.from_bytes(whole[:8], "little")
    listing = whole.index(b"attachments")
    for place in body + 100, listing + 16, listing + 27, listing + 50:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            CompressedCache.load(path, model)
    path.write_bytes(whole[: body + 100])
    with pytest.raises(ValueError, match="truncated"):
        CompressedCache.load(path, model)


@pytest.mark.parametrize(
    ("change", "config", "message"),
    [
        (lambda parts: [parts[:-1]], None, "does not match"),
        (lambda parts: [parts, parts], None, "does not match"),
        (lambda parts: [parts[::-1]], None, "do not fit"),
        (lambda parts: [], CONFIG, "holds no offloaded copy"),
        (lambda parts: [parts], replace(CONFIG, offload_limit="1KiB"), "Raise offload_limit"),
    ],
)
def test_a_copy_that_cannot_be_used_gives_a_warning(model, path, change, config, message, caplog):
    saved = SavedCache.read(path)
    replace(saved, copies=change(saved.copies[0])).write(path)
    assert_is_plain(model, CompressedCache.load(path, model, config))
    assert message in caplog.text


def test_a_cache_whose_folder_is_damaged_is_saved_without_its_copy(model, tmp_path, caplog):
    cache = filled(model, replace(CONFIG, offload=tmp_path))
    os.ftruncate(cache.state.copies[0].layers[0].runs[0].slab._file.descriptor, 100)
    cache.save(tmp_path / "cache")
    assert "is saved without that copy" in caplog.text
    assert_is_plain(model, CompressedCache.load(tmp_path / "cache", model))


def test_the_copy_never_passes_through_the_device(tmp_path):
    with fake_device.running() as usage:
        model = fake_device.move(tiny())
        filled(model).save(tmp_path / "cache")
        moved = []
        for offload in None, "cpu":
            usage.reset()
            cache = CompressedCache.load(tmp_path / "cache", model, replace(CONFIG, offload=offload))
            moved.append(usage.moved_bytes)
        assert cache.offloaded_bytes and moved[1] <= moved[0] + 1000


def test_a_document_keeps_its_copy(model, tmp_path):
    tokenizer = byte_tokenizer()
    document = CompressedDocument(model, tokenizer, "A text that goes on for a while. " * 10, CONFIG)
    document.save(tmp_path / "document")
    for place in None, tmp_path / "folder":
        loaded = CompressedDocument.load(tmp_path / "document", model, tokenizer, offload=place)
        assert loaded.cache.state.copies[0].place.name == str(place or "cpu")
        assert loaded.ask("Why?", 8) == document.ask("Why?", 8)


def test_the_cache_of_format_5():
    """A turn reads the copy, so its logits are near those of the stock model."""
    model = AutoModelForCausalLM.from_pretrained(FORMATS / "model")
    cache = CompressedCache.load(FORMATS / "cache-5.safetensors", model)
    expected = json.loads((FORMATS / "cache-5.json").read_text())
    assert cache.get_seq_length() == 402 and cache.kept().tolist() == expected["kept"]
    ids = torch.cat([cache.state.history.ids.long(), torch.tensor([[5, 6]])], 1)
    found = feed(model, cache, ids[:, -2:])[0, -1]
    close(found, torch.tensor(expected["logits"]))
    close(found, model(ids).logits[0, -1], 0.05)
