"""Compression between the engine's steps: it holds nobody up, does no needless work, and fails alone."""

from itertools import accumulate
from math import isfinite
from threading import Event
from unittest.mock import patch

import pytest
import torch
from engines import answer_of, greedy, running, segments_of, stock_answer, text
from tiny import byte_tokenizer, tiny

from kvcompress import CompressionConfig, PrefixStore
from kvcompress.attention.layout import SegmentLayout
from kvcompress.integrations.vllm.sizes import working_bytes
from kvcompress.integrations.vllm.worker import chunk, segment_manager
from kvcompress.integrations.vllm.worker.jobs import Job
from kvcompress.integrations.vllm.worker.pool import BlockPool
from kvcompress.integrations.vllm.worker.prefixes import Prefix
from kvcompress.prefix_cache.pieces import Piece

EIGHTH = CompressionConfig(memory="1/8")
LONG, SHORT = text(2300), text(20, seed=1)


@pytest.fixture
def engine(llama):
    with running(llama, EIGHTH) as engine:
        yield engine


@pytest.fixture(scope="module")
def expected(llama):
    with running(llama, EIGHTH) as engine:
        return engine.answers([LONG])[0]


def beyond_any_memory(*args, **kwargs):
    return torch.empty(2**60, dtype=torch.uint8)


def test_an_answer_goes_on_in_every_step_of_a_compression_and_slices_change_nothing(engine, expected, model):
    host = engine.segment_manager.host
    with patch.object(engine, "slice_seconds", 0), patch.object(host, "replay", wraps=host.replay) as replay:
        names = [engine.add(SHORT, greedy(100)), engine.add(LONG)]
        engine.step()
        watched = engine.scheduler.running[0]
        steps_in_a_job = 0
        while names[1] not in engine.finished:
            tokens, replays = watched.num_output_tokens, replay.call_count
            engine.step()
            assert watched.num_output_tokens == tokens + 1 and replay.call_count <= replays + 1
            steps_in_a_job += engine.segment_manager.jobs.current is not None
        short, long = engine.finish(names)
    assert steps_in_a_job >= 12 and replay.call_count >= 2
    assert answer_of(long) == expected and answer_of(short) == stock_answer(model, SHORT, 100)


@pytest.mark.parametrize("steps", [2, 3, 5, 8])
def test_an_abort_in_the_middle_of_a_job_leaves_nothing(engine, expected, steps):
    with patch.object(engine, "slice_seconds", 0):
        names = [engine.add(text(1500, seed=2)), engine.add(LONG)]
        for _ in range(steps):
            engine.step()
        assert engine.segment_manager.jobs
        engine.front.abort_request(names[:1])
        assert answer_of(engine.finish(names[1:])[0]) == expected


@pytest.mark.parametrize("place", ["sample", "recording", "surprisal", "replay", "copying out", "copying in", "table"])
def test_a_failed_allocation_ends_its_request_alone(engine, expected, model, place):
    manager = engine.segment_manager
    holder, name = {
        "sample": (chunk, "upload"),
        "recording": (torch.Tensor, "mul_"),
        "surprisal": (chunk, "surprisal_of"),
        "replay": (manager.host, "replay"),
        "copying out": (Prefix, "history"),
        "copying in": (BlockPool, "_staged"),
        "table": (manager.table, "lay_out"),
    }[place]
    with patch.object(holder, name, beyond_any_memory):
        long, short = engine.run([LONG, SHORT], greedy(12))
    assert long.outputs[0].finish_reason == "error" and "allocate" in engine.failures.call_args.args[-1]
    assert answer_of(short) == stock_answer(model, SHORT, 12)
    assert engine.answers([LONG]) == [expected]


def test_a_request_begins_on_a_stored_prefix_with_no_upload_of_its_layout(llama):
    with running(llama, EIGHTH, PrefixStore()) as engine:
        (expected,) = engine.answers([LONG])
        with patch.object(SegmentLayout, "of", beyond_any_memory):
            (output,) = engine.run([LONG])
    assert output.num_cached_tokens == 2112 and answer_of(output) == expected


def test_a_slice_is_timed_on_a_gpus_clock_and_only_a_job_waits(engine, monkeypatch):
    """On this made-up GPU a forward pass takes 100 ms and a job's step 30, and the host's clock sees neither."""
    manager = engine.segment_manager
    queued, waits, slices = [0], [], []

    class GpuEvent:
        def __init__(self, enable_timing):
            self.has_happened = False

        def record(self):
            self.time = sum(queued)

        def synchronize(self):
            self.has_happened = True
            waits.append(self)

        def elapsed_time(self, end):
            assert end.has_happened
            return end.time - self.time

    def endless():
        while True:
            yield queued.append(30)

    monkeypatch.setattr(torch.cuda, "Event", GpuEvent)
    monkeypatch.setattr(manager._clock, "_is_gpu", True)
    monkeypatch.setattr(manager, "note_hidden_states", lambda states: queued.append(100))
    del manager.jobs.work
    exact = greedy(2, extra_args={"kvcompress_memory": "off"})
    engine.run([text(200)], exact)
    assert not waits
    manager.jobs.waiting.append(Job("endless", endless()))
    engine.add(text(200), exact)
    for _ in "prefill", "decode":
        before = queued.count(30)
        engine.step()
        slices.append(queued.count(30) - before)
    assert slices == [2, 4]


def test_a_huge_key_gives_finite_probabilities_or_an_error(tmp_path):
    model = tiny()
    model.model.embed_tokens.weight[:, 0] = 0  # so that this channel is the token 2's alone
    model.model.embed_tokens.weight[2, 0] = 1
    for layer in model.model.layers:
        layer.self_attn.o_proj.weight[0] = layer.mlp.down_proj.weight[0] = 0
    keys = model.model.layers[1].self_attn.k_proj.weight
    keys[:, 0] = 1e8 * keys[:, 0].sign()
    model.save_pretrained(tmp_path)
    byte_tokenizer().save_pretrained(tmp_path)
    with running(tmp_path, EIGHTH) as engine:
        (answer,) = engine.run([[*text(300, 1), 2, *text(300, 2)]], greedy(logprobs=0))[0].outputs
    assert answer.finish_reason == "error" or isfinite(answer.cumulative_logprob)


def test_a_chunk_within_the_budget_touches_no_segment(llama, model):
    prompt = text(4000)
    with running(llama, CompressionConfig(keep=1.0)) as engine:
        pool = engine.segment_manager.pool
        placed = []
        put = pool.put
        with (
            patch.object(pool, "put", lambda *args: placed.append(put(*args)) or placed[-1]),
            patch("kvcompress.integrations.vllm.worker.compressing.parts", None),
            patch("kvcompress.integrations.vllm.worker.compressing.plan_compression", None),
        ):
            assert engine.answers([prompt]) == [stock_answer(model, prompt)]
    written = [part.segment.lengths(0) for each in placed for part in each.outline.layers[:1]]
    assert written == [[1024] * 2] * 3 + [[928] * 2]


def test_short_requests_upload_nothing(engine, model):
    with patch.object(segment_manager, "upload", None), patch.object(chunk, "upload", None):
        assert engine.answers([SHORT]) == [stock_answer(model, SHORT)]


def test_a_request_is_compressed_to_its_own_size(llama, model):
    def with_size(memory):
        return greedy(extra_args={"kvcompress_memory": memory})

    def stored_after(engine, parameters):
        (output,) = engine.run([LONG], parameters)
        return answer_of(output), segments_of(list(engine.stored.values())[-1])

    with running(llama, CompressionConfig(memory="1/4"), PrefixStore()) as engine:
        expected_answer, expected_segments = stored_after(engine, greedy())
    with running(llama, EIGHTH, PrefixStore()) as engine:
        _, smaller = stored_after(engine, greedy())
        answer, segments = stored_after(engine, with_size("1/4"))
        assert answer_of(engine.run([LONG], with_size("off"))[0]) == stock_answer(model, LONG)
    lengths = [[segment.lengths(0) for segment in each] for each in (segments, expected_segments, smaller)]
    assert answer == expected_answer and lengths[0] == lengths[1] != lengths[2]


def test_an_answer_goes_on_while_a_slow_disk_is_read(llama, model, tmp_path):
    with running(llama, EIGHTH, tmp_path) as engine:
        (expected,) = engine.answers([LONG])
        engine.segment_manager.settings.disk.flush()
        engine.llm.reset_prefix_cache()
        del engine.segment_manager.jobs.work  # which would wait for the disk
        may_end = Event()
        read = Piece.read
        with patch.object(Piece, "read", lambda *args, **kwargs: may_end.wait(60) and read(*args, **kwargs)):
            names = [engine.add(SHORT, greedy(20)), engine.add(LONG)]
            for _ in range(25):
                engine.step()
            assert list(engine.finished) == names[:1] and engine.segment_manager.jobs
            may_end.set()
            _, long = engine.finish(names)
    assert long.num_cached_tokens == 2112 and answer_of(long) == expected


@pytest.mark.parametrize("config", [EIGHTH, CompressionConfig(keep=0.5)])
def test_a_job_stays_within_the_working_memory(llama, config, monkeypatch):
    monkeypatch.setattr("kvcompress.compression.scratch._MOST_WEIGHTS", 0)  # only the portable path holds those
    with running(llama, config, PrefixStore(), max_model_len=4096) as engine:
        jobs = engine.segment_manager.jobs
        work, peaks = jobs.work, []

        def measured(*args):
            with torch.profiler.profile(profile_memory=True) as profile:
                work(*args)
            changes = [each for each in profile.profiler.kineto_results.events() if each.name() == "[memory]"]
            peaks.append(max(accumulate(each.nbytes() for each in sorted(changes, key=lambda each: each.start_ns()))))

        jobs.work = measured
        engine.answers([text(4000)])
        bound = working_bytes(config, engine.scheduler.planner.capacity.shape, 4096, engine.segment_manager.sizes)
    assert len(peaks) == 4 and bound / 10 < max(peaks) <= bound


@pytest.mark.parametrize("weights_may_change", [False, True])
def test_a_job_during_which_the_weights_may_change_writes_no_file(llama, tmp_path, weights_may_change):
    with running(llama, EIGHTH, tmp_path) as engine:
        engine.slice_seconds = 0
        name = engine.add(text(600))
        while not engine.segment_manager.jobs:
            engine.step()
        if weights_may_change:
            engine.llm.apply_model(lambda model: None)
        engine.finish([name])
        engine.segment_manager.settings.disk.flush()
    assert len(list(tmp_path.glob("*/*.safetensors"))) == (not weights_may_change)
