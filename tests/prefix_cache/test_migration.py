"""Stored prefixes of cache format 2 serve nobody until `kvcompress migrate` adopts them for a model."""

import json
import os
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import torch
from stored import bytes_in, reused
from tiny import tiny, tokens
from transformers import AutoModelForCausalLM

from kvcompress import CompressionConfig, PrefixStore
from kvcompress.storage.saved import SavedCache

FORMATS = Path(__file__).parents[1] / "formats"
STORE = json.loads((FORMATS / "store-1" / "expected.json").read_text())
PROMPT = torch.tensor([STORE["prompt"]])
CONFIGS = [CompressionConfig(**entry["config"] or {}, min_tokens=0) for entry in STORE["entries"]]
UNIFORM = CompressionConfig("uniform", keep="1/16", recent=4, min_tokens=0)


@pytest.fixture
def model():
    return AutoModelForCausalLM.from_pretrained(FORMATS / "model")


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(FORMATS / "store-1", tmp_path / "old store")


def files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*-1/*.safetensors")}


def contents(folder):
    """Each file's checksum, which covers all of it. The order of its metadata may differ."""
    paths = list(folder.glob("*-1/*.safetensors"))
    assert all(SavedCache.read(path) for path in paths)
    headers = {name: data[8 : 8 + int.from_bytes(data[:8], "little")] for name, data in files(folder).items()}
    return {name: json.loads(header)["__metadata__"]["checksum"] for name, header in headers.items()}


def test_they_miss_with_one_message_whose_command_adopts_them(model, old, run, caplog):
    store = PrefixStore(old)
    assert [reused(model, store, PROMPT, config) for config in CONFIGS[2:4]] == [0, 0]
    [message] = [record.message for record in caplog.records if "migrate" in record.message]
    command = shlex.split(message[message.index("kvcompress migrate") :])
    assert command[2:5] == [str(old), "--model", str(FORMATS / "model")]

    assert run(*command[1:])[:2] == (0, f"Adopted 9 stored prefixes for {FORMATS / 'model'}.\n")
    migrated = files(old)
    assert len(migrated) == 9 and not migrated.keys() & files(FORMATS / "store-1").keys()
    assert "Adopted 0" in run(*command[1:])[1] and files(old) == migrated
    caplog.clear()
    shutil.rmtree(old / "kvcompress-store-2")  # where the misses have stored the prompt again
    assert [reused(model, PrefixStore(old), PROMPT, config) for config in CONFIGS] == [256] * 9
    reused(model, PrefixStore(old), PROMPT.flip(1), UNIFORM)
    assert "migrate" not in caplog.text


def test_an_adopted_prefix_serves_no_other_fine_tune(model, old):
    PrefixStore(old).migrate(model)
    model.lm_head.weight.data[0, 1] += 1  # the old keys left the head out
    assert reused(model, PrefixStore(old), PROMPT, UNIFORM) == 0


def test_other_models_prefixes_are_left_alone(model, old, run, caplog):
    reused(tiny(), PrefixStore(old), tokens(400), UNIFORM)
    assert "migrate" not in caplog.text
    before = files(old)
    code, out, err = run("migrate", old, "--model", FORMATS / "model", "--dtype", "bfloat16")
    assert code == 0 and "Adopted 0" in out and "9 of llama in float32" in err
    model.config.rms_norm_eps = 0.1
    assert PrefixStore(old).migrate(model) == PrefixStore(old).migrate(tiny()) == 0
    assert files(old) == before


def test_a_damaged_file_stops_no_other(model, old, caplog):
    path = next(old.glob("*-1/*.safetensors"))
    path.write_bytes(path.read_bytes()[:-1] + b"?")
    assert PrefixStore(old).migrate(model) == 8 and path.exists() and "Skipping" in caplog.text


def test_nothing_is_evicted_and_the_order_of_eviction_stays(model, old):
    for seconds, path in enumerate(old.glob("*-1/*.safetensors")):
        os.utime(path, (seconds, seconds))
    PrefixStore(old, max_disk="10KB").migrate(model)
    statuses = [path.stat() for path in old.glob("*-1/*.safetensors")]
    assert sorted(status.st_mtime for status in statuses) == list(range(9))
    assert {status.st_mode & 0o777 for status in statuses} == {0o600}


def test_old_files_count_toward_max_disk_and_the_oldest_go_first(model, old):
    paths = sorted(old.glob("*-1/*.safetensors"))
    for seconds, path in enumerate(paths):
        os.utime(path, (seconds, seconds))
    limit = bytes_in(old)
    assert [reused(model, PrefixStore(old, max_disk=limit), PROMPT, UNIFORM) for _ in range(2)] == [0, 384]
    stayed = [path.exists() for path in paths]
    assert bytes_in(old) <= limit and stayed == sorted(stayed) and not stayed[0] and stayed[-1]


def test_an_old_prefix_serves_only_a_prompt_of_min_tokens(model, old):
    PrefixStore(old).migrate(model)
    assert reused(model, PrefixStore(old), PROMPT, CompressionConfig()) == 0


def test_a_folder_with_no_store_is_refused_and_not_made(run, tmp_path):
    code, _, err = run("migrate", "absent", "--model", "absent/model")
    assert code == 2 and "holds no prefix cache" in err and not (tmp_path / "absent").exists()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_at_any_point_loses_nothing(model, old, tmp_path):
    for path in sorted(old.glob("*-1/*.safetensors"))[2:]:
        path.unlink()
    whole = shutil.copytree(old, tmp_path / "whole")
    PrefixStore(whole).migrate(model)

    def is_killed(folder, step):
        """Migrate in a child, which dies with no clean-up just before its `step`-th operation on the folder."""
        if child := os.fork():
            return {9: True, 0: False}[os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])]
        try:
            torch.set_num_threads(1)  # a child has none of its parent's threads
            steps = iter(range(step))
            sys.addaudithook(lambda _, details: str(folder) in str(details[:1]) and next(steps, None) is None and die())
            PrefixStore(folder).migrate(model)
            os._exit(0)
        finally:
            os._exit(1)

    def die():
        os._exit(9)

    step = 0
    while is_killed(folder := shutil.copytree(old, tmp_path / f"killed {step}"), step):
        PrefixStore(folder).migrate(model)
        assert contents(folder) == contents(whole)
        step += 1
    assert step > 20
