"""Finding the fastest of torch's attention back ends, which is what each timing is compared with."""

import warnings
from collections.abc import Callable, Iterable
from functools import cache, partial
from math import ceil
from typing import Any, NamedTuple

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import scaled_dot_product_attention

from eval.gpu.rig import Rig

# The math back end is left out, because it holds all the logits in float32.
BACKENDS = {
    "flash": SDPBackend.FLASH_ATTENTION,
    "cuDNN": SDPBackend.CUDNN_ATTENTION,
    "efficient": SDPBackend.EFFICIENT_ATTENTION,
}


class Fastest(NamedTuple):
    seconds: float
    backend: str
    tried: dict[str, float | str]  # by back end: its seconds, or why it did not run


def fastest(measure: Callable[[], float], backends: Iterable[str] = BACKENDS) -> Fastest:
    """Measure with each back end alone."""
    tried: dict[str, float | str] = {}
    for name in backends:
        with sdpa_kernel(BACKENDS[name]), warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                tried[name] = measure()
            except RuntimeError as error:
                tried[name] = str(error)[:200]
    ran = [(seconds, name) for name, seconds in tried.items() if not isinstance(seconds, str)]
    if not ran:
        raise RuntimeError(f"None of torch's attention back ends ran: {tried}")
    return Fastest(*min(ran), tried)


@cache
def full_attention(rig: Rig, batch_size: int, tokens: int, is_prefill: bool, in_a_graph: bool) -> Fastest:
    """Time one layer's attention to a full KV cache, for all its tokens or for the last. Nothing is written to it."""
    shape = rig.scale.shape
    heads, head_dim = shape["num_key_value_heads"], shape["head_dim"]
    group = shape["num_attention_heads"] // heads
    size = (batch_size, heads, tokens, head_dim)
    query = rig.normal(batch_size, tokens if is_prefill else 1, heads * group, head_dim).transpose(1, 2)
    layers = [(rig.normal(*size), rig.normal(*size))]
    layers += [(rig.normal(*size), rig.normal(*size)) for _ in range(1, layers_to_rotate(rig, 2 * layers[0][0].nbytes))]

    def seconds(query: torch.Tensor, layers: list[tuple[torch.Tensor, torch.Tensor]], **options: Any) -> float:
        def step() -> None:
            for keys, values in layers:
                scaled_dot_product_attention(query, keys, values, is_causal=is_prefill, **options)

        return rig.seconds(rig.captured(step) if in_a_graph else step) / len(layers)

    # Not every back end has GQA, so each also gets the same work in a form that needs none.
    if is_prefill:
        repeated = [(keys.repeat_interleave(group, 1), values.repeat_interleave(group, 1)) for keys, values in layers]
        without_gqa = fastest(partial(seconds, query, repeated))
    else:
        without_gqa = fastest(partial(seconds, query.reshape(batch_size, heads, group, head_dim), layers))
    with_gqa = fastest(partial(seconds, query, layers, enable_gqa=True))
    tried = with_gqa.tried | {f"{name} without GQA": found for name, found in without_gqa.tried.items()}
    return min(with_gqa, without_gqa, key=lambda each: each.seconds)._replace(tried=tried)


def layers_to_rotate(rig: Rig, layer_bytes: float) -> int:
    """Count the layers that a timing must take in turn, so that none of them stays in the L2 cache."""
    return ceil(rig.scale.past_the_cache / layer_bytes)
