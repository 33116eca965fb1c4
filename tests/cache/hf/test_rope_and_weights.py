"""What rehearsal reads from a model, and how it warns when it cannot."""

import pytest
import torch
from tiny import EXPERTS, GEMMA4, GROUPED, LATENT, NEWEST, QUARTER, RECENT, close, feed, tiny, tiny_qwen_vl, tokens

from eval.sweep.families import tiny_model
from kvcompress import CompressedCache
from kvcompress.cache.hf import models
from kvcompress.cache.hf.attention.hook import intercept_attention
from kvcompress.cache.hf.host.rope import ModelRope, depends_on_length
from kvcompress.cache.hf.host.weights import resident_weight
from kvcompress.compression.host.rope import MatchedRope, match_layouts

OPTIONS = {
    "llama4_text": GROUPED | EXPERTS | {"intermediate_size_mlp": 64},
    "gemma4_text": GEMMA4,
    "deepseek_v3": LATENT,
}
OPTIONS |= {"deepseek_v2": LATENT, "cohere": {}, "glm": GROUPED}


@pytest.fixture(autouse=True)
def no_warnings_yet():
    models.warn_once.cache_clear()


@pytest.mark.parametrize("family", ["llama", "phi3", "gpt_oss", "gpt_neox", "gemma3_text", "qwen3_vl", *OPTIONS])
def test_shifted_queries_are_those_of_the_later_positions(family):
    if not RECENT and family == "gemma4_text":
        pytest.skip("not in 5.2")
    model = tiny_qwen_vl() if family == "qwen3_vl" else tiny(family, **OPTIONS.get(family, {}))
    calls = []
    with intercept_attention(lambda call: calls.append(call) or call.stock()):
        model(tokens(5).repeat(2, 1), position_ids=torch.arange(5) + torch.tensor([[0], [300]]))
    rope = ModelRope(model, 400)
    for layer, call in enumerate(calls):
        here, there = call.query
        close(rope.shift(layer, here, torch.full((5,), 300)), there, 5e-3)
        close(rope.shift(layer, there, torch.full((5,), -300)), here, 5e-3)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("first", [0, 6], ids=["leading", "trailing"])
@pytest.mark.parametrize("interleaved", [False, True])
def test_each_of_the_eight_layouts_is_matched(interleaved, first, direction):
    frequencies = torch.tensor([1, 0.3, 0.1])
    real, imaginary = first + torch.tensor([[0, 2, 4], [1, 3, 5]] if interleaved else [[0, 1, 2], [3, 4, 5]])
    queries = torch.randn(4, 1, 12, generator=torch.Generator().manual_seed(0))

    def at(position):
        turned = (
            torch.complex(queries[..., real], queries[..., imaginary]) * (1j * direction * position * frequencies).exp()
        )
        result = queries.clone()
        result[..., real], result[..., imaginary] = turned.real, turned.imag
        return result

    sources = {"wrong": frequencies / 2, "too long": torch.ones(7), "right": frequencies}
    layouts = match_layouts({0: torch.stack([at(0), at(37)])}, 37, sources, pytest.fail)
    close(MatchedRope(layouts, lambda source, _: sources[source]).shift(0, at(5), torch.tensor([200])), at(205))


def test_a_far_shift_is_the_models_own_and_needs_no_table_of_the_texts_positions():
    model = tiny(num_hidden_layers=1, head_dim=128)
    calls = []
    with intercept_attention(lambda call: calls.append(call) or call.stock()):
        model(tokens(5).repeat(2, 1), position_ids=torch.arange(5) + torch.tensor([[0], [130_000]]))
    here, there = calls[0].query
    shifted = ModelRope(model, 2**50).shift(0, here, torch.full((5,), 130_000))  # such a table would fit no memory
    assert (shifted - there).norm() < 5e-3 * there.norm()


def test_no_shift_is_longer_than_the_text():
    rope = ModelRope(tiny(), 400)
    vectors = torch.ones(2, 16)
    close(rope.shift(0, vectors, torch.tensor([1500, -1500])), rope.shift(0, vectors, torch.tensor([399, -399])))


@pytest.mark.parametrize("block", [(64, 48), (1, 48), (16, 32)])
def test_fp8_weights_are_read_with_their_scales(block):
    codes = torch.randn(64, 48, generator=torch.Generator().manual_seed(0)).to(torch.float8_e4m3fn)
    scales = torch.rand(64 // block[0], -(-48 // block[1]), generator=torch.Generator().manual_seed(1))
    module = torch.nn.Module()
    module.weight = codes
    assert resident_weight(module) is None
    module.weight_scale_inv = scales
    module.block_size = block
    close(resident_weight(module), codes.float() * torch.kron(scales, torch.ones(block))[:, :48])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: None, None),
        (lambda model: setattr(type(model.model.rotary_emb), "__name__", "Other"), "RoPE"),
        (lambda model: hide(model.model.layers[0].self_attn, "o_proj"), "output weights"),
        (lambda model: hide(model, "lm_head"), "output embedding"),
    ],
)
def test_a_part_that_cannot_be_read_gives_one_warning(model, caplog, change, message):
    embedding = model.model.rotary_emb
    embedding.__class__ = type("OwnRotaryEmbedding", (type(embedding),), {})
    change(model)
    for _ in range(2):
        feed(model, CompressedCache(model, QUARTER), tokens(200))
    warnings = [record.message for record in caplog.records if record.name.startswith("kvcompress")]
    assert len(warnings) == (message is not None) and all(message in line for line in warnings)


def test_a_text_of_embeddings_warns_that_it_is_not_rehearsed(model, caplog):
    feed(model, CompressedCache(model, QUARTER), None, inputs_embeds=model.get_input_embeddings()(tokens(200)))
    assert "none of it is rehearsed" in caplog.text


@pytest.mark.skipif(not NEWEST, reason="5.2 and 5.17 cannot hook it")
def test_a_rope_with_no_module_of_its_own_gives_a_warning(caplog):
    model = tiny("gptj", rotary_dim=8)
    feed(model, CompressedCache(model, QUARTER), tokens(200))
    assert "cannot reproduce the model's RoPE" in caplog.text


@pytest.mark.skipif(not RECENT, reason="5.2 has its own cache class for it")
def test_a_recurrence_that_restarts_gives_a_warning(caplog):
    model = tiny_model("jamba")
    feed(model, CompressedCache(model, QUARTER), tokens(100))
    assert "its recurrent layers restart" in caplog.text


def test_a_scaled_rope_is_found_under_its_layer_type():
    plain = {"rope_type": "default", "rope_theta": 1e4}
    rope = {"sliding_attention": plain, "full_attention": plain | {"rope_type": "dynamic", "factor": 2.0}}
    model = tiny("gemma3_text", rope_parameters=rope, max_position_embeddings=100)
    assert [depends_on_length(model, length) for length in (100, 101)] == [False, True]


def test_llama_4_gives_no_warning(caplog):
    model = tiny("llama4_text", **OPTIONS["llama4_text"])
    feed(model, CompressedCache(model, QUARTER), tokens(200))
    assert not [record for record in caplog.records if record.name.startswith("kvcompress")]


def hide(parent, name):
    setattr(parent, name, torch.nn.Sequential(getattr(parent, name)))
