"""Our attention back end for vLLM. It hands each step to the `SegmentManager`."""

# ruff: noqa: SLF001

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor
from vllm.config import VllmConfig
from vllm.platforms import current_platform
from vllm.v1.attention import backend as backends
from vllm.v1.attention import selector
from vllm.v1.attention.backends.registry import AttentionBackendEnum, register_backend
from vllm.v1.kv_cache_layout import KVCacheLayout

from kvcompress.attention import batch
from kvcompress.integrations.vllm.worker.layers import AttentionLayer
from kvcompress.integrations.vllm.worker.segment_manager import SegmentManager, StepLayout

_BLOCK_SIZE = 32  # tokens, unless the user names another


class SegmentAttention(backends.AttentionImpl):
    """One layer's attention over vLLM's blocks, and over compressed segments if it has any."""

    # `RunnerModel.connect` sets these once the blocks exist.
    steps: "Steps | None" = None
    attend: Callable[..., None]  # it takes the step, the query, the keys, the values and the output
    has_segments: bool
    frees_blocks: bool  # whether its KV cache group gives a request's blocks up at each compression boundary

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
        sinks: Tensor | None = None,
        **more: Any,
    ) -> None:
        self.num_heads = num_heads
        self.head_size = head_size
        self.scale = scale
        self.num_kv_heads = num_kv_heads
        self.kv_cache_dtype = kv_cache_dtype
        self.cap = logits_soft_cap or None
        self.sinks = sinks
        self.has_alibi = alibi_slopes is not None
        self.unknown_options = [name for name, value in more.items() if value is not None]

    def forward(
        self, layer: Any, query: Tensor, key: Any, value: Any, blocks: Tensor, step: Any, output: Tensor, **_: Any
    ) -> Tensor:
        """A layer that reads another's KV entries may get no key and no value."""
        if step is None:  # vLLM is measuring its memory
            return output.zero_()
        if not isinstance(step, batch.Step):  # a replay passes its own attention in place of the step
            return output.copy_(step(query, key, value))
        tokens = len(step.slots)
        if tokens == len(query):
            self.attend(step, query, key, value, output)
        else:  # the vectors are padded further, for a CUDA graph of the other layers
            self.attend(step, *(None if each is None else each[:tokens] for each in (query, key, value, output)))
        return output


def attend_unrecorded(
    layer: AttentionLayer,
    held: batch.SegmentLayer,
    step: batch.Step,
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    output: Tensor,
) -> None:
    """Attend in a layer that is not compressed itself: a window, a drafter's, or one that reads another's entries."""
    if layer.owner != layer.index:
        keys, values = layer.blocks[layer.at(step.slots.clamp(min=0))].unbind(2)
    batch.attend(query, keys, values, held, step, layer.scaling, output, layer.softmax, layer.window)


class Steps:
    """vLLM asks for a step's metadata once for each KV cache group, and a drafter asks again for each of its passes.

    The `SegmentManager` describes the step only once, and the others differ from that in their blocks and tokens.
    """

    def __init__(self, manager: SegmentManager, max_num_seqs: int, device: torch.device, has_drafter: bool) -> None:
        self.batch: Any = None  # the runner's `InputBatch`
        self._manager = manager
        self._described: batch.Step | None = None
        self._has_drafter = has_drafter
        # A CUDA graph keeps these addresses. A drafter may pad its batch further than the model does.
        self._zeros, self._num_compressed = torch.zeros(2, max_num_seqs, dtype=torch.int32, device=device)

    def begin(self, input_batch: Any) -> None:
        self.batch = input_batch
        self._described = None

    def of_group(self, common: Any, has_segments: bool, frees_blocks: bool) -> batch.Step:
        """A group that `frees_blocks` at compression boundaries holds only each request's uncompressed tokens."""
        requests = common.num_reqs
        cpu_starts = common.query_start_loc_cpu.tolist()
        starts, lengths = common.query_start_loc[: requests + 1], common.seq_lens[:requests]
        block_table, slots = common.block_table_tensor, common.slot_mapping
        if self._described is None and self.batch is not None:
            computed = self.batch.num_computed_tokens_np.tolist()
            layout = StepLayout(self.batch.req_ids, cpu_starts, starts, lengths, block_table, slots, computed=computed)
            self._described = self._manager.describe_step(layout)
            if self._has_drafter:
                self._num_compressed.zero_()[:requests] = self._described.num_compressed
        if has_segments:
            assert self._described is not None
            return replace(self._described, block_table=block_table, slots=slots)
        no_segments = self._zeros[:requests]
        num_compressed = self._num_compressed[:requests] if frees_blocks else no_segments
        counts = tuple(end - start for start, end in pairwise(cpu_starts) if end > start)
        host_slots = (batch.NO_SEGMENT,) * len(counts)
        return batch.Step(starts, lengths, num_compressed, no_segments, block_table, slots, counts, host_slots)


class _StepBuilder(backends.AttentionMetadataBuilder):
    def __init__(self, kv_cache_spec: Any, layer_names: list[str], vllm_config: VllmConfig, device: Any) -> None:
        super().__init__(kv_cache_spec, layer_names, vllm_config, device)
        self._attentions = [vllm_config.compilation_config.static_forward_context[name].impl for name in layer_names]

    @classmethod
    def get_cudagraph_support(cls, vllm_config: VllmConfig, kv_cache_spec: Any) -> Any:
        device = torch.empty(0, device=vllm_config.device_config.device).device  # this adds the device's index
        spec = kv_cache_spec
        if not batch.can_be_captured(device, spec.dtype, spec.block_size, spec.head_size):
            return backends.AttentionCGSupport.NEVER
        drafts_decode = 1 + vllm_config.num_speculative_tokens <= batch.MOST_DECODE_TOKENS
        return backends.AttentionCGSupport["UNIFORM_BATCH" if drafts_decode else "UNIFORM_SINGLE_TOKEN_DECODE"]

    def build(self, common_prefix_len: int, common_attn_metadata: Any, fast_build: bool = False) -> batch.Step | None:
        first = self._attentions[0]
        if first.steps is None:
            return None
        has_segments = any(attention.has_segments for attention in self._attentions)
        return first.steps.of_group(common_attn_metadata, has_segments, first.frees_blocks)


class _Backend(backends.AttentionBackend):
    supported_dtypes: ClassVar = [torch.float32, torch.bfloat16, torch.float16]
    supported_kv_cache_dtypes: ClassVar[list[str]] = []  # this allows any, so that `layers.py` can give the reason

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
        return []  # `layers.py` does that, on every platform alike, and gives the reasons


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
