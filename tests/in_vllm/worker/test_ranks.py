"""Tensor parallelism, on two processes. Each takes its own heads' part of the profile."""

from dataclasses import replace

import pytest
from engines import answer_of, greedy, make_llm, running, stock_answer, text
from made_up_profile import made_up
from tiny import tiny

from kvcompress import CompressionConfig

CONFIG = CompressionConfig(memory="1/8", profile=made_up(tiny()))
SHORT, LONG = text(200), text(1400)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="module")
def expected(llama, store):
    """What one process makes of the long prompt. Two processes cannot use the prefix that it stores."""
    with running(llama, CONFIG, store) as engine:
        return engine.run([LONG], greedy(logprobs=0))[0].outputs[0]


@pytest.fixture(scope="module")
def llm(llama, store, expected):
    llm = make_llm(llama, CONFIG, store, gpu_runner=True, tensor_parallel_size=2)
    yield llm
    llm.llm_engine.engine_core.shutdown()


@pytest.fixture(scope="module")
def ask(llm):
    def ask(prompt):
        llm.reset_prefix_cache()  # so that a hit comes from the disk
        (output,) = llm.generate({"prompt_token_ids": prompt}, greedy(logprobs=0), use_tqdm=False)
        llm.collective_rpc(lambda worker: worker.settings.disk.flush())
        assert all(nbytes <= limit for nbytes, limit in llm.collective_rpc("page_bytes"))
        return output

    return ask


def test_with_nothing_evicted_the_tokens_are_stock(ask, model):
    assert answer_of(ask(SHORT)) == stock_answer(model, SHORT)


def test_two_ranks_compress_as_one_does_and_use_a_stored_prefix_only_whole(ask, store, expected):
    def written():
        return set(store.glob("*/*.safetensors")) - others

    others = set(store.glob("*/*.safetensors"))
    outputs = [ask(LONG), ask(LONG)]
    assert len(written()) == 2
    for choose in min, max:  # a new prefix is stored each time, so each has lost a rank's file
        lost = choose(written(), key=lambda file: file.stat().st_mtime_ns)
        others |= written()
        lost.unlink()
        outputs += [ask(LONG), ask(LONG)]

    assert [output.num_cached_tokens for output in outputs] == [0, 1216] * 3
    for output in outputs:
        assert answer_of(output) == list(expected.token_ids)
        assert output.outputs[0].cumulative_logprob == pytest.approx(expected.cumulative_logprob, abs=0.05)


@pytest.mark.parametrize("place", ["a replay's attention", "copying into blocks"])
def test_a_failure_in_one_rank_ends_its_request_alone(llm, ask, place):
    def fail_once(worker):
        manager = worker.segment_manager
        holder, name = (manager.pool, "put") if place == "copying into blocks" else (manager.host, "replay")
        stock = getattr(holder, name)

        def failing(*args):
            delattr(holder, name)
            if name == "put":
                raise MemoryError
            return stock(*args[:-1], lambda tokens: args[-1](replace(tokens, layer=99)))

        if worker.rank == 1:
            setattr(holder, name, failing)

    llm.collective_rpc(fail_once)
    prompt = text(300, seed=len(place))
    assert [ask(prompt).outputs[0].finish_reason for _ in range(2)] == ["error", "length"]
