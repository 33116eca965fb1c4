"""The output metric: how far an error in a KV head's output moves the residual stream, relative to the stream's size.

It puts the errors of all heads and layers on one scale, and has two factors. `projection_metric` comes from the weights
of the attention's output projection. `measuring_scales` gives one number for each layer, from a forward pass.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

OUTPUT_PROJECTIONS = ("o_proj", "c_proj", "dense", "out_proj")  # its names in the attention modules of known models


def projection_metric(columns: Tensor, kv_heads: int, value_dim: int) -> Tensor | None:
    """Return W'W `[H, Dv, Dv]` for each KV head's columns W of the output projection, averaged over its query heads.

    `columns` is `[H G Dv, hidden]`. The result is None if the projection does not take the heads' outputs as they are.
    """
    if len(columns) % (kv_heads * value_dim):
        return None
    columns = columns.float().unflatten(0, (kv_heads, -1, value_dim))
    return (columns @ columns.mT).mean(1)


def first_output(output: Any) -> Tensor:
    """Return a module's hidden states, which some modules put first in a tuple."""
    return output[0] if isinstance(output, tuple) else output


@contextmanager
def measuring_scales(
    blocks: Mapping[int, Any], stream_of: Callable[[Any], Tensor] = first_output
) -> Iterator[dict[int, Tensor]]:
    """Yield a dict in which a forward pass leaves each layer's scale.

    The scale is one over the size of the residual stream, times the gain of the norm after attention if there is one.
    `blocks` are the decoder's blocks by layer, and `stream_of` finds the residual stream in a block's output.
    """
    scales: dict[int, Tensor] = {}
    gains: dict[int, Tensor] = {}

    def note_gain(layer: int, norm: nn.Module, inputs: Any, output: Any) -> None:
        gains[layer] = _size(first_output(output)) / _size(inputs[0])

    def note_scale(layer: int, block: nn.Module, inputs: Any, output: Any) -> None:
        scales[layer] = gains.get(layer, 1) / _size(stream_of(output))

    with ExitStack() as hooks:
        for layer, block in blocks.items():
            # In Llama, `post_attention_layernorm` is the MLP's pre-norm. It normalises the attention's output only in
            # a block that also has a norm after its MLP, as in Gemma, OLMo 2 and EXAONE 4.
            if hasattr(block, "post_feedforward_layernorm"):
                hooks.enter_context(block.post_attention_layernorm.register_forward_hook(partial(note_gain, layer)))
            hooks.enter_context(block.register_forward_hook(partial(note_scale, layer)))
        yield scales


def _size(states: Tensor) -> Tensor:
    """Return the median token's norm, because a few tokens have huge activations."""
    return torch.linalg.vector_norm(states.float(), dim=-1).median().clamp(min=1e-12)
