"""What needs no vLLM: the scheduler's side with a made-up worker, and bad input. `in_vllm/` has the real engine."""

import sys
from functools import partial
from importlib import metadata
from itertools import accumulate, takewhile
from types import SimpleNamespace
from typing import NamedTuple

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kvcompress import CompressionConfig
from kvcompress.cli import main
from kvcompress.integrations.vllm import engine_args
from kvcompress.integrations.vllm.boundaries import longest_chunk
from kvcompress.integrations.vllm.messages import Begin, End, Forget, Handshake, Keep, Sizes, WorkerReport
from kvcompress.integrations.vllm.scheduler.adapters import AdapterVersions
from kvcompress.integrations.vllm.scheduler.planner import Planner
from kvcompress.integrations.vllm.scheduler.prefix_index import Scope
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import Shape, bytes_to_prefill, least_pool_tokens, most_bytes, segment_limit
from kvcompress.tuning import CHUNK_TOKENS

SHAPE = Shape(layers=8, kv_heads=2, group=1, head_dim=16, dtype=torch.float32)
BLOCK_SIZE = 32


class Segment(NamedTuple):
    key: str | None = None
    ids: tuple = ()
    nbytes: int = 0


class Worker:
    """Its segments are just the tokens that they stand for, with the greatest size that they may have."""

    def __init__(self, config, appends=lambda: True):
        self.config = config
        self.appends = appends
        self.stored = {}  # by key: the whole segment, and its parent's key if only a part is kept
        self.requests = {}

    @property
    def nbytes(self):
        wholes = {*self.requests.values(), *(segment for segment, parent in self.stored.values() if not parent)}
        parts = [self.added(segment, parent) for segment, parent in self.stored.values() if parent]
        return sum(segment.nbytes for segment in wholes) + sum(parts)

    def added(self, segment, parent):
        earlier, _ = self.stored[parent]
        assert segment.ids[: len(earlier.ids)] == earlier.ids
        return segment.nbytes - earlier.nbytes

    def apply(self, metadata):
        for change in metadata.changes:
            match change:
                case Begin(name, key, ids, _):
                    self.requests[name] = Segment() if key is None else self.stored[key][0]
                    assert self.requests[name].ids == tuple(ids)
                case End(name):
                    self.requests.pop(name, None)
                case Keep(key, parent):
                    assert key not in self.stored and (parent is None or parent in self.stored)
                    self.stored[key] = next(each for each in self.requests.values() if each.key == key), parent
                case Forget(key):
                    del self.stored[key]
        report = WorkerReport()
        for name, (key, ids, storing) in metadata.compressions.items():
            boundary = metadata.boundaries[name]
            nbytes = most_bytes(self.config, SHAPE, boundary.target, boundary.tokens < boundary.target)
            segment = self.requests[name] = Segment(key, (*self.requests[name].ids, *ids), nbytes)
            parent = storing and storing.node.parent
            report.compressed[name] = Sizes(nbytes, self.added(segment, parent) if parent and self.appends() else None)
        return report


def planner_for(config, limit, caches_prefixes=True, pool_tokens=10_000):
    return Planner(Settings(config, limit, caches_prefixes), [Handshake(SHAPE, limit, "")], pool_tokens)


@given(
    st.randoms(use_true_random=True),
    st.booleans(),
    st.sampled_from(["prefill", None]),
    st.sampled_from([0, 1500]),
    st.floats(1, 3),
)
def test_every_request_ends_with_its_own_tokens_within_the_limit(draw, caches_prefixes, when, min_tokens, room):
    config = CompressionConfig(memory="1/4", when=when, min_tokens=min_tokens)
    limit = int(room * bytes_to_prefill(config, SHAPE, 6000))
    planner = planner_for(config, limit, caches_prefixes)
    worker = Worker(config, appends=lambda: draw.random() < 0.8)
    published = {}  # by label and text: the key of the segment that the text's last block was computed beside
    texts = {}  # each is a prompt, and then its answer of 600 tokens
    for name in "abcdefghij":
        start = draw.choice([[draw.randrange(3)] * draw.choice([0, 500, 900, 3000]), *texts.values()])[:4000]
        prompt = start + [ord(name)] * draw.randint(1, 1200)
        ids = list(prompt)
        assert planner.add(name, ids, draw.choice([Scope(), Scope(), None]), 600) == 600
        ids += [7] * 600
        texts[name] = ids
    hashes = {
        name: list(accumulate(zip(*[iter(ids)] * BLOCK_SIZE, strict=False), lambda *pair: hash(pair), initial=0))[1:]
        for name, ids in texts.items()
    }
    waiting = list(texts)
    running = {}  # by request: its computed tokens
    beside = {}  # by request: the segments that the blocks which it has just found were computed beside

    def preempt():
        name, _ = running.popitem()
        planner.preempt(name)
        waiting.insert(0, name)

    def find_exact(name, label, start, most):
        candidates = hashes[name][start // BLOCK_SIZE : min(most, len(texts[name]) - 1) // BLOCK_SIZE]
        found = list(takewhile(lambda each: (label, each) in published, candidates))
        beside[name] = {published[label, each] for each in found}
        return (start // BLOCK_SIZE + len(found)) * BLOCK_SIZE

    for _ in range(2000):
        if running and draw.random() < 0.1:
            preempt()
        while not planner.make_room(running):
            preempt()
        for name in waiting[: draw.choice([1, 10])]:
            beside[name] = set()
            if (start := planner.look_up(name, partial(find_exact, name))) is not None:
                assert planner.token_budget(name, start.computed) > 0  # vLLM admits no request with nothing to do
                planner.admit(name)
                waiting.remove(name)
                running[name] = start.computed
                held = planner.allocator.held.get(name)
                assert beside[name] <= {held and held.key}
        scheduled = {}
        for name, computed in running.items():
            count = min(
                planner.token_budget(name, computed), draw.randint(1, 2 * CHUNK_TOKENS), len(texts[name]) - computed
            )
            running[name] += count
            scheduled |= {name: running[name]} if count else {}
            if (label := planner.label(name)) is not None:
                held = planner.allocator.held.get(name)
                for each in hashes[name][computed // BLOCK_SIZE : running[name] // BLOCK_SIZE]:
                    published[label, each] = held and held.key
        report = worker.apply(planner.build_metadata(scheduled))

        assert worker.nbytes <= limit
        for name, (_, ids, _) in worker.requests.items():
            assert list(ids) == texts[name][: len(ids)] and running[name] - len(ids) <= longest_chunk(config)
            assert not ids or len(texts[name]) >= min_tokens
        for name in list(running):
            if draw.random() < 0.02:
                planner.finish(name)
                del running[name]
        planner.update_from_report(report)
        assert planner.allocator.nbytes <= limit
        for name in [name for name, computed in running.items() if computed == len(texts[name])]:
            planner.finish(name)
            del running[name]
        if not (waiting or running):
            break

    worker.apply(planner.build_metadata({}))
    assert not (waiting or running or worker.requests or planner.allocator.in_use or planner.prefix_index.pending)
    assert all(node.name for node in map(planner.allocator.index.get, worker.stored))
    assert worker.nbytes == planner.allocator.nbytes


def test_a_short_request_reserves_nothing_until_its_answer_reaches_min_tokens():
    config = CompressionConfig(min_tokens=4096)
    planner = planner_for(config, bytes_to_prefill(config, SHAPE, 5000), pool_tokens=8000)
    for name in map(str, range(100)):
        ids = [7] * 300
        assert planner.add(name, ids, Scope(), 10**6) == 8000 - 300
        ids += [7] * 4000
        assert planner.look_up(name, lambda *_: 0) == (0, 0, 4096)
        planner.admit(name)
    assert planner.make_room({"0": 4094}) and planner.token_budget("0", 4094) == 1
    assert not planner.build_metadata({"0": 4095}).boundaries and not planner.allocator.nbytes
    assert planner.make_room({"0": 4095}) and planner.token_budget("0", 4095) == 1
    assert planner.build_metadata({"0": 4096}).compressions.keys() == planner.allocator.reserved.keys() == {"0"}


@pytest.mark.parametrize(
    ("config", "length"),
    [
        (CompressionConfig(memory="1MiB"), 1),
        (CompressionConfig(), CHUNK_TOKENS + 1),
        (CompressionConfig(interval=1), 300),
    ],
)
def test_a_request_starts_or_resumes_one_token_before_a_boundary(config, length):
    planner = planner_for(config, bytes_to_prefill(config, SHAPE, 5000), caches_prefixes=False)
    worker = Worker(config)
    planner.add("a", [7] * length, Scope(), 10)
    for _ in range(2):
        start = planner.look_up("a", lambda *_: 0)
        if start.boundary - start.computed == 1:
            break
        assert planner.token_budget("a", start.computed) == start.boundary - start.computed
        planner.admit("a")
        planner.update_from_report(worker.apply(planner.build_metadata({"a": start.boundary})))
        planner.preempt("a")
    assert start.boundary - start.computed == planner.token_budget("a", start.computed) == 1


@pytest.mark.parametrize("when", ["prefill", None])
@pytest.mark.parametrize("min_tokens", [0, 4096])
def test_the_smallest_pool_leaves_room_for_an_answer_after_any_prompt(when, min_tokens):
    config = CompressionConfig(when=when, min_tokens=min_tokens)
    planner = planner_for(config, bytes_to_prefill(config, SHAPE, 9000), pool_tokens=least_pool_tokens(config))
    assert min(map(planner.longest_answer, range(1, 8000))) >= 256


def test_too_little_memory_is_refused_with_all_that_needs_some():
    settings = Settings(CompressionConfig(min_tokens=4096), page_memory=2 / 3)
    with pytest.raises(ValueError, match=r"has 20\.00 MiB .* needs 30\.00 MiB .* min_tokens"):
        segment_limit(settings, SHAPE, 20 * 2**20, 30 * 2**20, BLOCK_SIZE, 8192)


def test_a_requests_work_does_not_grow_with_the_stored_prefixes():
    """The work is counted in calls of Python's functions, and in steps of SQLite's virtual machine."""
    config = CompressionConfig(min_tokens=0)

    def work_beside(count):
        planner = planner_for(config, count * most_bytes(config, SHAPE, 384) + bytes_to_prefill(config, SHAPE, 384))
        worker = Worker(config)

        def serve(number):
            planner.add("a", [number] * 512, Scope(), 1)
            planner.make_room({})
            planner.look_up("a", lambda *_: 0)
            planner.admit("a")
            planner.update_from_report(worker.apply(planner.build_metadata({"a": 384})))
            planner.finish("a")
            assert planner.allocator.nbytes <= planner.allocator.limit

        for number in range(count + 20):
            serve(number)
        assert count <= len(worker.stored) < count + 20
        events = []
        planner.allocator.index._run.__self__.set_progress_handler(lambda: events.append(1), 1)
        sys.setprofile(lambda *_: events.append(1))
        try:
            serve(10**6)
        finally:
            sys.setprofile(None)
        return len(events)

    assert work_beside(500) <= 1.05 * work_beside(20)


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
