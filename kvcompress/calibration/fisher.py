"""How much an error in each direction of a KV head's output changes the answers: the Fisher matrix there.

To second order, an error e in the output adds e'Fe / 2 to the KL divergence of the predictions.
"""

from typing import Any

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.hf.attention.hook import AttentionCall, intercept_attention
from kvcompress.cache.hf.attention.latent import Expansion
from kvcompress.calibration.turns import Turn
from kvcompress.compression.host.interface import Host
from kvcompress.experiments.replies import feed

_FISHER_SHARE = 0.5  # A few turns miss some directions, which the output projection fills in.
_LEAST_TRACE = 1e-6  # A head's trace is at least this share of the mean, so that none counts for nothing.


class NoGradients(Exception):
    """The model gives no usable gradients. The message says why."""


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
