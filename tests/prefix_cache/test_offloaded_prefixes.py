"""The prefix cache with `offload`: a prefix brings its copy along, and the copy serves any prompt to the block."""

import gc
import json
import os
import random
import shutil
import sqlite3
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from stored import cache_of, call, files, hit, logits_of, reused
from tiny import LATENT, RECENT, close, feed, tiny, tokens
from transformers import AutoModelForCausalLM, DynamicCache

from kvcompress import CompressionConfig, PrefixStore
from kvcompress.cache import rebuilding
from kvcompress.prefix_cache import writer
from kvcompress.prefix_cache.pieces import Piece
from kvcompress.storage.offload import places

FORMATS = Path(__file__).parents[1] / "formats"
CONFIG = CompressionConfig(memory="1/12", min_tokens=400, offload="cpu")
QUICK = CompressionConfig("uniform", keep=0.1, min_tokens=400, offload="cpu")
EIGHT_BITS = 0.04  # the relative error of a tiny model's logits that the copy's quantisation can cause
BLOCK_BYTES = 2 * 2 * 68 * 32  # layers, heads, 64 tokens with 4 rows of grids, a key and a value


def text(length, seed=0):
    return tokens(length, seed=seed) % 240 + 3


def followed(ids, length, seed):
    return torch.cat([ids, text(length, 100 + seed)], 1)


DOCUMENT = text(1500)


def error(found, expected):
    return float((found - expected).norm() / expected.norm())


def is_as_stock(model, ids, output):
    """Whether the first token, which comes from a pass that reads the copy, has the stock model's logits."""
    return error(output.logits[0], model(ids, use_cache=False, logits_to_keep=1).logits[:, -1]) < EIGHT_BITS


def files_of_copies(folder):
    pieces = {path: Piece.read(path, path.stem) for path in files(folder)}
    return sorted((path for path in pieces if pieces[path].copy_tensors), key=lambda path: pieces[path].length)


@pytest.fixture
def rebuilds():
    with patch.object(rebuilding, "rebuild", wraps=rebuilding.rebuild) as rebuild:
        yield rebuild.call_args_list


@pytest.fixture
def no_other_copies(monkeypatch):
    """Other tests' copies do not count against the limit. One that waited for the garbage collector would."""
    gc.collect()
    others = places._held
    monkeypatch.setattr(places, "_held", own := Counter())
    places.RECLAIMERS.clear()
    gc.disable()
    yield
    others.update(own)  # this test's copies may be freed after it
    gc.enable()


@pytest.mark.parametrize(
    ("seed", "config", "restarts"), [(0, CONFIG, 0), (1, QUICK, 1), (2, QUICK, 0), (3, CONFIG, 0.4)]
)
def test_random_branching_chats(model, seed, config, restarts, tmp_path, caplog, monkeypatch):
    """Each prompt continues, repeats or edits an earlier text. `blocks` is a naive model of the stored copies."""
    monkeypatch.setattr("kvcompress.cache.reuse.call.REBUILD_TOKENS", 256)
    rng = random.Random(seed)
    store = PrefixStore(tmp_path)
    texts, blocks = [text(700, seed)], set()
    for turn in range(10):
        earlier = rng.choice(texts)
        kept = rng.choice([earlier.shape[1], rng.randrange(200, earlier.shape[1])])
        ids = followed(earlier[:, :kept], rng.choice([0, 7, 150, 330]), turn)
        length = ids.shape[1]
        common = max(end for end in range(0, length - 127, 64) if not end or tuple(ids[0, :end].tolist()) in blocks)
        store = PrefixStore(tmp_path) if random.Random(turn).random() < restarts else store
        output = call(model, store, ids, config, count=rng.choice([1, 1, 40]))
        store.flush()

        assert is_as_stock(model, ids, output)
        assert error(output.logits[0], call(model, None, ids, config).logits[0]) < EIGHT_BITS
        state = cache_of(output).state
        if length >= 400:
            assert hit(output) > common - 256 and state.copies[0].tokens == state.num_compressed
        texts.append(output.sequences)
        blocks |= {tuple(output.sequences[0, :end].tolist()) for end in range(64, state.num_compressed + 1, 64)}
    assert len(files_of_copies(tmp_path)) == len(blocks) and not caplog.records
    assert 0 < store.offloaded_bytes < 1.6 * len(blocks) * BLOCK_BYTES  # with spare room, and what a branch repeats


@pytest.mark.parametrize("kind", ["llama", "gemma3_text", *["qwen3_next", "deepseek_v3"] * RECENT])
def test_a_hit_takes_back_what_the_miss_did_and_answers_alike(kind, tmp_path, rebuilds):
    model = tiny(kind, **LATENT if kind == "deepseek_v3" else {})
    store = PrefixStore(tmp_path / "store")
    miss = call(model, store, DOCUMENT[:, :710], CONFIG, count=4)
    store.flush()
    elsewhere = replace(CONFIG, offload=tmp_path / "copies", offload_limit="1GB")
    for each, config in ((store, CONFIG), (store, elsewhere), (PrefixStore(tmp_path / "store"), elsewhere)):
        output = call(model, each, DOCUMENT[:, :710], config, count=4)
        assert hit(output) == 576 and not rebuilds
        close(logits_of(output), logits_of(miss), 1e-3)
        for layer in cache_of(miss).state.copies[0].layers:
            taken = cache_of(miss).taken_back(layer, 0)
            assert len(taken) and torch.equal(cache_of(output).taken_back(layer, 0), taken)


@pytest.mark.parametrize("on_disk", [False, True])
def test_an_edited_document_is_reused_to_the_block_with_no_trace_of_its_rest(model, on_disk, tmp_path, rebuilds):
    outputs = []
    for seed in range(2):
        store = PrefixStore(tmp_path / str(seed), max_memory=0) if on_disk else PrefixStore()
        reused(model, store, followed(DOCUMENT[:, :1100], 400, seed), CONFIG)
        outputs.append(call(model, store, ids := followed(DOCUMENT[:, :1100], 150, 2), CONFIG, count=4))
        assert hit(outputs[-1]) == 1088 and is_as_stock(model, ids, outputs[-1])
    assert torch.equal(*map(logits_of, outputs))
    assert reused(model, store, followed(DOCUMENT[:, :1100], 150, 3), CONFIG) == 1088
    assert len(rebuilds) == 2  # the last prompt has found what the one before it rebuilt


def test_blocks_fit_together_whatever_dtype_their_tokens_waited_in(model, tmp_path, caplog):
    """A float32 model's long prompt waits for its compression in 16 bits, and a later turn's few tokens do not."""
    reused(model, PrefixStore(tmp_path), ids := followed(DOCUMENT, 900, 1), CONFIG)
    store = PrefixStore(tmp_path)
    assert reused(model, store, followed(DOCUMENT[:, :1100], 500, 2), CONFIG) == 1088
    assert reused(model, store, ids, CONFIG) == 2240 and not caplog.records


def test_a_copy_is_rebuilt_only_where_that_pays_and_is_allowed(model, rebuilds):
    store = PrefixStore()
    config = replace(QUICK, min_tokens=1300)
    reused(model, store, DOCUMENT, config)
    assert reused(model, store, followed(DOCUMENT[:, :1100], 199, 0), config) == 0  # it is to stay exact
    assert reused(model, store, followed(DOCUMENT[:, :1100], 200, 1), config, cache_salt="other") == 0
    reused(model, store := PrefixStore(), DOCUMENT, config)
    assert reused(model, store, followed(DOCUMENT[:, :1023], 300, 2), config) == 0 and not rebuilds
    reused(model, store := PrefixStore(), DOCUMENT, config)
    assert reused(model, store, followed(DOCUMENT[:, :1024], 300, 3), config) == 1024


def test_a_model_with_windows_resumes_only_at_a_checkpoint(rebuilds):
    model, store = tiny("gemma3_text"), PrefixStore()
    hits = [reused(model, store, followed(DOCUMENT[:, :1100], 300, seed), QUICK) for seed in range(3)]
    assert hits == [0, 0, 1088] and not rebuilds


@pytest.mark.parametrize("options", [{"num_beams": 2}, {"prompt_lookup_num_tokens": 3}], ids=str)
def test_beams_and_drafts_store_their_copy_and_go_on_from_one(model, options):
    store, ids = PrefixStore(), DOCUMENT[:, :500]
    first, second = (call(model, store, ids, CONFIG, 90, **options) for _ in range(2))
    assert hit(second) == 320 and torch.equal(first.sequences, second.sequences)
    output = call(model, store, ids := followed(first.sequences, 150, 0), CONFIG)
    reused_tokens = hit(output)
    assert reused_tokens > 500

    # The answer's entries were made while it attended to a compressed text, so the stock model is given those.
    full, answer = DynamicCache(), slice(500, reused_tokens)
    with torch.no_grad():
        feed(model, full, ids[:, :reused_tokens])
        for index, stock in enumerate(full.layers):
            made = cache_of(second).state.copies[0].fetch(index, "cpu").entries(torch.float32)
            stock.keys[0, :, answer], stock.values[0, :, answer] = made.keys[:, answer], made.values[:, answer]
        assert error(output.logits[0], feed(model, full, ids[:, reused_tokens:])[:, -1]) < EIGHT_BITS


@pytest.mark.usefixtures("no_other_copies")
@pytest.mark.parametrize("kind", ["memory", "a folder of copies", "the backlog"])
def test_old_copies_make_room_for_a_new_request(model, kind, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(writer, "PAUSE_SECONDS", 60)
    store = PrefixStore(tmp_path, max_memory=0) if kind == "the backlog" else PrefixStore()
    limit = 2 * 5 * BLOCK_BYTES
    config = replace(QUICK, offload=tmp_path if "folder" in kind else "cpu", offload_limit=limit)
    for seed in range(4):
        assert cache_of(call(model, store, text(500, seed), config)).offloaded_bytes == 5 * BLOCK_BYTES
    assert store.offloaded_bytes == (0 if kind == "the backlog" else limit)
    assert [reused(model, store, text(500, seed), config) for seed in (2, 3)] == [320, 320] and not caplog.records
    if kind != "the backlog":
        output = call(model, store, text(500, 0), config)
        assert hit(output) == 0 and is_as_stock(model, text(500, 0), output) and "raise offload_limit" in caplog.text


def test_max_disk_bounds_the_copies_in_a_folder_that_has_no_limit(model, tmp_path):
    store = PrefixStore(max_disk=10 * BLOCK_BYTES)
    for seed in range(4):
        reused(model, store, text(500, seed), replace(QUICK, offload=tmp_path))
    assert store.offloaded_bytes == 10 * BLOCK_BYTES


def test_what_a_cache_made_without_its_copy_is_not_stored(model, caplog):
    store = PrefixStore()
    reused(model, store, DOCUMENT[:, :500], replace(QUICK, offload_limit=BLOCK_BYTES))
    assert "Raise offload_limit" in caplog.text and store.nbytes == store.offloaded_bytes == 0


@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 500)], ids=["missing", "cut short"])
def test_a_damaged_block_costs_the_tokens_from_there_on_and_is_mended(model, damage, tmp_path, caplog):
    reused(model, PrefixStore(tmp_path), DOCUMENT, QUICK)
    damage(files_of_copies(tmp_path)[18])
    output = call(model, store := PrefixStore(tmp_path), DOCUMENT, QUICK)
    assert hit(output) == 18 * 64 and is_as_stock(model, DOCUMENT, output)
    assert "copy ends after 1152 tokens" in caplog.text
    store.flush()
    caplog.clear()
    assert reused(model, PrefixStore(tmp_path), DOCUMENT, QUICK) == 1344 and not caplog.records


@pytest.mark.parametrize("kind", ["part", "offloaded"])
def test_an_index_that_is_wrong_about_a_kind_gives_no_wrong_answer(model, kind, tmp_path):
    reused(model, PrefixStore(tmp_path), ids := DOCUMENT[:, :500], QUICK)
    with closing(sqlite3.connect(tmp_path / "kvcompress-store-2/index.sqlite")) as connection, connection:
        connection.execute("UPDATE nodes SET kind = 'block' WHERE kind = ?", (kind,))
    assert is_as_stock(model, ids, call(model, PrefixStore(tmp_path), ids, QUICK))


@pytest.mark.parametrize("shared", [1500, 1100], ids=["a hit", "a rebuild"])
def test_a_copy_that_cannot_be_read_is_not_served_again(model, shared, tmp_path, caplog):
    store, config = PrefixStore(), replace(QUICK, offload=tmp_path)
    reused(model, store, DOCUMENT, config)
    [held, *_] = store._tiers.offloaded.copies()
    os.pwrite(held.layers[0].runs[0].slab._file.descriptor, b"damage", 500)
    ids = followed(DOCUMENT[:, :shared], 150, 0)
    assert logits_of(call(model, store, ids, config)).isfinite().all() and "is damaged" in caplog.text
    output = call(model, store, ids, config)
    assert cache_of(output).offloaded_bytes and is_as_stock(model, ids, output)


def test_prefixes_with_and_without_a_copy_are_kept_apart(model, caplog):
    store, plain = PrefixStore(), replace(QUICK, offload=None)
    hits = [reused(model, store, DOCUMENT[:, :500], config) for config in (plain, QUICK, plain, QUICK)]
    assert hits == [0, 0, 448, 320] and "for offload None, not on" in caplog.text


def test_a_stored_copy_still_hits(tmp_path):
    expected = json.loads((FORMATS / "store-2-offloaded" / "expected.json").read_text())
    store = PrefixStore(shutil.copytree(FORMATS / "store-2-offloaded", tmp_path / "store"))
    model = AutoModelForCausalLM.from_pretrained(FORMATS / "model")
    output = call(model, store, torch.tensor([expected["prompt"]]), CompressionConfig(**expected["config"]))
    assert hit(output) == expected["reused"]
    close(output.logits[0][0], torch.tensor(expected["logits"]))
