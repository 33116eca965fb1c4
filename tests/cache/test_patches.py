"""Which patches of transformers stay after `disable`. Attributes are compared by identity with the state before."""

import copy
import gc
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from pathlib import Path

import pytest
import torch
from accelerate.hooks import ModelHook, add_hook_to_module
from tiny import GROUPED, IMAGE, RECENT, byte_tokenizer, close, continue_text, feed, tiny, tiny_qwen_vl, tokens
from watched import LOGITS, LOOKUP, logits_of

import kvcompress
from kvcompress import CompressedCache, CompressedDocument, CompressionConfig, PrefixStore
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.cache.hf import patches
from kvcompress.cache.masked import MaskedCache

CONFIG = CompressionConfig("uniform", keep=0.25, recent=4, min_tokens=0)
IDS = tokens(80)


def arcee():
    """No other test uses this family, so none can have left a live cache of it."""
    return tiny("arcee", **GROUPED)


def attributes(*models):
    """Return each callable that the models' modules and their classes hold."""
    modules = [module for model in models for module in model.modules()]
    holders = {*modules, *(cls for module in modules for cls in type(module).__mro__)}
    return {(holder, name): value for holder in holders for name, value in vars(holder).items() if callable(value)}


def changed(before, *models):
    after = attributes(*models)
    return {
        name for holder, name in before.keys() | after if before.get((holder, name)) is not after.get((holder, name))
    }


@pytest.fixture
def model():
    """With no garbage collector, so that a patch that is kept by a reference cycle shows."""
    model = arcee()
    gc.collect()
    kvcompress.disable(model)
    gc.disable()
    yield model
    gc.enable()


@pytest.fixture(scope="module")
def expected():
    model = arcee()
    cache = CompressedCache(model, CONFIG)
    output = continue_text(model, cache, IDS)
    assert not torch.equal(output, continue_text(model, None, IDS))
    return output


FRESH_PROCESS = """
import gc, torch
from transformers import GenerationMixin
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS as interface
from tiny import continue_text, tiny, tokens
import kvcompress

def state():
    holders = [interface, type(interface), *(cls for part in model.modules() for cls in type(part).__mro__)]
    found = [[(name, id(value)) for name, value in vars(holder).items() if callable(value)] for holder in holders]
    function = GenerationMixin.generate
    while hasattr(function, "__wrapped__"):
        found.append([id(cell.cell_contents) for cell in function.__closure__])
        function = function.__wrapped__
    return found

model, store = tiny(), kvcompress.PrefixStore()
before = state()
gc.disable()
with kvcompress.enable(model, kvcompress.CompressionConfig(min_tokens=0), store):
    continue_text(model, None, tokens(600))
    assert state()[-1] == before[-1]  # the wrapper on the class is the only one around generate
    assert state() != before and "get_interface" in vars(interface)
assert state() == before and store.nbytes
cache = kvcompress.CompressedCache(model)
kvcompress.disable(model)
assert "get_interface" in vars(interface)
del cache
assert state() == before
"""


def test_a_fresh_process_is_left_as_it_was():
    done = subprocess.run([sys.executable, "-c", FRESH_PROCESS], capture_output=True, cwd=Path(__file__).parents[1])
    assert done.returncode == 0, done.stderr.decode()


def test_generate_is_wrapped_once(model):
    original = type(model).generate
    cache = CompressedCache(model)
    with kvcompress.enable(model), kvcompress.enable(model, CONFIG):
        assert type(model).generate.__wrapped__ is original
    del cache
    assert type(model).generate is original and "generate" not in vars(type(model))


@pytest.mark.parametrize("options", [{}, {"num_beams": 2}, {"guidance_scale": 2.0}, LOOKUP], ids=str)
def test_no_call_and_no_stored_prefix_keeps_a_patch(model, options):
    before = attributes(model)
    store = PrefixStore()
    with kvcompress.enable(model, CompressionConfig(memory="1/4", min_tokens=0), store):
        for _ in range(2):
            continue_text(model, None, tokens(400), **options)
    assert store.nbytes and not changed(before, model)


def test_the_value_that_enable_returns_keeps_no_patch(model):
    before = attributes(model)
    kept = [kvcompress.enable(model), kvcompress.enable(model, CONFIG)]
    kvcompress.disable(model)
    assert kept and not changed(before, model)


def loaded(model, path):
    feed(model, cache := CompressedCache(model, CONFIG), IDS)
    cache.save(path)
    return CompressedCache.load(path, model)


HOLDERS = {
    "a cache": lambda model, _: CompressedCache(model, CONFIG),
    "a masked cache": lambda model, _: MaskedCache(model, CONFIG),
    "a copy": lambda model, _: copy.copy(CompressedCache(model, CONFIG)),
    "a deep copy": lambda model, _: copy.deepcopy(CompressedCache(model, CONFIG)),
    "a loaded cache": loaded,
    "a document": lambda model, _: CompressedDocument(model, byte_tokenizer(), "Some facts. " * 9, CONFIG),
}


@pytest.mark.parametrize("kind", HOLDERS)
def test_a_live_cache_keeps_what_it_needs_until_it_is_freed(model, kind, tmp_path):
    before = attributes(model)
    with kvcompress.enable(model):
        holder = HOLDERS[kind](model, tmp_path / "cache")
    assert changed(before, model).isdisjoint({"_get_logits_processor", "init_continuous_batching"})
    cache = getattr(holder, "cache", holder)
    feed(model, cache, tokens(300))
    assert cache.kept().max() < cache.get_seq_length() / 2
    del holder, cache
    assert not changed(before, model)


def test_a_cache_in_a_cycle_gives_up_its_patches_even_if_it_is_collected_under_the_lock(model):
    before = attributes(model)
    cycle = [CompressedCache(model)]
    cycle.append(cycle)
    del cycle
    kvcompress.disable(model)
    with patches._locked():
        gc.collect()
        assert "forward" in changed(before, model)
    assert not changed(before, model)


def test_patches_stay_between_caches_until_a_disable(model):
    before = attributes(model)
    CompressedCache(model)
    patched = attributes(model)
    CompressedCache(model)
    assert "generate" in changed(before, model) and not changed(patched, model)
    kvcompress.disable(tiny())
    assert not changed(before, model)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("is_subclass", [False, True])
@pytest.mark.parametrize("step", [1, -1])
def test_two_models_share_their_patches(model, expected, first, is_subclass, step):
    models = [model, arcee()]
    if is_subclass:
        for module in (models[1], models[1].model):
            module.__class__ = type("Sub", (type(module),), {"__module__": type(module).__module__})
    before = attributes(*models)
    for each in models[::step]:
        kvcompress.enable(each, CONFIG)
    kvcompress.disable(models[first])
    assert torch.equal(continue_text(models[1 - first], None, IDS), expected)
    assert not torch.equal(continue_text(models[first], None, IDS), expected)
    kvcompress.disable(models[1 - first])
    assert not changed(before, *models)


def test_an_enabled_model_that_is_freed_gives_up_its_patches(model):
    before = attributes(model)
    other = arcee()
    kvcompress.enable(other)
    kvcompress.disable(model)
    del other
    assert not changed(before, model)


def test_a_call_in_another_thread_finishes_and_then_the_patches_go(model, expected):
    started, disabled = threading.Event(), threading.Event()

    def wait(ids, scores):
        started.set()
        assert disabled.wait(60)
        return scores

    before = attributes(model)
    with ThreadPoolExecutor(1) as pool:
        with kvcompress.enable(model, CONFIG):
            call = pool.submit(continue_text, model, None, IDS, logits_processor=[wait])
            assert started.wait(60)
        disabled.set()
        assert torch.equal(call.result(), expected)
    assert not changed(before, model)


def test_threads_that_enable_and_disable_models_of_one_class(model, expected):
    def work(own):
        for _ in range(8):
            with kvcompress.enable(own, CONFIG):
                assert torch.equal(continue_text(own, None, IDS), expected)

    before = attributes(model)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, [arcee() for _ in range(3)]))
    assert not changed(before, model)


def passing_on(method):
    return wraps(method)(lambda *args, **kwargs: method(*args, **kwargs))


@pytest.mark.parametrize("name", ["generate", "forward"])
def test_another_librarys_wrapper_on_the_class_survives_under_ours_and_above_it(model, expected, name, monkeypatch):
    cls = type(model if name == "generate" else model.model)
    monkeypatch.setattr(cls, name, passing_on(getattr(cls, name)))
    stock = continue_text(model, None, IDS)
    before = attributes(model)
    with monkeypatch.context() as later:
        kvcompress.enable(model, CONFIG)
        later.setattr(cls, name, theirs := passing_on(getattr(cls, name)))
        kvcompress.disable(model)
        assert changed(before, model) == {name} and vars(cls)[name] is theirs
        assert torch.equal(continue_text(model, None, IDS), stock)
        with kvcompress.enable(model, CONFIG):
            assert vars(cls)[name] is theirs and torch.equal(continue_text(model, None, IDS), expected)
    kvcompress.disable(model)
    assert not changed(before, model)


@pytest.mark.parametrize("name", ["generate", "prepare_inputs_for_generation"])
def test_a_subclass_whose_method_takes_only_star_args(model, expected, name):
    def method(self, *args, **kwargs):
        return getattr(super(subclass, self), name)(*args, **kwargs)

    subclass = model.__class__ = type("Sub", (type(model),), {"__module__": type(model).__module__, name: method})
    assert torch.equal(continue_text(model, CompressedCache(model, CONFIG), IDS), expected)
    with kvcompress.enable(model, CONFIG):
        assert torch.equal(continue_text(model, None, IDS), expected)


def with_accelerate(model):
    add_hook_to_module(model.model, ModelHook())
    return model


def with_lora(model):
    peft = pytest.importorskip("peft")
    return peft.get_peft_model(model, peft.LoraConfig(task_type="CAUSAL_LM", target_modules=["v_proj"])).eval()


def with_compiled_body(model):
    model.model.forward = torch.compile(model.model.forward, backend="eager")
    return model


@pytest.mark.parametrize("library", [with_accelerate, with_lora, with_compiled_body])
def test_another_library_that_came_first_finds_its_own_wrappers_again(model, expected, library):
    wrapped = library(model)
    continue_text(wrapped, None, IDS, 1)  # a library's first call leaves marks of its own
    before = attributes(wrapped)
    with kvcompress.enable(wrapped, CONFIG):
        assert torch.equal(continue_text(wrapped, None, IDS), expected)
    assert not changed(before, wrapped)


@pytest.mark.parametrize("library", [with_accelerate, with_lora])
def test_another_library_that_came_later_works_after_disable_and_after_a_new_enable(model, expected, library):
    stock = continue_text(model, None, IDS)
    forward = vars(type(model.model))["forward"]
    with kvcompress.enable(model, CONFIG):
        wrapped = library(model)
        assert torch.equal(continue_text(wrapped, None, IDS), expected)
    assert torch.equal(continue_text(wrapped, None, IDS), stock)
    with kvcompress.enable(wrapped, CONFIG):
        assert torch.equal(continue_text(wrapped, None, IDS), expected)
    assert vars(type(model.model))["forward"] is forward


@pytest.mark.skipif(not RECENT, reason="5.2 does not compile whole")
def test_a_compiled_model_runs_while_the_patches_come_and_go(model):
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    stock = model(IDS).logits
    with kvcompress.enable(compiled):
        close(compiled(IDS, use_cache=False).logits, stock)
    close(compiled(IDS, use_cache=False).logits, stock)


def test_a_deep_copy_or_a_pickle_of_an_enabled_model_holds_nothing_of_ours(model, expected):
    model.model.forward = model.model.forward  # as accelerate leaves it when its hook is removed
    with kvcompress.enable(model, CONFIG):
        pickled = pickle.dumps(model)
        copies = [copy.deepcopy(model), pickle.loads(pickled)]
    assert b"kvcompress" not in pickled
    for other in copies:
        assert vars(other.model)["forward"].__self__ is other.model
        assert torch.equal(continue_text(other, CompressedCache(other, CONFIG), IDS), expected)


# In `model.generate(ids, past_key_values=CompressedCache(model))`, Python looks `generate` up before it is patched.


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("default", [{}, {"use_cache": False}, {"cache_implementation": "static"}], ids=str)
@pytest.mark.parametrize("options", [{"prefill_chunk_size": 30 if RECENT else None}, {"num_beams": 2}, LOOKUP], ids=str)
def test_a_cache_that_is_made_inside_the_call_gives_the_same_logits(model, default, options):
    vars(model.generation_config).update(default)
    options = options | LOGITS | {"max_new_tokens": 6, "do_sample": False}
    ids = tokens(20).repeat(1, 4)
    unpatched, patched = (model.generate(ids, past_key_values=CompressedCache(model, CONFIG), **options) for _ in "12")
    assert torch.equal(logits_of(unpatched), logits_of(patched))
    assert torch.equal(unpatched.past_key_values.kept(), patched.past_key_values.kept())


def own_loop(model, input_ids, **options):
    return model._sample(input_ids, **options)


TURNS = {
    "greedy": {},
    "beams": {"num_beams": 2},
    "samples": {"do_sample": True, "num_return_sequences": 2},
    "drafts": LOOKUP,
    "an assistant": {"assistant_model": "llama", "eos_token_id": 999},
    "chunks": {"prefill_chunk_size": 90 if RECENT else None},
    "a loop of the user's": {"custom_generate": own_loop},
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("length", [400, 700], ids=["grown", "doubled"])
@pytest.mark.parametrize("turn", TURNS)
def test_a_chat_that_is_loaded_inside_the_call_goes_on_as_one_loaded_before(model, turn, length, tmp_path, monkeypatch):
    monkeypatch.setattr("kvcompress.tuning.CHUNK_TOKENS", 256)
    ids, path = tokens(700)[:, :length], tmp_path / "cache"
    continue_text(model, cache := CompressedCache(model, CompressionConfig("uniform", memory="1/4")), ids[:, :300], 1)
    cache.save(path)
    del cache
    kvcompress.disable(model)
    assert "generate" not in vars(type(model))
    outputs = []
    for _ in ("unpatched", "patched"):
        options = LOGITS | {"max_new_tokens": 6, "do_sample": False} | TURNS[turn]
        if "assistant_model" in options:
            options["assistant_model"] = tiny(options["assistant_model"])
        torch.manual_seed(0)
        outputs.append(model.generate(ids, past_key_values=CompressedCache.load(path, model), **options))
    assert torch.equal(*map(logits_of, outputs))
    assert torch.equal(*(output.past_key_values.kept() for output in outputs))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_cache_that_is_loaded_inside_the_call_has_its_prompt_checked(model, tmp_path):
    loaded(model, tmp_path / "cache")
    kvcompress.disable(model)
    with pytest.raises(ValueError, match="does not extend what is cached"):
        model.generate(IDS.flip(1), past_key_values=CompressedCache.load(tmp_path / "cache", model), max_new_tokens=1)


@pytest.mark.skipif(not RECENT, reason="5.2 takes images by other arguments")
def test_a_cache_with_an_image_that_is_loaded_inside_the_call_keeps_its_positions(tmp_path):
    model = tiny_qwen_vl()
    ids = torch.cat([IDS[:, :20] % 250, torch.tensor([[257] + [IMAGE] * 16 + [256]]), IDS[:, 20:] % 250], 1)
    image = {"pixel_values": torch.ones(64, 96), "image_grid_thw": torch.tensor([[1, 8, 8]])}
    expected = model(ids, mm_token_type_ids=(ids == IMAGE).int(), **image).logits[:, -1]
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, ids[:, :60], mm_token_type_ids=(ids[:, :60] == IMAGE).int(), **image)
    model.model.rope_deltas = None
    unpatched = type(model).generate.__wrapped__
    output = unpatched(
        model, ids, attention_mask=torch.ones_like(ids), **cache_kwargs(model, cache), max_new_tokens=1, **LOGITS
    )
    close(output.logits[0], expected)


@pytest.mark.skipif(not RECENT, reason="5.2 takes images by other arguments")
@pytest.mark.parametrize(("is_whole_text", "beams"), [(True, 1), (False, 1), (False, 2)])
def test_a_new_image_follows_a_cache_that_is_loaded_inside_the_call(is_whole_text, beams):
    model = tiny_qwen_vl()
    ids = torch.cat([IDS[:, :20] % 250, torch.tensor([[257] + [IMAGE] * 16 + [256]]), IDS[:, 20:30] % 250], 1)
    image = {"pixel_values": torch.ones(64, 96), "image_grid_thw": torch.tensor([[1, 8, 8]])}
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, ids, mm_token_type_ids=(ids == IMAGE).int(), **image)
    mask = torch.ones_like(ids).repeat(1, 2)
    ids = ids.repeat(1, 2) if is_whole_text else ids
    options = image | LOGITS | {"mm_token_type_ids": (ids == IMAGE).int(), "max_new_tokens": 3, "num_beams": beams}
    unpatched, patched = (
        generate(model, ids, attention_mask=mask, **cache_kwargs(model, copy.deepcopy(cache)), **options)
        for generate in (type(model).generate.__wrapped__, type(model).generate)
    )
    assert torch.equal(logits_of(unpatched), logits_of(patched))
