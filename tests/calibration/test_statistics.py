"""Each thing that a calibration gathers, against the stock model with no cache."""

import pytest
import torch
from tiny import GROUPED, LATENT, RECENT, close, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.hf.host.transformers_host import TransformersHost
from kvcompress.calibration.learning import _random_score, fisher_matrices, queries_without_rope, value_metrics
from kvcompress.calibration.measuring import Cost, Measurement
from kvcompress.calibration.prefilled import PrefilledText
from kvcompress.calibration.products import quick_products
from kvcompress.calibration.turns import REPLY_LENGTH, Divergence, Turn, divergences, reply_to
from kvcompress.experiments.comparison.variants import Built

TEXT = tokens(300)
TURN = Turn(tokens(9, seed=1)[0].tolist(), tokens(5, seed=2)[0].tolist(), torch.empty(0))
WHOLE = torch.cat([TEXT, TURN.fed], 1)
FED = TURN.fed.shape[1]


def seeded():
    return torch.Generator().manual_seed(0)


def gradients_at_the_output_projections(model):
    """By layer, `[t, query heads, head_dim]`."""
    outputs = []
    for layer in model.model.layers:
        layer.self_attn.o_proj.register_forward_pre_hook(lambda _, inputs: outputs.append(inputs[0]))
    with torch.enable_grad():
        score = _random_score(model(WHOLE).logits[0, -len(TURN.reply) :], seeded())
        return [gradient[0, -FED:].unflatten(1, (4, -1)) for gradient in torch.autograd.grad(score, outputs)]


@pytest.mark.parametrize("family", ["llama", "gemma2"])
def test_fisher_matrices_are_those_of_the_stock_model(family):
    frozen = tiny(family).requires_grad_(False)
    found = fisher_matrices(PrefilledText(frozen, TEXT).recording(), TURN, seeded())
    for layer, gradient in enumerate(gradients_at_the_output_projections(tiny(family))):
        by_head = gradient.unflatten(1, (2, 2))
        expected = torch.einsum("thgi,thgj->hij", by_head, by_head)
        close(found[layer] / expected.max(), expected / expected.max())


@pytest.mark.skipif(not RECENT, reason="older releases cache the expanded entries")
def test_a_latent_is_judged_by_what_it_expands_to():
    model = tiny("deepseek_v3", **LATENT)
    found = fisher_matrices(PrefilledText(model, TEXT).recording(), TURN, seeded())[0][0]
    gradient = gradients_at_the_output_projections(model)[0]
    to_values = model.model.layers[0].self_attn.kv_b_proj.weight.unflatten(0, (4, -1))[:, 8:]
    by_latent = torch.einsum("thd,hdr->thr", gradient, to_values).flatten(0, 1)
    expected = torch.nn.functional.pad(by_latent.T @ by_latent, (0, 8, 0, 8))  # the key's RoPE part is in no value
    close(found / expected.max(), expected / expected.max())


def test_the_random_score_has_the_fisher_matrix_as_its_covariance():
    logits = torch.tensor([0.0, 1.0, 2.0, -torch.inf]).repeat(40_000, 1).requires_grad_()
    with torch.enable_grad():
        (gradients,) = torch.autograd.grad(_random_score(logits, seeded()), logits)
    p = logits[0].softmax(0)
    close(gradients.T @ gradients / len(logits), p.diag() - p.outer(p), 0.005)


def test_a_metric_is_half_fisher_and_half_projection(model):
    fisher = {0: torch.zeros(2, 16, 16), 1: torch.zeros(2, 16, 16)}
    fisher[0][:, 0, 0] = torch.tensor([1.0, 3.0])
    cache = PrefilledText(model, TEXT).recording()
    metrics = value_metrics(fisher, cache.state.sequences()[0].host)
    columns = model.model.layers[0].self_attn.o_proj.weight[:, 32:].unflatten(1, (2, 16))
    projection = torch.einsum("ogi,ogj->ij", columns, columns)
    close(metrics[0][1], (fisher[0][1] + 3 * projection / projection.trace()) / 2)
    assert torch.linalg.eigvalsh(metrics[1]).min() > 0  # though no gradient reached it


def test_queries_are_stored_without_rope_whether_or_not_a_layer_has_it():
    model = tiny("smollm3", **GROUPED, no_rope_layers=[1, 0])
    found = queries_without_rope(prefill(model, PrefilledText(model, TEXT).recording(), TURN.fed))
    projected = []
    for layer in model.model.layers:
        layer.self_attn.q_proj.register_forward_hook(lambda _, __, output: projected.append(output[0]))
    model(WHOLE)
    assert sorted(found.positions.tolist()) == list(range(300, 300 + FED))
    for layer, queries in enumerate(projected):
        close(found.by_layer[layer], queries[found.positions].view(FED, 2, 2, 16).permute(1, 2, 0, 3) / 4)


@pytest.mark.parametrize("family", ["llama", "gemma2"])
def test_replies_in_a_batch_are_those_of_the_stock_model_alone(family):
    model = tiny(family)
    prompts = [[7, 8, *tokens(count, seed=count)[0].tolist()] for count in (3, 30, 11, 1)]
    turns = reply_to(PrefilledText(model, TEXT), prompts, lambda reply: reply[-1] % 11 == 0, "")
    for prompt, turn in zip(prompts, turns, strict=True):
        expected = model(torch.cat([TEXT, turn.fed], 1)).logits[0, 300:].log_softmax(1)
        close(turn.log_probs, expected)
        assert turn.reply == expected[len(prompt) - 1 :].argmax(1).tolist()
        assert all(token % 11 for token in turn.reply[:-1])
        assert turn.reply[-1] % 11 == 0 or len(turn.reply) == REPLY_LENGTH


@pytest.mark.parametrize("family", ["llama", "gemma2"])
def test_a_shared_prefill_gives_the_divergence_of_a_cache_of_ones_own(family, monkeypatch):
    model = tiny(family)
    config = CompressionConfig(memory="1/4")
    prefilled = PrefilledText(model, TEXT)
    turn, longer = reply_to(prefilled, [TURN.prompt, TURN.prompt * 2], lambda reply: len(reply) == 5, "")
    ours = feed(model, prefill(model, CompressedCache(model, config), TEXT), turn.fed)[0].log_softmax(1)
    expected = torch.nn.functional.kl_div(ours, turn.log_probs, reduction="none", log_target=True).sum(1)

    prefilled.compressed(CompressionConfig(memory="1/3"))
    monkeypatch.setattr(TransformersHost, "replay", lambda *_: pytest.fail("the text was rehearsed twice"))
    found, _ = divergences(prefilled.compressed(config), [turn, longer], "")
    close(found.on_reply, expected[-5:], 1e-5)
    assert expected.min() > 1e-5


@pytest.mark.parametrize("bias", [None, torch.arange(5.0), torch.arange(10.0)[::2], torch.tensor(2.0)])
@torch.enable_grad()
def test_quick_products_are_the_same_products(bias):
    weight = torch.randn(5, 8, generator=seeded())
    inputs = torch.randn(3, 2, 8, generator=seeded(), requires_grad=True).transpose(0, 1)
    with torch.profiler.profile() as profile, quick_products(tokens(3, rows=2)):
        outputs = torch.nn.functional.linear(inputs, weight, bias)
    assert ("aten::mkldnn_linear" in {event.name for event in profile.events()}) == torch.backends.mkl.is_available()
    close(outputs, inputs @ weight.T + (0 if bias is None else bias), 1e-5)
    (gradient,) = torch.autograd.grad(outputs.sum(), inputs)
    close(gradient, weight.sum(0).expand_as(inputs), 1e-5)


def test_a_cost_is_a_mean_over_tokens_with_an_error_between_questions():
    turns = [Divergence(torch.ones(9), torch.full((4,), kl)) for kl in (1.0, 3.0)]
    cost = Cost.of(Built(None, 0, 0.25), 0, turns)
    assert (cost.kl, cost.standard_error) == pytest.approx((2, 1))


@pytest.mark.parametrize(("kls", "smallest"), [((1, 2, 3), "1/8"), ((3, 4, 5), None), ((1, 3, 1), "1/4")])
def test_the_smallest_size_that_is_as_good(kls, smallest):
    sizes = {size: Cost(0, 0, 0, 0, kl, 0) for size, kl in zip(("1/4", "1/8", "1/16"), kls, strict=True)}
    assert Measurement(0, 0, 0, 0, 0, Cost(0, 0, 0, 0, 2, 0), sizes).smallest_as_good == smallest
