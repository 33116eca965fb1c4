"""Models of which we compress only some layers, or whose softmax is not plain. The oracle is transformers."""

import time
from dataclasses import replace

import pytest
import torch
from engines import answer_of, stock_answer, text
from hybrids import FAMILIES, LOSSLESS, LOSSY, Family, assert_is_transformers, assert_same, scored
from tiny import close

from kvcompress import Profile
from kvcompress.cache.hf.host.profiles import sample_of
from kvcompress.cache.hf.host.transformers_host import TransformersHost
from kvcompress.cache.hf.layer import compressed_layers
from kvcompress.storage.tensors import storage_bytes

PROMPT = text(400)
STORED = 256  # of its tokens


@pytest.fixture(scope="module", params=FAMILIES)
def family(request, tmp_path_factory):
    with Family.made(request.param, tmp_path_factory.mktemp(request.param)) as made:
        yield made


def segments_of(engine):
    """Return the only running request's segment in each compressed layer, or None if it has none yet."""
    layers = engine.segment_manager.table.layers
    slot = next((slot for slot, held in enumerate(layers[0].segments) if held is not None), None)
    return None if slot is None else [layer.segment(slot) for layer in layers]


def preempted_in_its_answer(engine, prompt):
    name = engine.add(prompt, scored())
    while not (engine.scheduler.running and engine.scheduler.running[0].num_output_tokens >= 3):
        engine.step()
    assert segments_of(engine)
    engine.scheduler._preempt_request(engine.scheduler.running.pop(), time.monotonic())
    (output,) = engine.finish([name])
    return output


def replayed_queries(host, ids, position):
    """Each full-attention layer returns its own value, so that neither its cached entries nor its RoPE matter."""
    queries = []

    def attend(replayed):
        queries.append((replayed.layer, replayed.queries, replayed.softmax.cap or 0, replayed.softmax.sinks))
        return replayed.values[:, None].expand_as(replayed.queries)

    host.replay(0, torch.tensor(ids), position, attend)
    return queries


def test_a_rehearsal_has_the_queries_of_transformers(family):
    prompt, quoted = text(50), text(45, seed=1)
    state = family.prefilled(prompt).state
    theirs = replayed_queries(TransformersHost(family.model, state.layers, state.history), quoted, 50)

    with family.engine(replace(LOSSY, min_tokens=1024)) as engine, torch.inference_mode():
        host = engine.segment_manager.host
        name = engine.add(prompt)
        while not (engine.scheduler.running and engine.scheduler.running[0].num_computed_tokens == 50):
            engine.step()
        request = engine.scheduler.running[0].request_id
        checkpoint = host.checkpoint(request, 50)
        with host.serving(request, checkpoint, 50):
            ours, again, further = (replayed_queries(host, quoted, position) for position in (50, 50, 1050))
        from_nothing = replayed_queries(host, quoted, 50)
        assert answer_of(*engine.finish([name])) == stock_answer(family.model, prompt)  # its own states are unharmed

    assert storage_bytes(checkpoint) == host.shape.checkpoint_bytes
    close(ours, theirs, 1e-3)
    close(again, ours, 0)
    assert (from_nothing[-1][1] - ours[-1][1]).norm() > 0.05 * ours[-1][1].norm()
    # Skipping positions changes only the RoPE of full-attention layers, because the windows move along.
    shift = host.rope_shifter(2048).shift
    close(further, [(layer, shift(layer, each, torch.tensor([1000])), *rest) for layer, each, *rest in ours], 2e-2)


def test_with_nothing_lost_the_answers_are_those_of_transformers(family, tmp_path):
    long, short = text(1300, seed=1), text(37, seed=2)
    with family.engine(LOSSLESS, tmp_path) as engine:
        for prompt, output in zip([long, short], engine.run([long, short], scored()), strict=True):
            assert_is_transformers(output, family.model, prompt)
        branch = long[:1160] + short
        (hit,) = engine.run([branch], scored())
        assert hit.num_cached_tokens >= 1152
        assert_is_transformers(hit, family.model, branch)


def test_a_compressed_answer_with_nothing_lost_is_that_of_transformers(family):
    with family.engine(replace(LOSSLESS, interval=16), enable_prefix_caching=False) as engine:
        (output,) = engine.run([text(30)], scored(40))
    assert_is_transformers(output, family.model, text(30))


def test_from_the_same_entries_the_answer_is_that_of_a_compressed_cache(family):
    with family.engine(LOSSY) as engine:
        name = engine.add(PROMPT, scored())
        while not (segments := segments_of(engine)):
            engine.step()
        (output,) = engine.finish([name])
    cache = family.prefilled(PROMPT[:STORED])
    layers = compressed_layers(cache.state.layers).values()
    assert storage_bytes(segments) < sum(storage_bytes(layer.keys, layer.values) for layer in layers) / 4
    for layer, segment in zip(layers, segments, strict=True):
        layer.replace_all(segment, STORED)
    assert_is_transformers(output, family.model, PROMPT, cache)


def test_a_batch_a_hit_and_a_preemption_change_nothing(family, tmp_path):
    others = [text(200, seed=1), text(20, seed=2)]
    with family.engine(LOSSY, tmp_path) as engine:
        (alone,) = engine.run([PROMPT], scored())
        (hit,) = engine.run([PROMPT], scored())
        assert alone.num_cached_tokens == 0 and hit.num_cached_tokens >= STORED
        assert_same(hit, alone)
        assert_same(preempted_in_its_answer(engine, PROMPT), alone)

    with family.engine(LOSSY, tmp_path, enable_prefix_caching=False) as engine:
        for _ in "from the disk", "from memory":
            hit = engine.run([others[1], PROMPT], scored())[1]
            assert hit.num_cached_tokens == STORED
            assert_same(hit, alone)
        assert_same(preempted_in_its_answer(engine, PROMPT), alone)

    with family.engine(LOSSY, max_num_batched_tokens=150) as engine:
        assert_same(engine.run([others[0], PROMPT, others[1]], scored())[1], alone)


def test_a_profile_from_transformers_fits(family):
    """Its layers have their indices in the model, which are not those among the compressed ones."""
    layers = compressed_layers(family.prefilled(text(3)).state.layers)
    metrics = {index: torch.eye(layer.head_dims[1]).repeat(layer.heads, 1, 1) for index, layer in layers.items()}
    with family.engine(replace(LOSSY, profile=Profile(sample_of(family.model), metrics, {}))) as engine:
        assert engine.segment_manager.host.indices == list(layers)
        (output,) = engine.run([PROMPT])
    assert output.outputs[0].finish_reason == "length"
