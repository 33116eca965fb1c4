"""What needs no vLLM: the scheduler's arithmetic and its allocator, and bad input. `in_vllm/` has the real engine."""

import sys
from importlib import metadata
from types import SimpleNamespace

import pytest
import torch

from kvcompress import CompressionConfig
from kvcompress.cli import main
from kvcompress.integrations.vllm import engine_args
from kvcompress.integrations.vllm.messages import Handshake, Made, WorkerReport
from kvcompress.integrations.vllm.scheduler.adapters import AdapterVersions
from kvcompress.integrations.vllm.scheduler.capacity import PoolLayout
from kvcompress.integrations.vllm.scheduler.planner import Planner
from kvcompress.integrations.vllm.scheduler.prefix_index import Scope
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import Shape, least_pool_tokens, most_blocks, pool_bytes, working_bytes
from kvcompress.storage.devices import work_sizes

WORK_SIZES = work_sizes(torch.device("cpu"))
SHAPE = Shape(layers=8, kv_heads=2, group=1, head_dim=16, dtype=torch.float32)
BLOCK_SIZE = 32
BLOCK_BYTES = BLOCK_SIZE * SHAPE.token_bytes


class Pool:
    """It has only the segments' blocks, and none for uncompressed tokens."""

    def __init__(self, blocks):
        self.num_free = blocks

    def take(self, count):
        assert count <= self.num_free
        self.num_free -= count
        return [1] * count

    def give_back(self, blocks):
        self.num_free += len(blocks)


def planner_for(config, blocks, page_memory=1.0, caches_prefixes=True):
    layout = PoolLayout(blocks + 1, (BLOCK_SIZE,), other_blocks=0, draft_tokens=0, max_model_len=2**17)
    handshake = Handshake(SHAPE, BLOCK_BYTES, "", BLOCK_BYTES, WORK_SIZES)
    return Planner(Settings(config, page_memory, caches_prefixes), [handshake], Pool(blocks), layout)


def add(planner, ids, max_tokens, memory=None):
    lengths = {"num_prompt_tokens": len(ids), "num_computed_tokens": 0, "max_tokens": max_tokens}
    request = SimpleNamespace(request_id="a", all_token_ids=ids, priority=0, skip_reading_external_kv=False, **lengths)
    planner.add(request, Scope(), memory)
    return request


def look_up(planner):
    return planner.look_up("a", lambda *_: 0, running=[])


def compress(planner, tokens):
    """Run a step of so many tokens, in which the request is compressed."""
    (job,) = planner.build_metadata({"a": tokens}).jobs
    planner.update_from_report(WorkerReport({job.key: Made(len(job.blocks))}))


def test_a_short_request_takes_no_block_and_sends_no_message_until_its_answer_reaches_min_tokens():
    planner = planner_for(CompressionConfig(min_tokens=4096), blocks=250)
    request = add(planner, [7] * 300, 5000)
    assert look_up(planner) == (0, 0, 4096, 0) and request.max_tokens == 5000
    planner.admit("a")
    request.all_token_ids += [7] * 3796
    for request.num_computed_tokens in 4094, 4095:
        assert planner.requests["a"].token_budget(request.num_computed_tokens, 4) == 1
        metadata = planner.build_metadata({"a": 1})
        assert not (metadata.changes or metadata.jobs or planner.allocator.total)
    request.all_token_ids.append(7)  # so it has not ended at the boundary
    request.num_computed_tokens = 4096
    assert not planner.start_compressions() and planner.allocator.total and planner.build_metadata({}).jobs


@pytest.mark.parametrize(
    ("config", "length"),
    [
        (CompressionConfig(memory="1MiB"), 1),
        (CompressionConfig(), SHAPE.chunk_tokens + 1),
        (CompressionConfig(interval=1), 300),
    ],
)
def test_a_request_starts_or_resumes_one_token_before_a_boundary(config, length):
    planner = planner_for(config, blocks=250, caches_prefixes=False)
    request = add(planner, [7] * length, 10)
    request.all_token_ids.append(7)
    start = look_up(planner)
    if start.boundary > 1:
        assert planner.requests["a"].token_budget(0, 10**6) == start.boundary
        planner.admit("a")
        compress(planner, start.boundary)
        planner.preempt("a")
        start = look_up(planner)
    assert start.boundary - start.computed == planner.requests["a"].token_budget(start.computed, 10**6) == 1


@pytest.mark.parametrize("when", ["prefill", None])
@pytest.mark.parametrize("min_tokens", [0, 4096])
def test_the_smallest_pool_leaves_room_for_an_answer_after_any_prompt(when, min_tokens):
    config = CompressionConfig(when=when, min_tokens=min_tokens)
    for_tokens = -(-least_pool_tokens(config, SHAPE) // BLOCK_SIZE) + 1
    planner = planner_for(config, for_tokens + most_blocks(config, SHAPE, 9000, BLOCK_BYTES, is_unfinished=True))
    assert min(add(planner, [7] * length, 10**5).max_tokens for length in range(1, 8000, 37)) >= 256


def test_too_little_memory_is_refused_with_all_that_needs_some():
    with pytest.raises(ValueError, match=r"has 20\.00 MiB .* needs 30\.00 MiB .* min_tokens"):
        pool_bytes(CompressionConfig(min_tokens=4096), SHAPE, 20 * 2**20, 30 * 2**20, BLOCK_SIZE, 8192)


ABSURD_SIZES = ["9" * 400 + "GB", "9" * 20 + "GB", 10**400, "1e-15000000", "1E+5_000_000", "1e-400", "1/" + "9" * 400]


@pytest.mark.parametrize(
    "memory",
    ["lots", "", 0, -1, True, float("nan"), "1/0", ["1/4"], {"off": 1}, "OFF ", *ABSURD_SIZES],
    ids=lambda memory: str(memory)[:24],
)
def test_a_requests_bad_size_is_refused_with_the_good_ones(memory):
    with pytest.raises(ValueError, match=r'kvcompress_memory must be .*"1/4".*"off"'):
        add(planner_for(CompressionConfig(), blocks=250), [7] * 10, 5, memory)


@pytest.mark.parametrize(("length", "memory"), [(500, "2KiB"), (5000, "2KiB"), (50_000, "100KiB")])
def test_a_size_below_the_floor_is_refused_on_arrival(length, memory):
    planner = planner_for(CompressionConfig(min_tokens=512), blocks=250)
    with pytest.raises(ValueError, match=r"memory is \d+ bytes, but the protected entries .* Raise memory"):
        add(planner, [7] * length, 30, memory)
    assert not planner.requests


@pytest.mark.parametrize("memory", [None, "1/32", "1/2", 1, "1GiB"])
def test_no_size_is_compressed_further_than_the_engines_working_memory_allows(memory):
    config = CompressionConfig(memory="1/16")
    planner = planner_for(config, blocks=10**5)
    request = add(planner, [7] * 300, 2**17 - 300, memory)
    progress = planner.requests["a"]
    needed = working_bytes(progress.config, SHAPE, progress.last_boundary, WORK_SIZES)
    assert 0 < needed <= working_bytes(config, SHAPE, 2**17, WORK_SIZES) and request.max_tokens == 2**17 - 300
    assert (progress.last_boundary == 2**17 - 2) == (memory in (None, "1/32"))


@pytest.mark.parametrize("size", [{"memory": "1/2"}, {"memory": "1/8", "when": "prefill"}, {"keep": 0.5}])
@pytest.mark.parametrize("blocks", [45, 60, 100])
def test_no_answer_is_cut_shorter_than_it_would_be_uncompressed(size, blocks):
    planner = planner_for(CompressionConfig(**size, min_tokens=300), blocks, caches_prefixes=False)
    for length in range(1, blocks * BLOCK_SIZE, 97):
        assert add(planner, [7] * length, 10**4).max_tokens >= blocks * BLOCK_SIZE - length


def test_a_requests_work_does_not_grow_with_the_stored_prefixes():
    """The work is counted in calls of Python's functions, and in steps of SQLite's virtual machine."""
    config = CompressionConfig(min_tokens=0)

    def work_beside(count):
        planner = planner_for(
            config, 10**5, page_memory=count * most_blocks(config, SHAPE, 512, BLOCK_BYTES) * BLOCK_BYTES
        )

        def serve(number):
            add(planner, [number] * 640, 1)
            look_up(planner)
            planner.admit("a")
            compress(planner, 512)
            planner.finish("a")
            assert planner.allocator.total <= planner.allocator.limit

        for number in range(count + 20):
            serve(number)
        assert len(planner.allocator.segments) == count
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
