"""vLLM's worker, extended to leave compression its working memory, and to drive the `SegmentManager`."""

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
from kvcompress.integrations.vllm.internals.configuring import check_options, refusal, settings_of
from kvcompress.integrations.vllm.internals.model import RunnerModel, TensorParallelRanks
from kvcompress.integrations.vllm.internals.weights import checking_as_loaded, unfused_weights
from kvcompress.integrations.vllm.messages import Handshake
from kvcompress.integrations.vllm.sizes import (
    check_floor,
    engine_work_sizes,
    least_pool_tokens,
    pool_bytes,
    segment_limit,
    working_bytes,
)
from kvcompress.integrations.vllm.worker.host import EngineHost
from kvcompress.integrations.vllm.worker.pool import BlockPool, Region
from kvcompress.integrations.vllm.worker.segment_manager import SegmentManager
from kvcompress.storage.devices import work_sizes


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
        self._work_sizes = min(self._model.ranks.gather(engine_work_sizes(work_sizes(self._model.device))))
        self._shape = replace(self._model.shape, chunk_tokens=self._work_sizes.chunk_tokens)
        check_floor(self.settings.config, self._shape)
        self._check_profile(self._model.module)  # some load formats go round the first check

    def _check_profile(self, module: torch.nn.Module) -> None:
        profile, self._unchecked = self._unchecked, None
        if profile is not None:
            layers = self.vllm_config.model_config.get_total_num_hidden_layers()
            profile.model.check(unfused_weights(module), layers, TensorParallelRanks())

    def get_kv_cache_layer_configs(self) -> dict[str, Any]:
        """Windows and recurrent layers keep vLLM's own managers of their blocks."""
        manager = BlockManager.config(most_tokens=least_pool_tokens(self.settings.config, self._shape))
        configs = self._stock.get_kv_cache_layer_configs()
        for name in *self._model.compressed_names, *self._model.draft_names:
            configs[name] = replace(configs[name], manager_config=manager)
        return configs

    def determine_available_memory(self) -> int:
        """Return the bytes for vLLM's blocks, which hold the segments too: all but those in which compression works."""
        is_given = self.vllm_config.cache_config.kv_cache_memory_bytes is not None  # vLLM may set it in the next call
        memory = self._stock.determine_available_memory()
        config, longest = self.settings.config, self._model.max_model_len
        working = 0 if is_given else working_bytes(config, self._shape, longest, self._work_sizes)
        return pool_bytes(config, self._shape, memory, working, self.vllm_config.cache_config.block_size, longest)

    def initialize_from_config(self, kv_cache_config: Any) -> None:
        self._stock.initialize_from_config(kv_cache_config)
        self._num_blocks = kv_cache_config.num_blocks
        with torch.inference_mode():
            host = EngineHost(self._model)
            pool = _pool_of(kv_cache_config, host)
            self.segment_manager = SegmentManager(
                self.settings, host, pool, self._work_sizes, self.model_runner.max_num_reqs
            )
            self.segment_manager.warm_up()
            digest = host.read_weights()
            self.handshake = Handshake(self._shape, pool.block_bytes, digest, pool.full_block_bytes, self._work_sizes)
            self._model.connect(self.segment_manager)
        get_kv_transfer_group().worker = self
        self._keep_recording_out_of_graphs()

    def _keep_recording_out_of_graphs(self) -> None:
        """vLLM takes one token of a prompt for a decode, and would replay a CUDA graph, in which no Python runs."""
        stock = self.model_runner.gather_batch_req_state

        def gather_batch_req_state(*args: Any, **kwargs: Any) -> tuple[Any, int | None]:
            state, uniform_tokens = stock(*args, **kwargs)
            if getattr(state, "decode_graph_eligible", False) and self.segment_manager.records(state.req_ids):
                return state._replace(decode_graph_eligible=False), None
            return state, uniform_tokens

        self.model_runner.gather_batch_req_state = gather_batch_req_state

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
        size = self.segment_manager.pool.full_block_bytes
        return self.segment_manager.blocks * size, segment_limit(self.settings, self._num_blocks, size) * size


def _pool_of(kv_cache_config: Any, host: EngineHost) -> BlockPool:
    """All layers' blocks are views of one allocation."""
    some = host.blocks[0]
    memory = some.new_empty(0, dtype=torch.uint8).set_(some.untyped_storage())
    regions = [
        Region(tensor.offset + place * tensor.layer_stride, tensor.block_stride)
        for tensor in kv_cache_config.kv_cache_tensors
        for place in range(len(tensor.layers))
    ]
    return BlockPool(memory, regions, entry_bytes=some.shape[-1] * some.itemsize)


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
