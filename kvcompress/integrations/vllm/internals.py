"""Every use of vLLM. Little of it is a public interface, so this file is for the one release that `arguments.py` names.

vLLM loads three of these classes by name, and only in an engine that `engine_args` has configured:

    Scheduler            asks the `Planner` how far each request may go, and frees the blocks of what is compressed
    KvcompressConnector  reports stored prefixes to the scheduler, and carries messages between it and the workers
    Worker               gives the model our attention, sets memory aside for pages, and drives the `Pager`
"""

import json
import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import torch
from prometheus_client import Gauge
from torch import Tensor, nn
from vllm.config import KVTransferConfig, VllmConfig
from vllm.distributed import get_tp_group
from vllm.distributed.kv_transfer import get_kv_transfer_group
from vllm.distributed.kv_transfer.kv_connector.v1 import base as connectors
from vllm.distributed.kv_transfer.kv_connector.v1.metrics import KVConnectorPromMetrics, KVConnectorStats
from vllm.forward_context import set_forward_context
from vllm.model_executor.layers.attention import Attention
from vllm.model_executor.layers.attention_layer_base import AttentionLayerBase
from vllm.outputs import RequestError
from vllm.platforms import current_platform
from vllm.v1.attention import backend as backends
from vllm.v1.attention import selector
from vllm.v1.attention.backends.registry import AttentionBackendEnum, register_backend
from vllm.v1.core.sched import scheduler
from vllm.v1.core.single_type_kv_cache_manager import FullAttentionManager
from vllm.v1.kv_cache_layout import KVCacheLayout
from vllm.v1.request import Request

from kvcompress.attention import batch
from kvcompress.compression.config import profile_of
from kvcompress.compression.host.interface import Ranks
from kvcompress.compression.host.output_metric import OUTPUT_PROJECTIONS
from kvcompress.integrations.vllm.catalogue import Scope
from kvcompress.integrations.vllm.fingerprint import folder_stamp, model_digest
from kvcompress.integrations.vllm.host import EngineHost, LayerAttention
from kvcompress.integrations.vllm.messages import Greeting, Report
from kvcompress.integrations.vllm.pager import Batch, Pager
from kvcompress.integrations.vllm.planner import Planner
from kvcompress.integrations.vllm.settings import Settings
from kvcompress.integrations.vllm.sizes import Shape, mebibytes, page_limit, working_bytes
from kvcompress.integrations.vllm.stops import longest_span

_BLOCK_SIZE = 32  # tokens, unless the user names another
_LONGEST_REPLAY = 512  # tokens

T = TypeVar("T")

logger = logging.getLogger("vllm.kvcompress")  # so that it goes where vLLM's own log does


# Configuring an engine.


def engine_arguments(settings: Settings) -> dict[str, Any]:
    transfer = KVTransferConfig(
        kv_connector=KvcompressConnector.__name__,
        kv_connector_module_path=__name__,
        kv_role="kv_both",
        kv_connector_extra_config={"kvcompress": settings},
    )
    return {
        "kv_transfer_config": transfer,
        "scheduler_cls": f"{__name__}.Scheduler",
        "worker_cls": f"{__name__}.Worker",
        "enable_prefix_caching": False,  # it shares blocks, and ours are gone once they are compressed
        "async_scheduling": False,  # a step is planned from the true sizes of the last one's pages
        "enable_extensible_kv_cache": False,  # the pool would grow into the pages' memory
    }


def run_server(arguments: Sequence[str], engine: Mapping[str, Any]) -> None:
    """`vllm serve ARGUMENTS`, with these arguments for its `engine`."""
    from vllm.entrypoints.cli.serve import ServeSubcommand
    from vllm.entrypoints.common.startup import cli_env_setup
    from vllm.logger import configure_logging_from_args
    from vllm.utils.argparse_utils import FlexibleArgumentParser

    cli_env_setup()
    command = ServeSubcommand()
    parser = FlexibleArgumentParser(prog="vllm")
    options = command.subparser_init(parser.add_subparsers(dest="subparser"))
    parsed = parser.parse_args(["serve", *arguments])
    for name, value in engine.items():
        if getattr(parsed, name) not in (options.get_default(name), value):
            raise ValueError(f"kvcompress must set vLLM's --{name.replace('_', '-')} itself. Leave it out.")
        setattr(parsed, name, value)
    configure_logging_from_args(parsed)
    command.validate(parsed)
    command.cmd(parsed)


def _settings_of(config: VllmConfig) -> Settings:
    return config.kv_transfer_config.kv_connector_extra_config["kvcompress"]


def _refusal(what: str, reason: str) -> ValueError:
    return ValueError(f"kvcompress cannot run in vLLM with {what}: {reason}.")


def _check_options(config: VllmConfig) -> None:
    model = config.model_config
    parallel = config.parallel_config
    scheduling = config.scheduler_config
    ours = engine_arguments(_settings_of(config))
    found = {
        "kv_transfer_config": config.kv_transfer_config.kv_connector == KvcompressConnector.__name__,
        "scheduler_cls": scheduling.scheduler_cls == ours["scheduler_cls"],
        "worker_cls": parallel.worker_cls == ours["worker_cls"],
        "enable_prefix_caching": not config.cache_config.enable_prefix_caching,
        "async_scheduling": not scheduling.async_scheduling,
        "enable_extensible_kv_cache": not config.cache_config.enable_extensible_kv_cache,
    }
    for name, is_ours in found.items():
        if not is_ours:
            raise _refusal(f"another {name}", "it needs the one from engine_args")

    backend = config.attention_config.backend
    splits_tokens = max(parallel.decode_context_parallel_size, parallel.prefill_context_parallel_size) > 1
    has_small_lora_batches = config.lora_config is not None and scheduling.max_num_batched_tokens < _LONGEST_REPLAY
    objections = [
        (model.runner_type != "generate", "a pooling model", "it generates nothing from its cache"),
        (model.is_encoder_decoder, "an encoder-decoder model", "cross-attention is not compressed"),
        (model.is_multimodal_model, "a multimodal model", "rehearsal cannot feed images or sounds again"),
        (model.is_hybrid or model.is_attention_free, "recurrent layers", "a prefix's pages do not hold their state"),
        (model.is_diffusion, "a diffusion model", "its attention is not causal"),
        (model.use_mla, "latent attention", "the batched kernels need a key and a value for each head"),
        (model.uses_mrope, "positions on several axes", "rehearsal feeds tokens at positions on one"),
        (model.enable_prompt_embeds, "enable_prompt_embeds", "rehearsal and the store need a prompt's token ids"),
        (config.speculative_config, "speculative decoding", "a rejected draft cannot be taken out of the pages"),
        (config.weight_transfer_config, "weight transfer", "stored prefixes would outlive their weights"),
        (parallel.pipeline_parallel_size > 1, "pipeline parallelism", "rehearsal needs all layers in each process"),
        (parallel.data_parallel_size > 1, "experts shared by replicas", "one replica cannot rehearse alone"),
        (splits_tokens, "context parallelism", "a head's pairs must all be in one process"),
        (backend not in (None, AttentionBackendEnum.CUSTOM), "an attention back end", "only its own reads pages"),
        (parallel.use_ubatching, "micro-batches", "a step has one page table"),
        (not scheduling.enable_chunked_prefill, "chunked prefill off", "prompts are compressed a chunk at a time"),
        (has_small_lora_batches, f"LoRA and max_num_batched_tokens under {_LONGEST_REPLAY}", "rehearsal feeds so many"),
    ]
    for applies, what, reason in objections:
        if applies:
            raise _refusal(what, reason)


def _check_layer(layer: Any, first: Any, longest: int) -> None:
    if type(layer) is not Attention or not isinstance(layer.impl, _Attention):
        raise _refusal("this model", f"it has a layer of the kind {type(layer).__name__}, not plain attention")
    window = layer.sliding_window or longest
    own_dtype = f"kv_cache_dtype={str(layer.dtype).removeprefix('torch.')}"  # a checkpoint may make fp8 of auto
    sizes = [(each.num_heads, each.num_kv_heads, each.head_size, each.head_size_v) for each in (layer, first)]
    objections = [
        (window < longest, f"a sliding window of {window} tokens", f"pairs never expire. Set max_model_len={window}"),
        (layer.kv_sharing_target_layer_name, "layers that share a cache", "each layer's pages are its own"),
        (layer.attn_type != backends.AttentionType.DECODER, "two-way attention", "the batched kernels are causal"),
        (layer.kv_cache_torch_dtype != layer.dtype, "a rounded cache", f"it rounds pairs itself. Set {own_dtype}"),
        (sizes[0] != sizes[1] or layer.head_size != layer.head_size_v, "heads of several sizes", "pages have one"),
        *((True, extra, "the batched kernels compute the plain softmax") for extra in layer.impl.extras),
    ]
    for applies, what, reason in objections:
        if applies:
            raise _refusal(what, reason)


def _check_heads(settings: Settings, shape: Shape, all_heads: int) -> None:
    for layer, head in settings.config.heads or ():
        if layer >= shape.layers or head >= all_heads:
            raise ValueError(
                f"Head ({layer}, {head}) does not exist: the model has layers 0-{shape.layers - 1} "
                f"and key-value heads 0-{all_heads - 1}."
            )
        if shape.ranks > all_heads:
            raise _refusal("heads= and more ranks than key-value heads", "several ranks then hold the same head")


# The scheduler's process.


class _Blocks(FullAttentionManager):
    """A request has blocks for its tail alone."""

    @dataclass(frozen=True, slots=True)
    class Params(FullAttentionManager.Params):
        longest_span: int

    @classmethod
    def max_admission_blocks(cls, config: Any, block_size: int, max_in_flight_tokens: int, max_model_len: int) -> int:
        return -(-min(config.params.longest_span, max_model_len) // block_size) + 1

    def get_num_skipped_tokens(self, num_computed_tokens: int) -> int:
        return num_computed_tokens  # it is asked as a request starts, when all that is computed is in pages

    def remove_skipped_blocks(self, *args: Any, **kwargs: Any) -> None:
        """Blocks go at a request's stops, which only the scheduler knows."""

    def free_before(self, request_id: str, tokens: int) -> None:
        self._remove_blocks_in_range(request_id, 0, tokens // self.block_size)


class Scheduler(scheduler.Scheduler):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _check_options(self.vllm_config)
        self.connector.scheduler = self
        self._reloads = 0  # of LoRA adapters

    def start_planning(self, greetings: list[Greeting]) -> None:
        (self._blocks,) = self.kv_cache_manager.coordinator.single_type_managers
        pool_tokens = (self.kv_cache_config.num_blocks - 2) * self._blocks.block_size
        self.planner = Planner(_settings_of(self.vllm_config), greetings, pool_tokens)
        logger.info(
            "Pages may take %s: a text of up to %d tokens. Blocks hold an answer of up to %d tokens.",
            *(mebibytes(self.planner.ledger.limit), self.planner.longest_text, self.planner.longest_answer),
        )

    def add_request(self, request: Request) -> None:
        is_new = request.request_id not in self.requests
        super().add_request(request)
        if not is_new:
            return
        try:
            if request.resumable:
                raise ValueError("kvcompress does not take streamed input. Send the whole prompt at once.")
            ids = request.prompt_token_ids
            request.max_tokens = self.planner.add(request.request_id, ids, self._scope(request), request.max_tokens)
        except ValueError as error:
            self._fail(request.request_id, "validation_error", str(error))

    def _scope(self, request: Request) -> Scope | None:
        adapter = request.lora_request
        if adapter is not None and adapter.load_inplace:  # its name may come to mean other weights
            self._reloads += 1
            return None
        if request.skip_reading_external_kv:  # such as one that wants its prompt's log-probabilities
            return None
        if adapter is None:
            return Scope(request.cache_salt)
        names = adapter.lora_int_id, adapter.lora_name, adapter.lora_path
        return Scope(request.cache_salt, json.dumps([*names, folder_stamp(Path(adapter.lora_path)), self._reloads]))

    def _fail(self, request_id: str, code: str, message: str) -> None:
        """The server answers with the message. `vllm.LLM` gives only the finish reason "error"."""
        logger.warning("Request %s fails: %s", request_id, message)
        self.grammar_compile_error_reqs[request_id] = RequestError(code, message)

    def schedule(self, *args: Any, **kwargs: Any) -> Any:
        while not self.planner.make_room([request.request_id for request in self.running]):
            request = self.running[-1]
            if self.policy == scheduler.SchedulingPolicy.PRIORITY:
                request = max(self.running, key=lambda each: (each.priority, each.arrival_time))
            self.running.remove(request)
            self._preempt_request(request, time.monotonic())
        return super().schedule(*args, **kwargs)

    def _next_waiting_queue(self, *args: Any) -> Any:
        """Otherwise vLLM would ask about every waiting request in every step."""
        return [] if self.planner.is_closed else super()._next_waiting_queue(*args)

    def _reserve_prefill_lookahead(self, request: Request, num_computed_tokens: int, num_new_tokens: int) -> int:
        """vLLM's last word on how many tokens a request gets in this step, be it running or waiting."""
        return min(num_new_tokens, self.planner.allowance(request.request_id, num_computed_tokens))

    def _preempt_request(self, request: Request, *args: Any, **kwargs: Any) -> None:
        super()._preempt_request(request, *args, **kwargs)
        self.planner.preempt(request.request_id)

    def _free_request(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        self.planner.finish(request.request_id)
        self._reloads += request.lora_request is not None and request.lora_request.load_inplace
        return super()._free_request(request, *args, **kwargs)

    def update_from_output(self, scheduler_output: Any, model_runner_output: Any) -> Any:
        report = model_runner_output.kv_connector_output.kv_connector_worker_meta.report
        for request_id, tokens in self.planner.settle(report).items():
            self._blocks.free_before(request_id, tokens)
        for request_id, reason in report.failed.items():
            self._fail(request_id, "compression_error", reason)
        return super().update_from_output(scheduler_output, model_runner_output)

    def reset_prefix_cache(self, *args: Any, **kwargs: Any) -> bool:
        succeeded = super().reset_prefix_cache(*args, **kwargs)
        self.planner.reset([request.request_id for request in self.running])
        return succeeded


# Between the processes.


@dataclass
class _WorkerMessage(connectors.KVConnectorWorkerMetadata):
    report: Report

    def aggregate(self, other: Self) -> Self:
        return self  # all ranks send the same


class _Stats(KVConnectorStats):
    def aggregate(self, other: Self) -> Self:
        return other

    def reduce(self) -> dict[str, int]:
        return self.data

    def is_empty(self) -> bool:
        return not self.data


class _Gauges(KVConnectorPromMetrics):
    NAMES: ClassVar = {
        "page_bytes": "Bytes that pages take or have reserved in a rank, stored prefixes included.",
        "page_bytes_in_use": "Those of them that running requests hold.",
        "page_bytes_limit": "The most that they may be.",
    }

    def __init__(self, config: VllmConfig, kinds: Mapping[type, Any], labels: list[str], by_engine: Any) -> None:
        super().__init__(config, kinds, labels, by_engine)
        self.gauges = {
            name: kinds[Gauge](f"vllm:kvcompress_{name}", text, labelnames=labels, multiprocess_mode="mostrecent")
            for name, text in self.NAMES.items()
        }

    def observe(self, transfer_stats_data: Mapping[str, int], engine_idx: int = 0) -> None:
        for name, value in transfer_stats_data.items():
            self.gauges[name].labels(*self.per_engine_labelvalues[engine_idx]).set(value)


class KvcompressConnector(connectors.KVConnectorBase_V1, connectors.SupportsHMA):
    """The scheduler has one, and so has each worker."""

    scheduler: Scheduler
    worker: "_Worker"

    # In the scheduler.

    def set_xfer_handshake_metadata(self, metadata: Mapping[int, Greeting]) -> None:
        if not hasattr(self.scheduler, "planner"):  # the workers greet again each time that vLLM wakes up
            self.scheduler.start_planning([metadata[rank] for rank in sorted(metadata)])

    def get_num_new_matched_tokens(self, request: Request, num_computed_tokens: int) -> tuple[int | None, bool]:
        return self.scheduler.planner.look_up(request.request_id), False

    def update_state_after_alloc(self, request: Request, blocks: Any, num_external_tokens: int) -> None:
        self.scheduler.planner.admit(request.request_id)

    def build_connector_meta(self, scheduler_output: Any) -> Any:
        scheduled = {}
        for request_id, count in scheduler_output.num_scheduled_tokens.items():
            request = self.scheduler.requests[request_id]
            scheduled[request_id] = (request.num_computed_tokens + count, request.all_token_ids)
        return self.scheduler.planner.orders(scheduled)

    def request_finished_all_groups(self, request: Request, block_ids: Any) -> tuple[bool, None]:
        return False, None

    def get_kv_connector_stats(self) -> _Stats | None:
        if self.role != connectors.KVConnectorRole.SCHEDULER:
            return None
        ledger = self.scheduler.planner.ledger
        return _Stats(dict(zip(_Gauges.NAMES, (ledger.nbytes, ledger.in_use, ledger.limit), strict=True)))

    # In a worker.

    def get_handshake_metadata(self) -> Greeting:
        return self.worker.greeting

    def build_connector_worker_meta(self) -> _WorkerMessage:
        """vLLM asks for it once the step's tokens are sampled."""
        return _WorkerMessage(self.worker.pager.finish())

    def _do_nothing(self, *args: Any, **kwargs: Any) -> None:
        """No block is ever loaded or saved."""

    start_load_kv = wait_for_layer_load = save_kv_layer = wait_for_save = _do_nothing

    # In the front end.

    @classmethod
    def supports_sleep_mode(cls, kv_transfer_config: KVTransferConfig) -> bool:
        return False  # it would leave the pages on the device

    @classmethod
    def build_kv_connector_stats(cls, data: dict[str, int] | None = None) -> _Stats:
        return _Stats(data or {})

    @classmethod
    def build_prom_metrics(cls, *args: Any) -> _Gauges:
        return _Gauges(*args)


# A worker's process: attention.


class _Attention(backends.AttentionImpl):
    worker: "_Worker | None" = None  # until the blocks exist
    index = 0  # of its layer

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
        extras = {"ALiBi": alibi_slopes, "capped logits": logits_soft_cap or None}
        extras |= {f"attention that takes {name}": value for name, value in more.items()}
        self.extras = [name for name, value in extras.items() if value is not None]

    def forward(
        self, layer: Any, query: Tensor, key: Tensor, value: Tensor, blocks: Tensor, step: Any, output: Tensor, **_: Any
    ) -> Tensor:
        if step is None:  # vLLM is measuring its memory
            return output.zero_()
        if not isinstance(step, batch.Step):  # a replay
            return output.copy_(step(self.index, self.scale, query, key, value))
        assert self.worker is not None
        tokens = len(step.slots)  # the vectors may be padded further, for a CUDA graph of the other layers
        self.worker.pager.attend(
            self.index, step, query[:tokens], key[:tokens], value[:tokens], self.scale, output[:tokens]
        )
        return output


class _StepBuilder(backends.AttentionMetadataBuilder):
    def __init__(self, kv_cache_spec: Any, layer_names: list[str], vllm_config: VllmConfig, device: Any) -> None:
        super().__init__(kv_cache_spec, layer_names, vllm_config, device)
        self.attention = vllm_config.compilation_config.static_forward_context[layer_names[0]].impl

    @classmethod
    def get_cudagraph_support(cls, vllm_config: VllmConfig, kv_cache_spec: Any) -> Any:
        device = torch.empty(0, device=vllm_config.device_config.device).device  # with its index
        records_decodes = _settings_of(vllm_config).config.when == "always"  # which takes Python in each layer
        spec = kv_cache_spec
        can_capture = not records_decodes and batch.can_be_captured(device, spec.dtype, spec.block_size, spec.head_size)
        return backends.AttentionCGSupport["UNIFORM_SINGLE_TOKEN_DECODE" if can_capture else "NEVER"]

    def build(self, common_prefix_len: int, common_attn_metadata: Any, fast_build: bool = False) -> batch.Step | None:
        worker = self.attention.worker
        if worker is None:
            return None
        common = common_attn_metadata
        names = worker.model_runner.req_states.index_to_req_id
        indices = [] if common.req_idx is None else common.req_idx.tolist()
        laid_out = Batch(
            requests=[names.get(index, "") for index in indices],
            cpu_starts=common.query_start_loc_cpu.tolist(),
            starts=common.query_start_loc[: common.num_reqs + 1],
            lengths=common.seq_lens[: common.num_reqs],
            block_table=common.block_table_tensor,
            slots=common.slot_mapping,
            most_new=common.max_query_len,
        )
        return worker.pager.describe_step(laid_out)


class _Backend(backends.AttentionBackend):
    supported_dtypes: ClassVar = [torch.float32, torch.bfloat16, torch.float16]
    supported_kv_cache_dtypes: ClassVar[list[str]] = []  # any; `_check_layer` refuses with the reason

    @staticmethod
    def get_name() -> str:
        return "CPU_ATTN" if current_platform.is_cpu() else "CUSTOM"  # the CPU platform takes no other

    @staticmethod
    def get_impl_cls() -> type[_Attention]:
        return _Attention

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
        return []  # `_check_layer` does that, on every platform alike, and gives the reasons


@contextmanager
def _our_attention(config: VllmConfig) -> Iterator[None]:
    """For the model that is built meanwhile, and not for another engine's in the same process."""
    slot = AttentionBackendEnum[_Backend.get_name()]
    if not current_platform.is_cpu():
        config.attention_config.backend = slot
    config.additional_config = {**config.additional_config, "kvcompress": True}  # part of a compiled graph's key
    register_backend(slot, f"{__name__}.{_Backend.__name__}")
    selector._cached_get_attn_backend.cache_clear()
    try:
        yield
    finally:
        slot.clear_override()
        selector._cached_get_attn_backend.cache_clear()


# A worker's process: the model.


class _Ranks:
    def __init__(self) -> None:
        self.group = get_tp_group()
        self.rank = self.group.rank_in_group
        self.count = self.group.world_size

    def gather(self, value: T) -> list[T]:
        values = [value] * self.count
        if self.count > 1:
            torch.distributed.all_gather_object(values, value, self.group.cpu_group)
        return values


class _Model:
    """`host.Model` describes its members."""

    def __init__(self, runner: Any, vllm_config: VllmConfig) -> None:
        self.runner = runner
        self.vllm_config = vllm_config
        self.module = runner.get_model()
        self.config = vllm_config.model_config.hf_text_config
        self.longest = vllm_config.model_config.max_model_len
        self.device = runner.device
        self.ranks: Ranks = _Ranks()

        found = [(name, each) for name, each in self.module.named_modules() if isinstance(each, AttentionLayerBase)]
        self.layers = [layer for _, layer in found]
        first = self.layers[0]
        for index, layer in enumerate(self.layers):
            _check_layer(layer, first, self.longest)
            layer.impl.index = index
        group = first.num_heads // first.num_kv_heads
        self.shape = Shape(len(found), first.num_kv_heads, group, first.head_size, first.dtype, self.ranks.count)

        self._parents = [self.module.get_submodule(name.rpartition(".")[0]) for name, _ in found]
        self.blocks = [self.module.get_submodule(re.sub(r"(\.\d+)\.\D*$", r"\1", name)) for name, _ in found]
        self._head = _unadapted(getattr(self.module, "lm_head", None))
        is_readable = hasattr(self._head, "shard_indices") and _plain_weight(self._head) is not None
        self.output_embedding: Callable[[Tensor], Tensor] | None = self._rows_of_head if is_readable else None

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
        return model_digest(self.module, self.vllm_config.model_config.model, self.config, self.longest, self.shape)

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

    def _rows_of_head(self, ids: Tensor) -> Tensor:
        """Each rank has a part of the vocabulary."""
        shard = self._head.shard_indices
        is_ours = (ids >= shard.org_vocab_start_index) & (ids < shard.org_vocab_end_index)
        rows = self._head.weight[(ids - shard.org_vocab_start_index) * is_ours] * is_ours[:, None]
        return get_tp_group().all_reduce(rows)


def _unadapted(module: Any) -> Any:
    return getattr(module, "base_layer", module)


def _plain_weight(module: nn.Module) -> Tensor | None:
    """None if it is quantised or packed."""
    weight = getattr(module, "weight", None)
    is_plain = isinstance(weight, Tensor) and weight.ndim == 2 and weight.is_floating_point() and weight.itemsize > 1
    return weight if is_plain else None


# A worker's process: the worker.


class _Worker:
    """What we add to the platform's own worker."""

    vllm_config: Any
    model_runner: Any

    def __init__(self, vllm_config: VllmConfig, **arguments: Any) -> None:
        _check_options(vllm_config)
        self.settings = _settings_of(vllm_config)
        if current_platform.is_cpu():
            _do_without_numa()
        self._stock.__init__(vllm_config=vllm_config, **arguments)

    @property
    def _stock(self) -> Any:
        return super()

    def load_model(self, **options: Any) -> None:
        with _our_attention(self.vllm_config):
            self._stock.load_model(**options)
        self._model = _Model(self.model_runner, self.vllm_config)
        _check_heads(self.settings, self._model.shape, self.vllm_config.model_config.get_total_num_kv_heads())
        if profile := profile_of(self.settings.config):
            profile.model.check(self._model.module.named_parameters(), self._model.shape.layers, self._model.ranks)

    def get_kv_cache_layer_configs(self) -> dict[str, Any]:
        manager = _Blocks.config(longest_span=longest_span(self.settings.config))
        configs = self._stock.get_kv_cache_layer_configs()
        return {name: replace(config, manager_config=manager) for name, config in configs.items()}

    def determine_available_memory(self) -> int:
        """What is left for blocks."""
        shape = self._model.shape
        cache = self.vllm_config.cache_config
        is_given = cache.kv_cache_memory_bytes is not None  # vLLM may set it in the next call
        memory = self._stock.determine_available_memory()
        if not is_given:
            memory -= working_bytes(self.settings.config, shape, self._model.longest)
        self._page_limit = page_limit(self.settings, shape, memory, cache.block_size)
        return memory - self._page_limit

    def initialize_from_config(self, kv_cache_config: Any) -> None:
        self._stock.initialize_from_config(kv_cache_config)
        model = self._model
        shape = model.shape
        # vLLM means a token's key and value to lie side by side, but nothing else reads these blocks.
        blocks = [each.kv_cache.view(len(each.kv_cache), shape.heads, 2, -1, shape.width) for each in model.layers]
        with torch.inference_mode():
            self.pager = Pager(self.settings, EngineHost(model), blocks, self.vllm_config.scheduler_config.max_num_seqs)
            self.pager.warm_up()
            self.greeting = Greeting(shape, self._page_limit, self.pager.host.read_weights())
        get_kv_transfer_group().worker = self
        for layer in model.layers:
            layer.impl.worker = self

    @torch.inference_mode()
    def execute_model(self, scheduler_output: Any) -> Any:
        if scheduler_output.kv_connector_metadata is not None:  # it is None while vLLM warms up
            self.pager.follow(scheduler_output.kv_connector_metadata)
        output = self._stock.execute_model(scheduler_output)
        if self.model_runner.execute_model_state is not None:
            self.pager.note_hidden_states(self.model_runner.execute_model_state.hidden_states)
        return output

    def reload_weights(self, *args: Any, **kwargs: Any) -> None:
        raise _refusal("weights that change", "pages and stored prefixes would outlive them. Start a new engine")

    def page_bytes(self) -> tuple[int, int]:
        """What this rank's pages take now, and their limit. Ask with `llm.collective_rpc("page_bytes")`."""
        return self.pager.nbytes, self._page_limit


def _do_without_numa() -> None:
    """vLLM's own wheel is built for CUDA, and lacks the function with which a CPU's worker binds its memory."""
    compiled: Any = torch.ops._C
    if not hasattr(compiled, "init_cpu_memory_env"):
        compiled.init_cpu_memory_env = lambda nodes: None


@cache
def __getattr__(name: str) -> type:
    """`Worker` is made when a worker's process asks for it, since importing a platform's worker alters torch."""
    if name != "Worker":
        raise AttributeError(name)
    if current_platform.is_cuda_alike():
        from vllm.v1.worker.gpu_worker import Worker as Stock
    elif current_platform.is_cpu():
        from vllm.v1.worker.cpu_worker import CPUWorker as Stock
    else:
        raise _refusal(f"the platform {current_platform.device_name}", "its kernels are for CPUs, CUDA and ROCm")
    return type(name, (_Worker, Stock), {"__module__": __name__})
