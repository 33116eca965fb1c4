"""What compression needs of the model in vLLM's runner: forward passes of our own, and some of its weights."""

# ruff: noqa: SLF001

import re
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from vllm.config import VllmConfig
from vllm.distributed import get_tp_group
from vllm.forward_context import set_forward_context
from vllm.model_executor.layers.attention_layer_base import AttentionLayerBase

from kvcompress.compression.host.interface import Ranks
from kvcompress.compression.host.output_metric import OUTPUT_PROJECTIONS
from kvcompress.integrations.vllm.fingerprint import model_digest
from kvcompress.integrations.vllm.internals.attention import check_layer
from kvcompress.integrations.vllm.sizes import Shape
from kvcompress.integrations.vllm.worker.host import LayerAttention

T = TypeVar("T")


class TensorParallelRanks:
    def __init__(self) -> None:
        self.group = get_tp_group()
        self.rank = self.group.rank_in_group
        self.count = self.group.world_size

    def gather(self, value: T) -> list[T]:
        values = [value] * self.count
        if self.count > 1:
            torch.distributed.all_gather_object(values, value, self.group.cpu_group)
        return values


class RunnerModel:
    """`Model` in `worker/host.py` describes its members."""

    def __init__(self, runner: Any, vllm_config: VllmConfig) -> None:
        self.runner = runner
        self.vllm_config = vllm_config
        self.module = runner.get_model()
        self.config = vllm_config.model_config.hf_text_config
        self.max_model_len = vllm_config.model_config.max_model_len
        self.device = runner.device
        self.ranks: Ranks = TensorParallelRanks()

        found = [(name, each) for name, each in self.module.named_modules() if isinstance(each, AttentionLayerBase)]
        self.layers = [layer for _, layer in found]
        first = self.layers[0]
        for index, layer in enumerate(self.layers):
            check_layer(layer, first, self.max_model_len)
            layer.impl.index = index
        group = first.num_heads // first.num_kv_heads
        self.shape = Shape(len(found), first.num_kv_heads, group, first.head_size, first.dtype, self.ranks.count)

        self._parents = [self.module.get_submodule(name.rpartition(".")[0]) for name, _ in found]
        self.decoder_blocks = [self.module.get_submodule(re.sub(r"(\.\d+)\.\D*$", r"\1", name)) for name, _ in found]
        self._lm_head = _unadapted(getattr(self.module, "lm_head", None))
        is_readable = hasattr(self._lm_head, "shard_indices") and _plain_weight(self._lm_head) is not None
        self.output_embedding: Callable[[Tensor], Tensor] | None = self._rows_of_lm_head if is_readable else None

    @torch.inference_mode()
    def run(self, ids: Tensor, position: int, attention: LayerAttention, request: str | None) -> Tensor:
        if self.vllm_config.lora_config is not None:
            adapter = self.runner.lora_state.lora_requests.get(request)
            number = 0 if adapter is None else adapter.lora_int_id
            self.runner._set_active_loras((number,), (number,) * len(ids), set() if adapter is None else {adapter})
        by_layer = {layer.layer_name: attention for layer in self.layers}
        positions = torch.arange(position, position + len(ids), device=self.device)
        with set_forward_context(by_layer, self.vllm_config, num_tokens=len(ids), skip_compiled=True):
            return self.module(input_ids=ids, positions=positions, inputs_embeds=None, intermediate_tensors=None)

    def digest(self) -> str:
        name = self.vllm_config.model_config.model
        return model_digest(self.module, name, self.config, self.max_model_len, self.shape)

    def output_projection(self, layer: int) -> Tensor | None:
        parent = self._parents[layer]
        found = (getattr(parent, name) for name in OUTPUT_PROJECTIONS if hasattr(parent, name))
        projection = _unadapted(next(found, None))
        if not hasattr(projection, "quant_method"):
            return None
        weight = _plain_weight(projection)
        if weight is not None:
            return weight.T
        identity = torch.eye(projection.input_size_per_partition, dtype=self.shape.dtype, device=self.device)
        return projection.quant_method.apply(projection, identity)

    def _rows_of_lm_head(self, ids: Tensor) -> Tensor:
        """Return the output embedding's rows for these ids. Each rank has a part of the vocabulary."""
        shard = self._lm_head.shard_indices
        is_ours = (ids >= shard.org_vocab_start_index) & (ids < shard.org_vocab_end_index)
        rows = self._lm_head.weight[(ids - shard.org_vocab_start_index) * is_ours] * is_ours[:, None]
        return get_tp_group().all_reduce(rows)


def _unadapted(module: Any) -> Any:
    return getattr(module, "base_layer", module)


def _plain_weight(module: nn.Module) -> Tensor | None:
    """Return the module's weight matrix, or None if it is quantised or packed."""
    weight = getattr(module, "weight", None)
    is_plain = isinstance(weight, Tensor) and weight.ndim == 2 and weight.is_floating_point() and weight.itemsize > 1
    return weight if is_plain else None
