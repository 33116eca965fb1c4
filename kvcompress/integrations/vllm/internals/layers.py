"""Finding a model's attention layers and recurrent layers in vLLM, and refusing those that we cannot serve."""

import re
from math import prod
from typing import Any

from torch import nn
from vllm.config import VllmConfig
from vllm.model_executor.layers.attention import Attention
from vllm.model_executor.layers.attention_layer_base import AttentionLayerBase
from vllm.model_executor.layers.mamba.abstract import MambaBase
from vllm.v1.attention.backend import AttentionType

from kvcompress.integrations.vllm import support
from kvcompress.integrations.vllm.internals.attention import SegmentAttention
from kvcompress.integrations.vllm.internals.configuring import model_refusal, refusal, refuse_any
from kvcompress.integrations.vllm.sizes import Shape


class ModelLayers:
    """vLLM's own modules, which it has not yet given any blocks."""

    def __init__(self, language_model: nn.Module, vllm_config: VllmConfig) -> None:
        self._max_model_len = vllm_config.model_config.max_model_len
        found = {path: each for path, each in language_model.named_modules() if isinstance(each, AttentionLayerBase)}
        self.recurrent: dict[str, Any] = {  # by vLLM's name
            name: each
            for name, each in vllm_config.compilation_config.static_forward_context.items()
            if isinstance(each, MambaBase) and not each.is_draft_layer
        }
        self.drafts: list[Any] = [
            each
            for each in vllm_config.compilation_config.static_forward_context.values()
            if getattr(each, "is_draft_layer", False)
        ]
        paths = [path for path, each in found.items() if not isinstance(each, MambaBase)]
        self.paths = dict(zip(_indices(paths), paths, strict=True))  # by the layer's index in the model, as are these:
        self.attention: dict[int, Any] = {index: found[path] for index, path in self.paths.items()}
        for layer in [*self.attention.values(), *self.drafts]:
            _check_attention(layer)
        self.compressed = {
            index: layer
            for index, layer in self.attention.items()
            if self.window(layer) is None and not layer.kv_sharing_target_layer_name
        }
        self._check_together()
        if vllm_config.scheduler_config.disable_hybrid_kv_cache_manager and self.checkpoint_layout():
            raise refusal("disable_hybrid_kv_cache_manager", "windows and recurrent states need blocks of their own")

    def window(self, layer: Any) -> int | None:
        """A window that no text outgrows counts as full attention."""
        return layer.sliding_window if layer.sliding_window and layer.sliding_window < self._max_model_len else None

    def owner(self, index: int) -> int:
        name = self.attention[index].kv_sharing_target_layer_name
        return next((other for other, layer in self.attention.items() if layer.layer_name == name), index)

    def shape(self, ranks: int) -> Shape:
        first = next(iter(self.compressed.values()))
        group = first.num_heads // first.num_kv_heads
        return Shape(
            len(self.compressed),
            first.num_kv_heads,
            group,
            first.head_size,
            first.dtype,
            ranks,
            checkpoint_bytes=sum(prod(sizes) * dtype.itemsize for sizes, dtype in self.checkpoint_layout()),
            recurrent=bool(self.recurrent),
        )

    def checkpoint_layout(self) -> list[tuple[tuple[int, ...], Any]]:
        """Return the sizes and the dtype of each tensor in the largest checkpoint."""
        layout: list[tuple[tuple[int, ...], Any]] = [
            ((window - 1, layer.num_kv_heads, 2, layer.head_size), layer.dtype)
            for layer in self.attention.values()
            if (window := self.window(layer)) and not layer.kv_sharing_target_layer_name
        ]
        for layer in self.recurrent.values():
            layout += zip(map(tuple, layer.get_state_shape()), layer.get_state_dtype(), strict=False)
        return layout

    def _check_together(self) -> None:
        if not self.attention:
            raise model_refusal(support.NO_FULL_ATTENTION)
        if not self.compressed:
            raise model_refusal(support.only_windows(max(layer.sliding_window for layer in self.attention.values())))
        if len({(each.num_heads, each.num_kv_heads, each.head_size) for each in self.compressed.values()}) > 1:
            raise model_refusal(support.MIXED_SIZES)
        for layer in self.drafts:
            unsupported = [
                (self.window(layer), "a drafter with a sliding window", "a stored prefix does not keep that window"),
                (layer.kv_sharing_target_layer_name, "a drafter that reads the model's KV cache", "it sees no segment"),
            ]
            refuse_any(unsupported)


def _indices(paths: list[str]) -> list[int]:
    """Number the layers as transformers does, for profiles and `heads=`. If the names do not tell, count them."""
    numbers = [int(found[-1]) for path in paths if (found := re.findall(r"(?<![^.])\d+(?=\.)", path))]
    return numbers if len(set(numbers)) == len(paths) else list(range(len(paths)))


def _check_attention(layer: Any) -> None:
    if type(layer) is not Attention or not isinstance(layer.impl, SegmentAttention):
        kind = type(layer.impl if type(layer) is Attention else layer).__name__
        raise model_refusal(f"a layer of the kind {kind}: we serve plain attention, sliding windows and recurrences")
    reasons = {
        support.NOT_CAUSAL: layer.attn_type != AttentionType.DECODER,
        support.OTHER_VALUE_SIZE: layer.head_size != layer.head_size_v,
        support.ALIBI: layer.impl.has_alibi,
        **{f"attention that takes {name}: the batched kernels do not": True for name in layer.impl.unknown_options},
    }
    for reason, applies in reasons.items():
        if applies:
            raise model_refusal(reason)
    # The remedy is not "auto", because a checkpoint may turn that into fp8.
    own_dtype = f"it quantises KV entries itself. Set kv_cache_dtype={str(layer.dtype).removeprefix('torch.')}"
    refuse_any([(layer.kv_cache_torch_dtype != layer.dtype, "a quantised KV cache", own_dtype)])
