"""What needs no vLLM: the scheduler's side with a made-up worker, and bad input. `in_vllm/` has the real engine."""

import sys
from importlib import metadata
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kvcompress import CompressionConfig
from kvcompress.cli import main
from kvcompress.integrations.vllm import engine_args
from kvcompress.integrations.vllm.messages import Allocation, Begin, End, Forget, Handshake, WorkerReport
from kvcompress.integrations.vllm.scheduler.adapters import AdapterVersions
from kvcompress.integrations.vllm.scheduler.planner import Planner
from kvcompress.integrations.vllm.scheduler.prefix_index import Scope
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import Shape, bytes_to_prefill, most_bytes
from kvcompress.tuning import CHUNK_TOKENS

SHAPE = Shape(layers=8, kv_heads=2, group=1, head_dim=16, dtype=torch.float32)


class Worker:
    """Its segments are just the tokens that they stand for, with the greatest size that they may have."""

    def __init__(self, config):
        self.config = config
        self.prefixes = {}
        self.requests = {}

    @property
    def nbytes(self):
        return sum(
            {
                allocation: allocation.nbytes for _, allocation in [*self.prefixes.values(), *self.requests.values()]
            }.values()
        )

    def apply(self, metadata):
        for change in metadata.changes:
            match change:
                case Begin(name, key, _):
                    self.requests[name] = ([], Allocation(0)) if key is None else self.prefixes[key]
                case End(name, key) if name in self.requests:
                    segment = self.requests.pop(name)
                    self.prefixes |= {key: segment} if key else {}
                case Forget(key):
                    del self.prefixes[key]
        report = WorkerReport()
        for name, compression in metadata.compressions.items():
            boundary = metadata.boundaries[name]
            nbytes = most_bytes(self.config, SHAPE, boundary.target, boundary.tokens < boundary.target)
            allocation = report.compressed[name] = Allocation(nbytes)
            self.requests[name] = self.requests[name][0] + compression.ids, allocation
            self.prefixes |= {compression.key: self.requests[name]} if compression.key else {}
        return report


@given(st.randoms(use_true_random=True), st.booleans(), st.sampled_from(["prefill", "always"]), st.floats(1, 3))
def test_every_request_ends_with_its_own_tokens_within_the_limit(draw, caches_prefixes, when, room):
    config = CompressionConfig(memory="1/4", when=when)
    limit = int(room * bytes_to_prefill(config, SHAPE, 4000))
    planner = Planner(Settings(config, limit, caches_prefixes), [Handshake(SHAPE, limit, "")], pool_tokens=2000)
    worker = Worker(config)
    texts = {}  # each is a prompt, and then its answer of 600 tokens
    for name in "abcdefghij":
        prompt = [draw.randrange(3)] * draw.choice([0, 500, 900, 3000]) + [ord(name)] * draw.randint(1, 300)
        assert planner.add(name, prompt, draw.choice([Scope(), Scope(), None]), 600) == 600
        texts[name] = prompt + [7] * 600
    waiting = list(texts)
    running = {}  # by request: its computed tokens

    def preempt():
        name, _ = running.popitem()
        planner.preempt(name)
        waiting.insert(0, name)

    for _ in range(2000):
        if running and draw.random() < 0.1:
            preempt()
        while not planner.make_room(running):
            preempt()
        for name in list(waiting):
            if (start := planner.look_up(name, lambda *_: 0)) is not None:
                planner.admit(name)
                waiting.remove(name)
                running[name] = start.computed
        scheduled = {}
        for name, computed in running.items():
            count = min(
                planner.token_budget(name, computed), draw.randint(1, 2 * CHUNK_TOKENS), len(texts[name]) - computed
            )
            running[name] += count
            scheduled |= {name: (running[name], texts[name])} if count else {}
        report = worker.apply(planner.build_metadata(scheduled))

        assert worker.nbytes <= limit
        for name, (ids, _) in worker.requests.items():
            assert ids == texts[name][: len(ids)] and running[name] - len(ids) < CHUNK_TOKENS + 600
        for name, computed in list(running.items()):
            if computed == len(texts[name]) or draw.random() < 0.02:
                planner.finish(name)
                del running[name]
        planner.update_from_report(report)
        if not (waiting or running):
            break

    worker.apply(planner.build_metadata({}))
    assert not (waiting or running or worker.requests or planner.allocator.in_use or planner.prefix_index.pending)
    assert worker.prefixes.keys() == planner.allocator.prefixes.keys() and worker.nbytes == planner.allocator.nbytes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"config": "1/16"}, "Expected a CompressionConfig"),
        ({"store": 3}, "Expected a folder or a PrefixStore"),
        ({"page_memory": "lots"}, "page_memory must be a share"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        engine_args(**arguments)


def test_another_release_of_vllm_is_refused(monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda package: "0.36.1")
    with pytest.raises(ValueError, match=r"vLLM 0\.35.*this is vLLM 0\.36\.1"):
        engine_args()


def test_no_entry_point_reaches_a_vllm_that_has_not_asked_for_us():
    assert {point.group for point in metadata.distribution("kvcompress").entry_points} == {"console_scripts"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--engine vllm --max-memory 2GiB", "share --page-memory"),
        ("--engine vllm --device cpu", "vLLM chooses the device"),
        ("--engine vllm -- --port=0", "Give --port before the --"),
        ("--page-memory 1/2", "add --engine vllm"),
        ("MODEL -- --tensor-parallel-size 2", "add --engine vllm"),
    ],
)
def test_serve_refuses_the_other_engines_options(monkeypatch, capsys, words, message):
    monkeypatch.setattr(sys, "argv", ["kvcompress", "serve", *words.split()])
    with pytest.raises(SystemExit, match="2"):
        main()
    assert message in capsys.readouterr().err


def test_an_evicted_adapter_whose_files_changed_has_no_version_until_it_is_reloaded(tmp_path):
    first, second = (SimpleNamespace(lora_int_id=each, lora_name="", lora_path=str(tmp_path)) for each in (1, 2))
    versions = AdapterVersions(capacity=1)
    old = versions.version(first)
    versions.version(second)
    versions.forget(2)
    (tmp_path / "adapter_model.safetensors").touch()
    assert versions.version(first) is None
    versions.forget(1)
    assert versions.version(first) not in (None, old)
