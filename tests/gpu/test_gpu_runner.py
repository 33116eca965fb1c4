"""How `.ci/gpu` runs its parts and reports them. Workers import this file, so it imports nothing slow."""

import json
import os
import shutil
import subprocess
import sys
import time

import pytest

from eval.gpu.report import ROOT, Report, Row, Target, current_commit, tree_hash
from eval.gpu.runner import Part, run_parts


def passes(pid):
    yield Row("speed", {"vLLM": 6.0, "transformers": 4.0}, Target(">=", 5), details={"pid": pid})


def raises(pid):
    yield from passes(pid)
    raise RuntimeError("CUDA error: an illegal memory access\nFor debugging, consider this advice.")


def crashes(pid):
    yield from passes(pid)
    os._exit(7)


def hangs(pid):
    yield from passes(pid)
    time.sleep(600)


def is_wrong(pid):
    yield Row.of_check("check", {"error": float("nan")}, 0.1)


def run(tmp_path, parts, seconds=600):
    report = Report(tmp_path / "run.json", "abc123", dry_run=False)
    run_parts(parts, os.getpid, report, seconds)
    return report, json.loads(report.path.read_text())


def part(function, name=None, seconds=60, **options):
    return Part(name or function.__name__, f"{__name__}:{function.__name__}", seconds, **options)


def test_a_part_that_raises_crashes_or_hangs_loses_no_row_and_no_other_part(tmp_path):
    parts = [part(raises), part(crashes), part(passes), part(hangs, seconds=1), part(passes, "last")]
    report, saved = run(tmp_path, parts)
    assert [bool(each["error"]) for each in saved["parts"].values()] == [True, True, False, True, False]
    pids = [row["details"]["pid"] for each in saved["parts"].values() for row in each["rows"]]
    assert len(pids) == 5 and len(set(pids)) == 4 and pids[2] == pids[3]
    assert report.failed and saved["failed"] and saved["commit"] == "abc123"
    for line in "raises. RuntimeError: CUDA error: an illegal", "exit code 7", "hangs. It was stopped after 1 s":
        assert line in report.table()


def test_a_missed_target_passes_and_a_wrong_answer_fails(tmp_path):
    report, saved = run(tmp_path, [part(passes, processes=2)])
    assert not report.failed and [row["verdict"] for row in saved["parts"]["passes"]["rows"]] == ["missed"] * 2
    assert "vLLM 6, transformers 4" in report.table() and ">= 5" in report.table()
    assert run(tmp_path, [part(is_wrong)])[0].failed


@pytest.mark.parametrize(("first", "seconds"), [(part(raises, essential=True), 600), (part(hangs), 1)])
def test_a_part_that_is_not_reached_has_failed(tmp_path, first, seconds):
    _, saved = run(tmp_path, [first, part(passes)], seconds)
    assert saved["parts"]["passes"]["error"] and not saved["parts"]["passes"]["rows"]


def test_a_copy_with_no_git_folder_can_be_matched_with_its_commit(tmp_path):
    def git(*words):
        identity = ["-c", "user.name=a", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
        return subprocess.check_output(["git", "-C", tmp_path, *identity, *words], text=True).strip()

    package = shutil.copytree(ROOT / "kvcompress/cli", tmp_path / "cli", ignore=shutil.ignore_patterns("__pycache__"))
    (package / "bench").mkdir()  # git sorts it after bench.py
    (package / "bench/run").touch(0o755)
    assert current_commit(tmp_path) is None
    git("init")
    git("add", ".")
    git("commit", "-m", "First")
    (package / "gone/__pycache__").mkdir(parents=True)
    (package / "gone/__pycache__/old.pyc").touch()
    assert git("log", "-t", "-s", "--format=%H", f"--find-object={tree_hash(package)}")[:12] == current_commit(tmp_path)
    (package / "bench.py").write_text("")
    assert current_commit(tmp_path).endswith("-dirty")


def test_the_command_fails_with_no_gpu(tmp_path):
    pytest.importorskip("triton")
    environment = os.environ | {"OUT": str(tmp_path), "PYTHON": sys.executable, "CUDA_VISIBLE_DEVICES": ""}
    result = subprocess.run([ROOT / ".ci/gpu", "graph"], env=environment, capture_output=True, text=True)
    assert result.returncode == 1 and "finds no GPU" in result.stdout
    (file,) = tmp_path.iterdir()
    assert json.loads(file.read_text())["failed"]
