"""The prefix cache inside the engine."""

import json

import pytest
import torch
from engines import answer_of, greedy, running, stock_answer, text
from safetensors.torch import save_file
from tiny import continue_text, save_tiny, tiny
from vllm.lora.request import LoRARequest

import kvcompress
from kvcompress import CompressedCache, CompressionConfig, PrefixStore

CONFIG = CompressionConfig(memory="1/8", min_tokens=0)
DOCUMENT = text(1400)
FIRST, SECOND = (DOCUMENT + text(20, seed) for seed in (1, 2))
STORED = 1280


def cached(outputs):
    return [output.num_cached_tokens for output in outputs]


def files_in(folder):
    PrefixStore(folder).flush()
    return set(folder.glob("*/*.safetensors"))


@pytest.fixture(scope="module")
def engine(llama):
    with running(llama, CONFIG, PrefixStore()) as engine:
        yield engine


@pytest.fixture
def empty(engine):
    engine.llm.reset_prefix_cache()
    return engine


def test_requests_that_come_together_prefill_a_document_once(empty):
    assert cached(empty.run([FIRST, SECOND, FIRST])) == [0, STORED, STORED]
    assert len(empty.stored) == 1


def test_no_text_of_one_request_reaches_another(empty):
    (alone,) = empty.run([SECOND], greedy(logprobs=0))
    empty.llm.reset_prefix_cache()
    empty.run([DOCUMENT[:STORED] + text(150, seed=7)])
    (after,) = empty.run([SECOND], greedy(logprobs=0))
    assert cached([alone, after]) == [0, STORED] and answer_of(alone) == answer_of(after)
    assert after.outputs[0].cumulative_logprob == pytest.approx(alone.outputs[0].cumulative_logprob, abs=1e-4)


def test_a_salt_keeps_requests_apart(empty):
    found = [cached(empty.run([FIRST], **salt)) for salt in ({}, *({"cache_salt": salt} for salt in "aba"))]
    assert found == [[0], [0], [0], [STORED]]


def test_a_request_for_the_prompts_probabilities_prefills_all_of_it(empty):
    empty.run([FIRST])
    (output,) = empty.run([FIRST], greedy(prompt_logprobs=0))
    assert output.num_cached_tokens == 0 and len(output.prompt_logprobs) == len(FIRST)


def test_a_request_that_comes_during_a_sleep_finds_its_prefix(empty):
    (before,) = empty.run([FIRST])
    empty.llm.sleep(level=0)
    name = empty.add(FIRST)
    empty.llm.wake_up()
    (after,) = empty.finish([name])
    assert after.num_cached_tokens == STORED and answer_of(after) == answer_of(before)


def test_each_turn_of_a_chat_goes_on_from_the_last(empty):
    assert [cached(empty.run([DOCUMENT[:length]])) for length in (500, 800, 1100)] == [[0], [320], [640]]


def test_stored_prefixes_outlive_the_engine_and_serve_only_the_same_weights(llama, model, tmp_path):
    store = tmp_path / "store"
    with kvcompress.enable(model, CONFIG, PrefixStore(store)):
        continue_text(model, None, torch.tensor([FIRST]))
    of_transformers = files_in(store)

    with running(llama, CONFIG, store) as engine:
        (first,) = engine.run([FIRST])
    (file,) = files_in(store) - of_transformers
    with pytest.raises(ValueError, match="not a"):
        CompressedCache.load(file, model)

    with running(save_tiny(tmp_path / "copy"), CONFIG, store) as engine:
        (restarted,) = engine.run([FIRST])
        engine.llm.reset_prefix_cache()
        file.write_bytes(file.read_bytes()[:-4] + b"oops")
        (damaged,) = engine.run([FIRST])
    assert answer_of(first) == answer_of(restarted) == answer_of(damaged)

    model.model.layers[0].mlp.up_proj.weight.data[3, 5] += 0.01
    model.save_pretrained(tmp_path / "copy")
    with running(tmp_path / "copy", CONFIG, store) as engine:
        (tuned,) = engine.run([FIRST])
    assert cached([first, restarted, damaged, tuned]) == [0, STORED, 0, 0]
    assert of_transformers and of_transformers < files_in(store)


def test_after_new_weights_no_prefix_crosses_between_the_two(llama, model, tmp_path):
    """Nothing is evicted, so each answer is known. One prompt is half prefilled at the change, and one waits."""
    config = CompressionConfig(keep=1.0)
    other = tiny(seed=1)
    half_prefilled = text(1400, seed=3)
    with running(llama, config, tmp_path) as engine:
        engine.run([FIRST])
        names = [engine.add(half_prefilled)]
        engine.step()
        engine.step()
        names.append(engine.add(FIRST))
        engine.llm.apply_model(lambda module: module.load_weights(other.state_dict().items()))
        _, waited = engine.finish(names)
        assert answer_of(waited) == stock_answer(other, FIRST) and len(files_in(tmp_path)) == 2
    with running(llama, config, tmp_path) as engine:
        outputs = engine.run([FIRST, half_prefilled])
    assert cached(outputs) == [STORED, 0]
    assert list(map(answer_of, outputs)) == [stock_answer(model, prompt) for prompt in (FIRST, half_prefilled)]


def test_a_chats_refitted_turn_is_dropped_and_an_idle_document_stays(llama, tmp_path):
    with running(llama, CompressionConfig(keep=0.25), tmp_path) as engine:
        for prompt in text(500, seed=9), DOCUMENT[:900], DOCUMENT[:1200]:
            engine.run([prompt])
        assert [prefix.length for prefix in engine.stored.values()] == [320, 1024]
    assert len(files_in(tmp_path)) == 2


def test_a_step_reads_one_file_at_most(llama, tmp_path):
    prompts = [text(400, seed) for seed in range(3)]
    with running(llama, CONFIG, tmp_path) as engine:
        engine.run(prompts)
        engine.llm.reset_prefix_cache()
        names = list(map(engine.add, prompts))
        loaded = []
        for _ in range(4):
            engine.step()
            loaded.append(len(engine.stored))
        assert loaded == [0, 1, 2, 3] and cached(engine.finish(names)) == [256] * 3


def write_adapter(folder, seed):
    """Returns the model that it makes of `tiny()`."""
    model = tiny()
    generator = torch.Generator().manual_seed(seed)
    tensors = {}
    for name, module in model.named_modules():
        if name.endswith(("q_proj", "k_proj", "v_proj")):
            down = torch.randn(8, module.in_features, generator=generator) / 5
            up = torch.randn(module.out_features, 8, generator=generator) / 5
            tensors |= {f"base_model.model.{name}.lora_A.weight": down, f"base_model.model.{name}.lora_B.weight": up}
            module.weight.data += up @ down
    folder.mkdir(exist_ok=True)
    save_file(tensors, folder / "adapter_model.safetensors")
    options = {"r": 8, "lora_alpha": 8, "target_modules": ["q_proj", "k_proj", "v_proj"]}
    (folder / "adapter_config.json").write_text(json.dumps(options))
    return model


def test_each_adapter_has_its_own_prefixes_and_rehearses_with_its_own_weights(llama, model, tmp_path):
    config = CompressionConfig(budget=600, min_tokens=0)  # which leaves the short prompt uncompressed
    short, long = DOCUMENT[:500], text(1000, seed=3)
    adapted = write_adapter(tmp_path / "adapter", seed=1)
    adapter = LoRARequest("adapter", 1, str(tmp_path / "adapter"))
    with running(llama, config, tmp_path / "store", gpu_runner=True, enable_lora=True, max_lora_rank=8) as engine:
        outputs = engine.finish([engine.add(short, lora=lora) for lora in (None, adapter, adapter)])
        assert cached(outputs) == [0, 0, 320] and len(files_in(tmp_path / "store")) == 1
        expected = [stock_answer(each, short) for each in (model, adapted, adapted)]
        assert [answer_of(output) for output in outputs] == expected and expected[0] != expected[1]

        _, output = engine.finish([engine.add(short, greedy(12)), engine.add(long, lora=adapter)])
        with kvcompress.enable(adapted, config, PrefixStore()):
            assert answer_of(output) == stock_answer(adapted, long)

        replaced = write_adapter(tmp_path / "adapter", seed=2)
        reloading = LoRARequest("adapter", 1, str(tmp_path / "adapter"), load_inplace=True)
        for lora in reloading, adapter:
            assert engine.answers([short], lora=lora) == [stock_answer(replaced, short)]


@pytest.mark.parametrize("min_tokens", [0, 1000], ids=["compressed", "exact"])
def test_no_prefix_outlives_its_adapters_weights(llama, tmp_path, min_tokens):
    """The workers hold one adapter, and nothing is evicted from a prompt, so each answer is known."""
    prompt = DOCUMENT[:400]
    folder = tmp_path / "adapter"
    adapter, other = LoRARequest("adapter", 1, str(folder)), LoRARequest("other", 2, str(tmp_path / "other"))
    reloading = LoRARequest("adapter", 1, str(folder), load_inplace=True)
    write_adapter(tmp_path / "other", seed=0)
    options = {"gpu_runner": True, "enable_lora": True, "max_lora_rank": 8, "enable_prefix_caching": True}
    with running(llama, CompressionConfig(budget=600, min_tokens=min_tokens), PrefixStore(), **options) as engine:

        def is_a_hit(model, meanwhile=lambda: None):
            name = engine.add(prompt, greedy(1, logprobs=0), adapter)
            meanwhile()
            (output,) = engine.finish([name])
            expected = model(torch.tensor([prompt])).logits[0, -1].log_softmax(0).max().item()
            assert output.outputs[0].cumulative_logprob == pytest.approx(expected, abs=1e-3)
            return output.num_cached_tokens > 0

        first = write_adapter(folder, seed=1)
        assert not is_a_hit(first)
        second = write_adapter(folder, seed=2)
        assert is_a_hit(first)  # the workers have not read the new files
        assert not is_a_hit(second, meanwhile=lambda: engine.front.add_lora(reloading))

        third = write_adapter(folder, seed=3)
        engine.front.remove_lora(1)
        assert not is_a_hit(third)

        engine.run([prompt[:5]], greedy(1), lora=other)  # which evicts it
        assert is_a_hit(third)
        fourth = write_adapter(folder, seed=4)
        is_a_hit(third)
        engine.run([prompt[:5]], greedy(1), lora=other)
        assert not is_a_hit(fourth)
