"""Learning a profile's two parts from turns: the value metrics, and a sample of the turns' queries.

A value metric says how much an error in each direction of a KV head's output changes the answers. It comes from the
Fisher matrix F there: to second order, an error e adds e'Fe / 2 to the KL divergence of the predictions.
"""

from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.hf.attention.hook import AttentionCall, intercept_attention
from kvcompress.cache.hf.attention.latent import Expansion
from kvcompress.calibration.prefilled import PrefilledText
from kvcompress.calibration.products import quick_products
from kvcompress.calibration.progress import logger, stage
from kvcompress.calibration.turns import Turn
from kvcompress.compression.host.interface import Host
from kvcompress.compression.queries import Queries
from kvcompress.experiments.replies import feed

_CONTINUATION_SHARE = 0.3  # The continuation's weight in the value metrics. The answers have the rest.
_FISHER_SHARE = 0.5  # A few turns miss some directions, which the output projection fills in.
_LEAST_TRACE = 1e-6  # A head's trace is at least this share of the mean, so that none counts for nothing.

_TIME_SHARE = 0.02  # Attending to a prompt's KV entries with these queries may add this share to its arithmetic.
_PASSES = 2  # One pass ranks the entries, and as much again refits those that are kept.
# The limits on the number of queries for each query head.
_FEWEST = 32
_MOST = 256


class NoGradients(Exception):
    """The model gives no usable gradients. The message says why."""


def learn(
    prefilled: PrefilledText, turns: list[Turn], continuation: Turn, generator: torch.Generator
) -> tuple[dict[int, Tensor], list[Queries]]:
    """Return the value metrics, which are empty if there are no gradients, and each turn's queries."""
    fisher: dict[int, Tensor] = {}
    queries = []
    try:
        for turn in stage("Taking gradients", turns):
            cache, by_layer = _with_gradients(prefilled, turn, generator)
            for layer, matrices in by_layer.items():
                fisher[layer] = fisher.get(layer, 0) + matrices
            queries.append(queries_without_rope(cache))
        for_answers = value_metrics(fisher, cache.state.sequences()[0].host)
        return _with_continuation(for_answers, prefilled, continuation, generator), queries
    except NoGradients as reason:
        logger.warning("The model gives no gradients (%s), so the profile does without them.", str(reason))
    fed = (turn.fed.to(prefilled.ids) for turn in stage("Taking queries", turns))
    return {}, [queries_without_rope(prefill(prefilled.model, prefilled.recording(), ids)) for ids in fed]


def _with_continuation(
    for_answers: dict[int, Tensor], prefilled: PrefilledText, continuation: Turn, generator: torch.Generator
) -> dict[int, Tensor]:
    """Mix in the value metrics for continuing the text, because that needs some heads that answers do not."""
    try:
        cache, fisher = _with_gradients(prefilled, continuation, generator)
    except NoGradients as reason:  # It is the longest turn, so it alone may run out of memory.
        logger.warning("The text's continuation gives no gradients (%s), so only the answers' are used.", str(reason))
        return for_answers
    for_text = value_metrics(fisher, cache.state.sequences()[0].host)
    return {layer: metric.lerp(for_text[layer], _CONTINUATION_SHARE) for layer, metric in for_answers.items()}


def _with_gradients(
    prefilled: PrefilledText, turn: Turn, generator: torch.Generator
) -> tuple[CompressedCache, dict[int, Tensor]]:
    """Return a cache that was fed the turn, and the turn's Fisher matrices."""
    cache = prefilled.recording()
    try:
        with quick_products(turn.fed.to(prefilled.ids)):
            return cache, fisher_matrices(cache, turn, generator)
    except NoGradients:  # The quick products may be to blame, as they are in a checkpointed layer.
        cache = prefilled.recording()
        return cache, fisher_matrices(cache, turn, generator)


def fisher_matrices(cache: CompressedCache, turn: Turn, generator: torch.Generator) -> dict[int, Tensor]:
    """Feed a turn, and estimate each layer's `[H, Dv, Dv]` for its reply, summed over each KV head's queries."""
    state = cache.state
    model = state.model
    if any(weight.is_meta for weight in model.parameters()):
        raise NoGradients("some weights are offloaded")
    probes: list[tuple[int, Any, Tensor]] = []

    def add_probe(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        """A zero is added to the output, so that there is a gradient to ask for even if the weights are frozen."""
        layer = state.updated[0] if state.updated else state.sources.get(getattr(call.module, "layer_idx", -1))
        output, weights = call.stock()
        if layer not in state.compressed_layers:
            return output, weights
        probe = torch.zeros_like(output, requires_grad=True)
        probes.append((layer, call, probe))
        return output + probe, weights

    try:
        with torch.enable_grad(), intercept_attention(add_probe):
            logits = feed(cache, turn.fed)
            score = _random_score(logits[0, -len(turn.reply) :], generator)
            gradients = torch.autograd.grad(score, [probe for _, _, probe in probes])
    except RuntimeError as error:  # For example, a kernel has no backward pass, or memory runs out.
        raise NoGradients(str(error).partition("\n")[0]) from error

    matrices: dict[int, Tensor] = {}
    for (layer, call, _), gradient in zip(probes, gradients, strict=True):
        by_head = _by_head(gradient[0].float(), call, state.layers[layer])
        matrices[layer] = matrices.get(layer, 0) + (by_head.mT @ by_head).cpu()
    if not all(matrix.isfinite().all() for matrix in matrices.values()) or not any(map(torch.any, matrices.values())):
        raise NoGradients(f"they overflow or vanish in {model.dtype}")
    return matrices


def _random_score(logits: Tensor, generator: torch.Generator) -> Tensor:
    """A number whose gradient has the Fisher matrix as its covariance."""
    log_probs = logits.float().log_softmax(1)
    noise = torch.randn(log_probs.shape, generator=generator, device="cpu").to(log_probs.device)
    return ((log_probs.detach() / 2).exp() * noise * log_probs.nan_to_num()).sum()


def _by_head(gradient: Tensor, call: AttentionCall, layer: Any) -> Tensor:
    """Turn a gradient `[t, query heads, value_dim]` into `[H, m, Dv]`, in the space of the cached values."""
    if layer.keys_are_values:
        to_values = Expansion(call.module, layer).to_values.float()
        return torch.einsum("thd,hrd->thr", gradient, to_values).flatten(0, 1)[None]
    repeats = call.keys.shape[1] // layer.heads  # See `AttentionCall.regrouped`.
    return gradient.unflatten(1, (repeats, layer.heads, -1)).movedim(2, 0).flatten(1, 3)


def value_metrics(fisher: dict[int, Tensor], host: Host) -> dict[int, Tensor]:
    """Each KV head's matrix, mixed with its output projection's W'W at the same trace. Their mean trace is 1."""
    mean_trace = torch.cat([_trace(matrices) for matrices in fisher.values()]).mean()
    metrics = {}
    for layer, matrices in fisher.items():
        matrices = matrices / mean_trace
        prior = host.value_metric(layer)
        prior = torch.ones_like(matrices[..., 0]).diag_embed() if prior is None else prior.cpu()
        prior = prior / _trace(prior).clamp(min=1e-30) * _trace(matrices).clamp(min=_LEAST_TRACE)
        metrics[layer] = prior.lerp(matrices, _FISHER_SHARE)
    return metrics


def _trace(matrices: Tensor) -> Tensor:
    """The trace of each of `[H, D, D]`, as `[H, 1, 1]`."""
    return matrices.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]


def queries_without_rope(cache: CompressedCache) -> Queries:
    """The queries in the cache's log, with RoPE shifted back to position 0."""
    (seq,) = cache.state.sequences()
    positions, by_layer = seq.queries
    shifter = seq.host.rope_shifter(seq.next_position)
    back = seq.tokens - seq.next_position - positions
    return Queries(positions, {layer: shifter.shift(layer, each, back).cpu() for layer, each in by_layer.items()})


def sample_queries(model: PreTrainedModel, turns: list[Queries], generator: torch.Generator) -> dict[int, Tensor]:
    """By layer, `[H, G, m, Dk]`, in the order of their places in a turn. Each query head draws its own tokens."""
    in_order = torch.cat([turn.positions for turn in turns]).argsort(stable=True)
    count = _affordable(model, turns[0])
    sample = {}
    for layer in turns[0].by_layer:
        queries = torch.cat([turn.by_layer[layer] for turn in turns], 2)[:, :, in_order]
        random_keys = torch.rand(queries.shape[:3], generator=generator, device="cpu")
        drawn = random_keys.argsort(2)[..., :count].sort(2).values
        sample[layer] = queries.take_along_dim(drawn[..., None], 2).bfloat16()
    return sample


def _affordable(model: PreTrainedModel, turn: Queries) -> int:
    """How many queries fit `_TIME_SHARE`. A token costs one product with each weight, and two with each query."""
    numbers_in_a_query = sum(queries[:, :, 0].numel() for queries in turn.by_layer.values())
    count = _TIME_SHARE * model.num_parameters() / (_PASSES * 2 * numbers_in_a_query)
    return min(max(int(count), _FEWEST), _MOST)
