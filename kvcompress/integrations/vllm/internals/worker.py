"""vLLM's worker, extended to set memory aside for compressed segments and to drive the `SegmentManager`."""

# ruff: noqa: SLF001

from dataclasses import replace
from functools import cache
from typing import Any

import torch
from vllm.config import VllmConfig
from vllm.distributed.kv_transfer import get_kv_transfer_group
from vllm.platforms import current_platform

from kvcompress.compression.config import profile_of
from kvcompress.integrations.vllm.internals.attention import our_attention
from kvcompress.integrations.vllm.internals.blocks import BlockManager
from kvcompress.integrations.vllm.internals.configuring import check_heads, check_options, refusal, settings_of
from kvcompress.integrations.vllm.internals.model import RunnerModel, TensorParallelRanks
from kvcompress.integrations.vllm.internals.weights import checking_as_loaded, unfused_weights
from kvcompress.integrations.vllm.messages import Handshake
from kvcompress.integrations.vllm.sizes import least_pool_tokens, segment_limit, working_bytes
from kvcompress.integrations.vllm.worker.host import EngineHost
from kvcompress.integrations.vllm.worker.segment_manager import SegmentManager


class WorkerMixin:
    """What we add to the platform's own worker."""

    vllm_config: Any
    model_runner: Any

    def __init__(self, vllm_config: VllmConfig, **arguments: Any) -> None:
        check_options(vllm_config)
        self.settings = settings_of(vllm_config)
        if current_platform.is_cpu():
            _do_without_numa()
        self._stock.__init__(vllm_config=vllm_config, **arguments)

    @property
    def _stock(self) -> Any:
        return super()

    def load_model(self, **options: Any) -> None:
        self._unchecked = profile_of(self.settings.config)
        with our_attention(self.vllm_config), checking_as_loaded(self._check_profile):
            self._stock.load_model(**options)
        self._model = RunnerModel(self.model_runner, self.vllm_config)
        check_heads(self.settings, self._model.shape, self.vllm_config.model_config.get_total_num_kv_heads())
        self._check_profile(self._model.module)  # some load formats go round the first check

    def _check_profile(self, module: torch.nn.Module) -> None:
        profile, self._unchecked = self._unchecked, None
        if profile is not None:
            layers = self.vllm_config.model_config.get_total_num_hidden_layers()
            profile.model.check(unfused_weights(module), layers, TensorParallelRanks())

    def get_kv_cache_layer_configs(self) -> dict[str, Any]:
        manager = BlockManager.config(most_tokens=least_pool_tokens(self.settings.config))
        configs = self._stock.get_kv_cache_layer_configs()
        return {name: replace(config, manager_config=manager) for name, config in configs.items()}

    def determine_available_memory(self) -> int:
        """Return the bytes for vLLM's blocks, after those for segments and for compression's own work."""
        shape = self._model.shape
        cache = self.vllm_config.cache_config
        is_given = cache.kv_cache_memory_bytes is not None  # vLLM may set it in the next call
        memory = self._stock.determine_available_memory()
        longest = self._model.max_model_len
        working = 0 if is_given else working_bytes(self.settings.config, shape, longest)
        self._segment_limit = segment_limit(self.settings, shape, memory, working, cache.block_size, longest)
        return memory - working - self._segment_limit

    def initialize_from_config(self, kv_cache_config: Any) -> None:
        self._stock.initialize_from_config(kv_cache_config)
        model = self._model
        shape = model.shape
        # vLLM means a token's key and value to lie side by side, but nothing else reads these blocks.
        block_shape = (shape.kv_heads, 2, -1, shape.head_dim)
        blocks = [layer.kv_cache.view(len(layer.kv_cache), *block_shape) for layer in model.layers]
        max_num_seqs = self.vllm_config.scheduler_config.max_num_seqs
        with torch.inference_mode():
            self.segment_manager = SegmentManager(self.settings, EngineHost(model), blocks, max_num_seqs)
            self.segment_manager.warm_up()
            self.handshake = Handshake(shape, self._segment_limit, self.segment_manager.host.read_weights())
        get_kv_transfer_group().worker = self
        for layer in model.layers:
            layer.impl.segment_manager = self.segment_manager
            layer.impl.runner = self.model_runner

    @torch.inference_mode()
    def execute_model(self, scheduler_output: Any) -> Any:
        if scheduler_output.kv_connector_metadata is not None:  # it is None while vLLM warms up
            self.segment_manager.apply(scheduler_output.kv_connector_metadata)
        output = self._stock.execute_model(scheduler_output)
        if self.model_runner.execute_model_state is not None:
            self.segment_manager.note_hidden_states(self.model_runner.execute_model_state.hidden_states)
        return output

    def shutdown(self) -> None:
        if self.settings.disk is not None:
            self.settings.disk.flush()
        self._stock.shutdown()

    def reload_weights(self, *args: Any, **kwargs: Any) -> None:
        raise refusal("weights that change", "segments and stored prefixes would outlive them. Start a new engine")

    def page_bytes(self) -> tuple[int, int]:
        """Return the bytes of this rank's segments, and their limit. Ask with `llm.collective_rpc("page_bytes")`."""
        return self.segment_manager.nbytes, self._segment_limit


def _do_without_numa() -> None:
    """vLLM's own wheel is built for CUDA, and lacks the function with which a CPU's worker binds its memory."""
    compiled: Any = torch.ops._C
    if not hasattr(compiled, "init_cpu_memory_env"):
        compiled.init_cpu_memory_env = lambda nodes: None


@cache
def __getattr__(name: str) -> type:
    """Make `Worker` only when a worker's process asks for it, since importing a platform's worker alters torch."""
    if name != "Worker":
        raise AttributeError(name)
    if current_platform.is_cuda_alike():
        from vllm.v1.worker.gpu_worker import Worker as Stock
    elif current_platform.is_cpu():
        from vllm.v1.worker.cpu_worker import CPUWorker as Stock
    else:
        raise refusal(f"the platform {current_platform.device_name}", "its kernels are for CPUs, CUDA and ROCm")
    return type(name, (WorkerMixin, Stock), {"__module__": __name__})
