"""Generation as it goes on a Mac, where torch compiles each shape and transformers checks for the end one step late."""

from unittest.mock import Mock

import fake_device
import pytest
import torch
from fake_device import DEVICE
from tiny import RECENT, close, continue_text, feed, tiny, tokens
from transformers.generation import utils

from kvcompress import CompressedCache, CompressionConfig

recent_only = pytest.mark.skipif(not RECENT, reason="5.2 checks at once")
LOOKUP = {"prompt_lookup_num_tokens": 3, "eos_token_id": 10**6}  # 5.2 needs an end, though it never comes
LOGITS = {"return_dict_in_generate": True, "output_logits": True}


def defer_the_stop_check(monkeypatch):
    monkeypatch.setattr(utils.DeferredStopCheck, "is_supported", lambda *_, **__: True)
    monkeypatch.setattr(torch, "Event", Mock)


@recent_only
@pytest.mark.parametrize(("family", "size"), [("llama", {"keep": "1/4"}), ("gemma3_text", {"memory": "1/4"})])
def test_a_late_stop_check_changes_no_compression(family, size, monkeypatch):
    model = tiny(family)

    def answer():
        cache = CompressedCache(model, CompressionConfig(**size, when="always", interval=16, recent=4))
        output = continue_text(model, cache, tokens(300), 40, **LOGITS)
        assert cache.state.num_compressed == 332 and not cache.state.expects_rollback
        return torch.stack(output.logits)

    expected = answer()
    defer_the_stop_check(monkeypatch)
    close(answer(), expected)


@recent_only
def test_the_extra_step_is_undone_when_the_last_token_brings_a_compression(model, monkeypatch):
    defer_the_stop_check(monkeypatch)
    cache = CompressedCache(model, CompressionConfig(keep="1/4", when="always", interval=16, recent=0))
    output = continue_text(model, cache, tokens(300), 40, stopping_criteria=[lambda ids, _: ids.shape[1] == 317])
    assert output.shape[1] == 317 and cache.get_seq_length() == cache.state.num_compressed == 316


@pytest.fixture
def mac():
    with fake_device.running_as_a_mac() as usage:
        yield usage


def test_a_long_answer_meets_few_shapes(mac):
    model = fake_device.move(tiny(num_hidden_layers=1, dtype=torch.bfloat16))
    cache = CompressedCache(model, CompressionConfig(memory="1/4"))
    feed(model, cache, tokens(300).to(DEVICE))
    steps = tokens(130).to(DEVICE).split(1, 1)
    feed(model, cache, steps[0])
    mac.reset()
    known = set()
    for ids in steps[1:]:
        feed(model, cache, ids)
        known = known or set(mac.shapes)
    new = [name for name, *shapes in mac.shapes - known if not (name == "cat" and len(shapes[0]) == 2)]
    assert len(new) <= 2 * 20  # the buffer grows twice. The token ids grow with each step, as in generate().


def test_the_shapes_of_compressions_do_not_pile_up(mac):
    model = fake_device.move(tiny(num_hidden_layers=1))
    known = []
    for length in (300, 333, 371):
        cache = CompressedCache(model, CompressionConfig(memory="1/4"))
        feed(model, cache, tokens(length).to(DEVICE))
        feed(model, cache, tokens(1).to(DEVICE))
        known.append(len(mac.shapes))
    assert max(known) < 1.2 * known[0]


@pytest.mark.parametrize("drafts", [pytest.param({}, marks=recent_only), LOOKUP], ids=str)
def test_a_sliding_layer_forgets_while_a_rollback_is_expected(drafts, monkeypatch):
    monkeypatch.setattr("kvcompress.cache.hf.layer._SLACK", 4)
    model, ids = tiny("gemma3_text"), tokens(5).repeat(1, 3)
    expected = continue_text(model, None, ids, 60)
    if not drafts:
        defer_the_stop_check(monkeypatch)
    cache = CompressedCache(model, CompressionConfig(memory="1GiB", recent=2))
    assert torch.equal(continue_text(model, cache, ids, 60, **drafts), expected)
    assert cache.layers[0].num_buffered <= (8 - 1) + 2 + 2 * 4  # the window, `recent`, and the slack twice
