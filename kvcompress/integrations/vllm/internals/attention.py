"""Our attention back end for vLLM. It hands each step to the `SegmentManager`."""

# ruff: noqa: SLF001

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor
from vllm.config import VllmConfig
from vllm.model_executor.layers.attention import Attention
from vllm.platforms import current_platform
from vllm.v1.attention import backend as backends
from vllm.v1.attention import selector
from vllm.v1.attention.backends.registry import AttentionBackendEnum, register_backend
from vllm.v1.kv_cache_layout import KVCacheLayout

from kvcompress.attention import batch
from kvcompress.integrations.vllm.internals.configuring import refusal, refuse_any
from kvcompress.integrations.vllm.worker.segment_manager import SegmentManager, StepLayout

_BLOCK_SIZE = 32  # tokens, unless the user names another


class SegmentAttention(backends.AttentionImpl):
    """One layer's attention over compressed segments and vLLM's blocks."""

    index = 0  # the layer's index
    # The worker sets these two once the blocks exist.
    segment_manager: SegmentManager | None = None
    runner: Any = None

    def __init__(
        self,
        num_heads: int,
        head_size: int,
        scale: float,
        num_kv_heads: int,
        alibi_slopes: list[float] | None,
        sliding_window: int | None,
        kv_cache_dtype: str,
        logits_soft_cap: float | None,
        *rest: Any,
        **more: Any,
    ) -> None:
        self.num_heads = num_heads
        self.head_size = head_size
        self.scale = scale
        self.num_kv_heads = num_kv_heads
        self.kv_cache_dtype = kv_cache_dtype
        extras = {"ALiBi": alibi_slopes, "logit soft-capping": logits_soft_cap or None}
        extras |= {f"attention that takes {name}": value for name, value in more.items()}
        self.extras = [name for name, value in extras.items() if value is not None]

    def forward(
        self, layer: Any, query: Tensor, key: Tensor, value: Tensor, blocks: Tensor, step: Any, output: Tensor, **_: Any
    ) -> Tensor:
        if step is None:  # vLLM is measuring its memory
            return output.zero_()
        if not isinstance(step, batch.Step):  # a replay passes its own attention in place of the step
            return output.copy_(step(self.index, self.scale, query, key, value))
        assert self.segment_manager is not None
        tokens = len(step.slots)  # the vectors may be padded further, for a CUDA graph of the other layers
        self.segment_manager.attend(
            self.index, step, query[:tokens], key[:tokens], value[:tokens], self.scale, output[:tokens]
        )
        return output


class _StepBuilder(backends.AttentionMetadataBuilder):
    def __init__(self, kv_cache_spec: Any, layer_names: list[str], vllm_config: VllmConfig, device: Any) -> None:
        super().__init__(kv_cache_spec, layer_names, vllm_config, device)
        self.attention = vllm_config.compilation_config.static_forward_context[layer_names[0]].impl

    @classmethod
    def get_cudagraph_support(cls, vllm_config: VllmConfig, kv_cache_spec: Any) -> Any:
        device = torch.empty(0, device=vllm_config.device_config.device).device  # this adds the device's index
        spec = kv_cache_spec
        can_capture = batch.can_be_captured(device, spec.dtype, spec.block_size, spec.head_size)
        return backends.AttentionCGSupport["UNIFORM_SINGLE_TOKEN_DECODE" if can_capture else "NEVER"]

    def build(self, common_prefix_len: int, common_attn_metadata: Any, fast_build: bool = False) -> batch.Step | None:
        manager = self.attention.segment_manager
        if manager is None:
            return None
        common = common_attn_metadata
        names = self.attention.runner.req_states.index_to_req_id
        indices = [] if common.req_idx is None else common.req_idx.tolist()
        layout = StepLayout(
            requests=[names.get(index, "") for index in indices],
            cpu_starts=common.query_start_loc_cpu.tolist(),
            starts=common.query_start_loc[: common.num_reqs + 1],
            lengths=common.seq_lens[: common.num_reqs],
            block_table=common.block_table_tensor,
            slots=common.slot_mapping,
        )
        return manager.describe_step(layout)


class _Backend(backends.AttentionBackend):
    supported_dtypes: ClassVar = [torch.float32, torch.bfloat16, torch.float16]
    supported_kv_cache_dtypes: ClassVar[list[str]] = []  # this allows any, so that `check_layer` can give the reason

    @staticmethod
    def get_name() -> str:
        return "CPU_ATTN" if current_platform.is_cpu() else "CUSTOM"  # the CPU platform takes no other

    @staticmethod
    def get_impl_cls() -> type[SegmentAttention]:
        return SegmentAttention

    @staticmethod
    def get_builder_cls() -> type[_StepBuilder]:
        return _StepBuilder

    @staticmethod
    def get_supported_kernel_block_sizes(kv_cache_spec: Any = None) -> list[Any]:
        return [backends.MultipleOf(16)]

    @classmethod
    def get_preferred_block_size(cls, default_block_size: int) -> int:
        return _BLOCK_SIZE

    @classmethod
    def supported_kv_cache_layouts(cls) -> tuple[Any, ...]:
        return (KVCacheLayout.LBHNC,)

    @classmethod
    def validate_configuration(cls, *args: Any, **kwargs: Any) -> list[str]:
        return []  # `check_layer` does that, on every platform alike, and gives the reasons


@contextmanager
def our_attention(config: VllmConfig) -> Iterator[None]:
    """Use our back end for the model that is built meanwhile, but not for another engine's in the same process."""
    entry = AttentionBackendEnum[_Backend.get_name()]
    if not current_platform.is_cpu():
        config.attention_config.backend = entry
    config.additional_config = {**config.additional_config, "kvcompress": True}  # part of a compiled graph's key
    register_backend(entry, f"{__name__}.{_Backend.__name__}")
    selector._cached_get_attn_backend.cache_clear()
    try:
        yield
    finally:
        entry.clear_override()
        selector._cached_get_attn_backend.cache_clear()


def check_layer(layer: Any, first: Any, max_model_len: int) -> None:
    if type(layer) is not Attention or not isinstance(layer.impl, SegmentAttention):
        raise refusal("this model", f"it has a layer of the kind {type(layer).__name__}, not plain attention")
    window = layer.sliding_window or max_model_len
    no_expiry = f"KV entries never expire. Set max_model_len={window}"
    # The remedy is not "auto", because a checkpoint may turn that into fp8.
    own_dtype = f"it quantises KV entries itself. Set kv_cache_dtype={str(layer.dtype).removeprefix('torch.')}"
    sizes = [(each.num_heads, each.num_kv_heads, each.head_size, each.head_size_v) for each in (layer, first)]
    unsupported = [
        (window < max_model_len, f"a sliding window of {window} tokens", no_expiry),
        (layer.kv_sharing_target_layer_name, "layers that share a cache", "each layer has its own segment"),
        (layer.attn_type != backends.AttentionType.DECODER, "bidirectional attention", "our kernels are causal"),
        (layer.kv_cache_torch_dtype != layer.dtype, "a quantised KV cache", own_dtype),
        (sizes[0] != sizes[1] or layer.head_size != layer.head_size_v, "mixed head sizes", "segments have only one"),
        *((True, extra, "the batched kernels compute the plain softmax") for extra in layer.impl.extras),
    ]
    refuse_any(unsupported)
