import errno
import gc
import multiprocessing
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import pytest
import stored
import torch
from accelerate import cpu_offload, dispatch_model
from filelock import FileLock
from hypothesis import given
from hypothesis import strategies as st
from stored import bytes_in, call, files, logits_of
from tiny import IMAGE, RECENT, close, continue_text, tiny, tiny_gemma_vl, tiny_qwen_vl, tokens

import kvcompress
from kvcompress import CompressionConfig, PrefixStore
from kvcompress.cache.reuse import identity
from kvcompress.prefix_cache import disk, writer
from kvcompress.prefix_cache.keys import Prompt
from kvcompress.prefix_cache.pieces import Piece
from kvcompress.storage.saved import format as file_format

CONFIG = CompressionConfig("uniform", keep=0.25, min_tokens=0)
DOCUMENT = tokens(400)
TEXT = DOCUMENT % 250 + 3  # with none of the ids that mark an image
COMPRESSED = 256  # whole blocks of 64, and at least 128 short of the prompt's end
STORED = 384  # those, and the whole blocks that follow


def asking(seed, length=20, document=DOCUMENT):
    return torch.cat([document, tokens(length, seed=100 + seed)], 1)


def logits(model, store, ids, config=CONFIG, **options):
    output = call(model, store, ids, config, 2, **options)
    if store is not None:
        store.flush()
    return logits_of(output)


def reused(model, store, ids, config=CONFIG):
    return stored.reused(model, store, ids, config)


def files_of_parts(folder):
    return [path for path in files(folder) if Piece.read(path, path.stem).layers]


@pytest.mark.parametrize("family", ["llama", "gemma3_text", *["qwen3_next"] * RECENT])
def test_with_nothing_evicted_reuse_gives_the_stock_models_logits(family, tmp_path):
    model = tiny(family)
    config = CompressionConfig(keep=1.0)
    expected = logits(model, None, asking(1), config, cache_implementation="dynamic")
    store = PrefixStore(tmp_path)
    logits(model, store, asking(0), config)
    for each in (store, PrefixStore(tmp_path)):
        assert reused(model, each, asking(1), config) >= (STORED if family == "llama" else COMPRESSED)
        close(logits(model, each, asking(1), config), expected)


@pytest.mark.parametrize(
    "config", [CONFIG, CompressionConfig(memory="1/4", min_tokens=0)], ids=["uniform", "rehearsal"]
)
def test_an_earlier_question_leaves_no_trace_in_a_later_answer(model, config, tmp_path):
    first = PrefixStore(tmp_path)
    second = PrefixStore()
    logits(model, first, asking(0, length=10), config)
    logits(model, second, asking(1, length=40), config)
    never_asked = logits(model, PrefixStore(), asking(2), config)
    for store in (first, second, PrefixStore(tmp_path)):
        assert reused(model, store, asking(2), config) == STORED
        close(logits(model, store, asking(2), config), never_asked, 2e-5)  # passes of other lengths round otherwise


@given(st.integers(0, 299))
def test_a_key_changes_with_any_token_of_its_prefix_and_no_other(place):
    ids = tokens(300)[0]
    changed = ids.clone()
    changed[place] += 1
    ours, theirs = Prompt(ids), Prompt(changed)
    lengths = (64, 128, 150, 192, 256, 300)
    assert [ours.name_at(length) == theirs.name_at(length) for length in lengths] == [x <= place for x in lengths]


def test_a_chat_goes_on_from_its_longest_stored_prefix(model):
    store = PrefixStore()
    second_turn = asking(0, 300)
    assert reused(model, store, DOCUMENT) == 0
    assert reused(model, store, second_turn) == STORED
    assert reused(model, store, asking(1, 30, second_turn)) == 640
    assert reused(model, store, asking(2, 100, second_turn[:, :-70])) == 576  # the template dropped some reasoning
    assert reused(model, store, second_turn[:, :576]) == 512  # one token must be left to feed
    assert reused(model, store, asking(4, 200, second_turn[:, :511])) == 0  # the part was fitted to one more token


def test_the_prefix_that_long_questions_share_is_stored_for_the_third(model):
    store = PrefixStore()
    assert [reused(model, store, asking(seed, 200)) for seed in range(3)] == [0, 0, 384]


@pytest.mark.parametrize("options", [{"num_beams": 2}, {"prompt_lookup_num_tokens": 2}])
def test_beams_and_drafts_go_on_from_a_stored_prefix(model, options):
    expected = continue_text(model, None, asking(0), **options)
    with kvcompress.enable(model, CompressionConfig(keep=1.0), PrefixStore()):
        for _ in range(2):
            assert torch.equal(continue_text(model, None, asking(0), **options), expected)


def test_stored_prefixes_belong_to_one_model_and_config(model, tmp_path):
    store = PrefixStore(tmp_path)
    expected = logits(model, store, DOCUMENT)
    assert reused(tiny(), store, DOCUMENT) == STORED
    close(logits(tiny(), store, DOCUMENT), expected)
    for other in (tiny(seed=1), tiny(dtype=torch.bfloat16), tiny(rms_norm_eps=0.1)):
        assert reused(other, store, DOCUMENT) == 0
    for config in (replace(CONFIG, seed=1), replace(CONFIG, keep=0.5)):
        assert reused(model, store, DOCUMENT, config) == 0
    with torch.autocast("cpu"):
        assert reused(model, store, DOCUMENT) == 0
    model.model.layers[0].self_attn.k_proj.weight.data *= 2  # as merging an adapter does
    assert reused(model, store, DOCUMENT) == 0


@pytest.mark.parametrize("is_offloaded", [False, True])
def test_stored_prefixes_belong_to_one_adapter(is_offloaded):
    peft = pytest.importorskip("peft")
    lora = peft.LoraConfig(target_modules=["k_proj", "v_proj"], init_lora_weights=False, task_type="CAUSAL_LM")
    model = peft.get_peft_model(tiny(), lora, "first")
    model.add_adapter("second", lora)
    model.eval()
    if is_offloaded:
        cpu_offload(model.get_base_model(), torch.device("cpu"))
    store = PrefixStore()

    def is_as_with_an_empty_store(**options):
        empty = logits(model, PrefixStore(), DOCUMENT, **options)
        return torch.allclose(logits(model, store, DOCUMENT, **options), empty, atol=1e-4)

    assert is_as_with_an_empty_store(adapter_names=["second"])
    assert is_as_with_an_empty_store()
    assert store.nbytes > 0
    with model.disable_adapter():
        assert is_as_with_an_empty_store()
    model.set_adapter("second")
    assert is_as_with_an_empty_store()


def test_a_prompt_that_is_more_than_its_ids_is_not_stored(model):
    store = PrefixStore()
    kvcompress.enable(model, CONFIG, store)
    padding = torch.ones_like(DOCUMENT)
    padding[:, :3] = 0
    continue_text(model, None, DOCUMENT, 1, attention_mask=padding)
    continue_text(model, None, DOCUMENT, 1, inputs_embeds=torch.zeros(1, 400, 64))
    continue_text(model, None, DOCUMENT, 1, position_ids=torch.arange(5, 405)[None])
    continue_text(model, None, tokens(400, rows=2), 1)
    assert store.nbytes == 0


@pytest.mark.skipif(not RECENT, reason="5.2 takes no encoded images")
def test_an_image_that_is_already_encoded_is_seen_and_not_stored():
    model = tiny_gemma_vl()
    ids = torch.cat([TEXT[:, :40], torch.full((1, 16), IMAGE), TEXT[:, 40:]], 1)
    pixels = torch.randn(1, 3, 16, 16, generator=torch.Generator().manual_seed(0))
    encoded = {"image": model.model.get_image_features(pixels, return_dict=True)}
    store = PrefixStore()
    close(logits(model, store, ids, mm_encoder_outputs=encoded), logits(model, None, ids, pixel_values=pixels))
    assert store.nbytes == 0


@pytest.mark.skipif(not RECENT, reason="5.2 takes images by other arguments")
def test_a_stored_prefix_in_memory_refers_to_no_part_of_the_model_that_made_it():
    maker = tiny_qwen_vl()
    store = PrefixStore()
    expected = logits(maker, store, TEXT)
    model = tiny_qwen_vl()
    model.model.rope_deltas = torch.tensor([[-12]])  # as a prompt with an image leaves it
    assert reused(model, store, TEXT) == STORED
    close(logits(model, store, TEXT), expected)
    body = weakref.ref(maker.model)
    del maker
    gc.collect()
    assert body() is None


@pytest.mark.skipif(not RECENT, reason="in 5.2 it needs its own cache class")
def test_a_model_that_cannot_go_on_from_a_prefix_still_answers():
    model = tiny("jamba", num_key_value_heads=2, attn_layer_period=2, attn_layer_offset=1, num_experts=1)
    assert torch.equal(logits(model, PrefixStore(), DOCUMENT), logits(model, None, DOCUMENT))


def test_a_model_whose_embeddings_are_offloaded(model):
    expected = logits(model, PrefixStore(), DOCUMENT)
    cpu_offload(model, torch.device("cpu"))
    store = PrefixStore()
    for _ in range(2):
        close(logits(model, store, DOCUMENT), expected)
    assert reused(model, store, DOCUMENT) == STORED


def test_fine_tunes_that_differ_only_in_offloaded_weights_share_no_stored_prefix(tmp_path):
    store = PrefixStore()
    places = dict.fromkeys(["model.embed_tokens", "model.layers.0", "model.norm", "model.rotary_emb", "lm_head"], "cpu")
    for name, scale in (("base", 1), ("tuned", 2)):
        model = tiny()
        model.name_or_path = name
        model.model.layers[1].self_attn.v_proj.weight.data *= scale
        dispatch_model(model, places | {"model.layers.1": "disk"}, offload_dir=tmp_path / name)
        assert [reused(model, store, DOCUMENT) for _ in range(2)] == [0, STORED]


@pytest.mark.parametrize("tier", ["memory", "disk"])
def test_the_least_recently_used_go_first(model, tier, tmp_path):
    sample = PrefixStore(tmp_path / "sample")
    reused(model, sample, DOCUMENT)
    if tier == "memory":
        limit = int(2.1 * sample.nbytes)
        store = PrefixStore(max_memory=limit)
    else:
        limit = int(2.1 * bytes_in(tmp_path / "sample"))
        store = PrefixStore(tmp_path / "store", max_memory=0, max_disk=limit)
    hits = []
    for seed in (1, 2, 1, 3, 1, 2):
        hits.append(reused(model, store, tokens(400, seed=seed)) == STORED)
        assert 0 < store.nbytes + bytes_in(tmp_path / "store") <= limit
    assert hits == [False, False, True, False, True, False]


def test_a_stored_prefix_over_the_limits_is_not_kept(model, tmp_path, caplog):
    store = PrefixStore(tmp_path, max_memory="1KiB", max_disk="1KiB")
    reused(model, store, DOCUMENT)
    assert store.nbytes == 0 and not files(tmp_path)
    assert "Raise max_disk" in caplog.text
    reused(model, PrefixStore(max_memory="1KiB"), DOCUMENT)
    assert "max_memory is 1024" in caplog.text


def test_files_are_private_and_those_of_others_stay(model, tmp_path):
    reused(model, PrefixStore(tmp_path), DOCUMENT)
    [file] = files_of_parts(tmp_path)
    limit = bytes_in(tmp_path) + 1000
    assert file.parent.name == "kvcompress-store-2"
    assert all(path.stat().st_mode & 0o077 == 0 for path in tmp_path.rglob("*"))
    others = [tmp_path / file.name, file.parent / "model.safetensors"]
    for path in others:
        shutil.copy(file, path)
        os.utime(path, (0, 0))
    reused(model, PrefixStore(tmp_path, max_disk=limit), tokens(400, seed=1))
    assert not file.exists()
    assert all(path.exists() for path in others)


def flip_a_bit(path, model):
    data = bytearray(path.read_bytes())
    data[-1000] ^= 1
    path.write_bytes(data)


def another_prompt(path, model):
    reused(model, PrefixStore(other := path.parents[1] / "other"), tokens(400, seed=1))
    shutil.copy(files_of_parts(other)[0], path)


def another_config(path, model):
    reused(model, PrefixStore(other := path.parents[1] / "other"), DOCUMENT, replace(CONFIG, seed=1))
    shutil.copy(files_of_parts(other)[0], path)


def cut_short(path, model):
    os.truncate(path, path.stat().st_size // 2)


def emptied(path, model):
    os.truncate(path, 0)


@pytest.mark.parametrize("damage", [flip_a_bit, another_prompt, another_config, cut_short, emptied])
def test_a_damaged_file_costs_a_miss_and_a_warning(model, damage, tmp_path, caplog):
    expected = logits(model, PrefixStore(tmp_path), DOCUMENT)
    damage(files_of_parts(tmp_path)[0], model)
    assert torch.equal(logits(model, PrefixStore(tmp_path), DOCUMENT), expected)
    assert "Dropping the stored prompt" in caplog.text
    assert reused(model, PrefixStore(tmp_path), DOCUMENT) == STORED
    assert len(files(tmp_path)) == 3  # the blocks that followed the damaged part have gone with it


def test_a_lost_block_costs_only_the_tokens_from_there_on(model, tmp_path):
    exact = CompressionConfig()
    reused(model, PrefixStore(tmp_path), DOCUMENT, exact)
    next(path for path in files(tmp_path) if Piece.read(path, path.stem).length == 192).unlink()
    assert [reused(model, PrefixStore(tmp_path), DOCUMENT, exact) for _ in range(2)] == [128, STORED]


@pytest.mark.parametrize("content", [None, b"", b"not a database" * 1000])
def test_a_damaged_index_empties_the_folder(model, content, tmp_path):
    reused(model, PrefixStore(tmp_path), tokens(400, seed=1))
    index = tmp_path / "kvcompress-store-2/index.sqlite"
    index.unlink() if content is None else index.write_bytes(content)
    assert [reused(model, PrefixStore(tmp_path), DOCUMENT) for _ in range(2)] == [0, STORED]
    assert len(files(tmp_path)) == 3


def test_a_stale_page_of_the_index_serves_no_other_prompt(model, tmp_path):
    """After a power cut, the page that finds rows by name may be older than the rows, whose numbers SQLite reuses."""
    exact = CompressionConfig()
    old, new = (tmp_path / name / "kvcompress-store-2/index.sqlite" for name in ("old", "new"))
    expected = logits(model, PrefixStore(old.parents[1]), tokens(70), exact)
    reused(model, PrefixStore(new.parents[1]), tokens(70, seed=1), exact)
    with closing(sqlite3.connect(new)) as connection:
        [[size]] = connection.execute("PRAGMA page_size")
        [[number]] = connection.execute("SELECT rootpage FROM sqlite_master WHERE name = 'by_name'")
    page = slice((number - 1) * size, number * size)
    data = bytearray(new.read_bytes())
    data[page] = old.read_bytes()[page]
    new.write_bytes(data)
    assert torch.equal(logits(model, PrefixStore(new.parents[1]), tokens(70), exact), expected)


@pytest.mark.parametrize("change", ["length = NULL", "length = -64", "nbytes = 'x'", "key = x'00'", "kind = 'pard'"])
def test_an_index_with_a_damaged_row_costs_a_miss(model, change, tmp_path):
    expected = logits(model, PrefixStore(tmp_path), DOCUMENT)
    with closing(sqlite3.connect(tmp_path / "kvcompress-store-2/index.sqlite")) as connection, connection:
        connection.execute(f"UPDATE OR IGNORE nodes SET {change}")
    assert torch.equal(logits(model, PrefixStore(tmp_path), DOCUMENT), expected)
    assert reused(model, PrefixStore(tmp_path), DOCUMENT) == STORED


def test_a_folder_that_is_out_of_reach_fails_no_request_and_warns_once(model, tmp_path, caplog):
    """A folder on a network can go stale. Only a name that is too long has that effect for every user, even root."""
    store = PrefixStore(tmp_path / "store")
    shutil.rmtree(tmp_path / "store")
    (tmp_path / "store").symlink_to("x" * 300)
    assert [reused(model, store, DOCUMENT) for _ in range(2)] == [0, STORED]
    assert ["Could not store" in record.message for record in caplog.records] == [True]


@pytest.mark.parametrize("error", [torch.OutOfMemoryError(), MemoryError(), OSError(errno.EMFILE, "Too many files")])
def test_a_sound_file_that_cannot_be_loaded_now_is_kept(model, error, tmp_path, caplog):
    store = PrefixStore(tmp_path, max_memory=0)
    reused(model, store, DOCUMENT)
    with patch.object(Piece, "read", side_effect=error):
        assert reused(model, store, DOCUMENT[:, : COMPRESSED + 1]) == 0  # too short to be stored anew
    assert "Could not load" in caplog.text
    assert reused(model, store, DOCUMENT) == STORED


def test_a_full_disk_costs_a_warning(model, tmp_path, caplog):
    resource = pytest.importorskip("resource")
    expected = logits(model, PrefixStore(), DOCUMENT)
    reused(model, PrefixStore(tmp_path), tokens(70), CompressionConfig())
    before = set(tmp_path.glob("*/*"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8192, limits[1]))  # a real write then fails halfway
    try:
        answer = logits(model, PrefixStore(tmp_path), DOCUMENT)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert torch.equal(answer, expected)
    assert "Could not store" in caplog.text and os.strerror(errno.EFBIG) in caplog.text
    assert set(tmp_path.glob("*/*")) == before


def test_a_stuck_writer_or_a_cleared_folder_fails_no_request(model, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(disk, "LOCK_SECONDS", 0.01)
    store = PrefixStore(tmp_path / "store", max_memory=0)
    with FileLock(tmp_path / "store/kvcompress-store-2/lock"):
        expected = logits(model, store, DOCUMENT)
    assert "Could not store" in caplog.text
    shutil.rmtree(tmp_path / "store")
    assert torch.equal(logits(model, store, DOCUMENT), expected)
    assert reused(model, store, DOCUMENT) == STORED


def test_no_call_waits_for_the_lock_and_the_backlog_serves_every_store_of_the_folder(model, tmp_path, caplog):
    first, second = (PrefixStore(tmp_path, max_memory=0) for _ in range(2))
    with FileLock(tmp_path / "kvcompress-store-2/lock"):
        with kvcompress.enable(model, CONFIG, first):
            continue_text(model, None, DOCUMENT, 1)
        assert stored.hit(call(model, second, DOCUMENT, CONFIG)) == STORED
        assert not files(tmp_path) and not caplog.records
    first.flush()
    assert len(files(tmp_path)) == 3


def test_the_backlog_is_bounded(model, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(writer, "MAX_BACKLOG_BYTES", 1)
    store = PrefixStore(tmp_path, max_memory=0)
    with FileLock(tmp_path / "kvcompress-store-2/lock"):
        for seed in (0, 1):
            call(model, store, tokens(400, seed=seed), CONFIG)
    store.flush()
    assert len(files(tmp_path)) == 3 and "too much is waiting" in caplog.text


def test_a_folder_that_is_deleted_stays_so(model, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(writer, "PAUSE_SECONDS", 60)
    call(model, store := PrefixStore(tmp_path / "store"), DOCUMENT, CONFIG)
    shutil.rmtree(tmp_path / "store")
    store.flush()
    assert not list(tmp_path.iterdir()) and not caplog.records


def test_a_script_that_just_ends_has_written_its_prefixes(tmp_path):
    script = (
        "import sys, kvcompress; from tiny import tiny, tokens; "
        "kvcompress.enable(model := tiny(), store=kvcompress.PrefixStore(sys.argv[1])); "
        "model.generate(tokens(400), max_new_tokens=1); del model"
    )
    paths = os.pathsep.join(str(Path(__file__).parents[up]) for up in (1, 2))
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, env=os.environ | {"PYTHONPATH": paths})
    assert stored.reused(tiny(), PrefixStore(tmp_path), DOCUMENT) == STORED


def forked(work):
    """A process that needs no imports. On one thread, since OpenMP's pool does not survive a fork."""

    def on_one_thread():
        torch.set_num_threads(1)
        work()

    process = multiprocessing.get_context("fork").Process(target=on_one_thread, daemon=True)
    process.start()
    return process


@pytest.mark.parametrize(
    ("target", "step", "survives"),
    [
        (file_format, "save_file", False),
        (Path, "chmod", False),
        (disk.Change, "apply", False),
        (disk.DiskTier, "_delete", True),
    ],
)
def test_a_killed_writer_costs_at_most_a_miss(model, target, step, survives, tmp_path, caplog):
    real = getattr(target, step)

    def die(*arguments):
        if threading.current_thread() is threading.main_thread():
            return real(*arguments)
        if step == "save_file":
            Path(arguments[1]).write_bytes(b"half a file")
        return os.kill(os.getpid(), signal.SIGKILL)

    def write():
        setattr(target, step, die)
        reused(model, PrefixStore(tmp_path), DOCUMENT)

    expected = logits(model, PrefixStore(), DOCUMENT)
    process = forked(write)
    process.join(60)
    assert process.exitcode == -signal.SIGKILL
    output = call(model, PrefixStore(tmp_path), DOCUMENT, CONFIG, 2)
    assert stored.hit(output) == survives * STORED
    close(logits_of(output), expected)
    reused(model, PrefixStore(tmp_path), tokens(400, seed=1))
    assert "interrupted writer" in caplog.text
    assert len(files(tmp_path)) == 6 and not list(tmp_path.glob("*/partial"))


def test_threads_and_processes_share_a_folder_that_is_too_small(model, tmp_path, caplog):
    prompts = [tokens(400, seed=seed) for seed in range(3)]
    expected = [logits(model, PrefixStore(tmp_path / "sample"), ids) for ids in prompts]
    limit = int(2.1 * bytes_in(tmp_path / "sample"))
    store = PrefixStore(tmp_path / "shared", max_memory=limit // 2, max_disk=limit)

    def ask(order):
        for index in order:
            close(logits(model, store, prompts[index]), expected[index])
        assert not caplog.records

    processes = [forked(lambda: ask([0, 1, 2, 0, 1])), forked(lambda: ask([2, 1, 0, 2, 1]))]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(ask, [[0, 0, 1, 2], [0, 2, 1, 1]]))
    for process in processes:
        process.join(60)
        assert process.exitcode == 0
    assert 0 < bytes_in(tmp_path / "shared") <= limit


def test_a_miss_reads_the_weights_after_its_first_token_and_a_trusted_model_only_once(model):
    events = []

    class Streamer:
        def put(self, ids):
            events.append("prompt" if ids.numel() > 1 else "token")

        def end(self):
            pass

    def checksums(model, take=identity.model_checksums):
        events.append("weights")
        return take(model)

    store = PrefixStore()
    with patch.object(identity, "model_checksums", checksums):
        for ids in (tokens(30), DOCUMENT, DOCUMENT):
            call(model, store, ids, streamer=Streamer())
        assert events == ["prompt", "token"] * 2 + ["weights"] * 2 + ["prompt", "token"]
        identity.trust_weights(model)
        assert stored.reused(model, store, DOCUMENT) == STORED and events.count("weights") == 3


@pytest.mark.parametrize("length", [100, 400])
def test_an_old_store_does_not_make_a_short_miss_read_the_weights_first(model, length, tmp_path):
    (old := tmp_path / "kvcompress-store-1").mkdir()
    (old / f"{'0' * 64}.safetensors").touch()

    def check(ids, scores):
        checksums.assert_not_called()
        return scores

    with patch.object(identity, "model_checksums", wraps=identity.model_checksums) as checksums:
        call(model, PrefixStore(tmp_path), tokens(length), logits_processor=[check])
    checksums.assert_called_once()


def test_nothing_is_stored_if_the_weights_change_during_a_call(model):
    def train(ids, scores):
        thread = threading.Thread(target=torch.no_grad()(lambda: model.model.norm.weight.mul_(2)))
        thread.start()
        thread.join()
        return scores

    call(model, store := PrefixStore(), DOCUMENT, logits_processor=[train])
    assert store.nbytes == 0


def test_a_size_for_one_call_uses_the_store_with_its_own_config(model):
    class Mine(kvcompress.coresets.Uniform):
        pass

    def hit(config, **options):
        options |= {"max_new_tokens": 1, "return_dict_in_generate": True}
        state = stored.cache_of(kvcompress.generate(model, DOCUMENT, compression=config, **options)).state
        assert state.num_compressed >= COMPRESSED
        return state.reused_tokens

    half = CompressionConfig("uniform", keep=0.5)
    with kvcompress.enable(model, store=PrefixStore()):
        assert [hit(config) for config in (CONFIG, half, CONFIG, half)] == [0, 0, STORED, STORED]
        assert [hit(half, cache_salt="ada") for _ in range(2)] == [0, STORED]
        assert hit(half, cache_prompt=False) == 0
        assert [hit(CompressionConfig(Mine(), keep=0.5), cache_salt="ada") for _ in range(2)] == [0, 0]


def test_the_log_gives_the_share_of_the_whole_cache_and_its_exact_tokens(caplog):
    with caplog.at_level("INFO", "kvcompress"):
        cache = stored.cache_of(call(tiny(dtype=torch.bfloat16), PrefixStore(), DOCUMENT, CONFIG))
    full = 400 * 2 * 2 * 2 * 16 * 2  # tokens, layers, heads, a key and a value, head_dim, bytes
    assert f"{cache.nbytes / full:.3f} of the full cache in 16 bits, and 144 tokens are still exact" in caplog.text


def test_bad_arguments_are_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="is a file"):
        PrefixStore(tmp_path / "file")
    with pytest.raises(ValueError, match="max_memory must be a size"):
        PrefixStore(max_memory="1/8")
