"""vLLM's KV connector, which we use for prefix hits, for messages between scheduler and workers, and for gauges."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from prometheus_client import Gauge
from vllm.config import KVTransferConfig, VllmConfig
from vllm.distributed.kv_transfer.kv_connector.v1 import base as connectors
from vllm.distributed.kv_transfer.kv_connector.v1.metrics import KVConnectorPromMetrics, KVConnectorStats
from vllm.v1.request import Request

from kvcompress.integrations.vllm.internals.scheduler import Scheduler
from kvcompress.integrations.vllm.internals.worker import WorkerMixin
from kvcompress.integrations.vllm.messages import Handshake, WorkerReport


@dataclass
class _WorkerMessage(connectors.KVConnectorWorkerMetadata):
    report: WorkerReport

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
        "page_bytes": "Bytes that compressed segments take or have reserved in a rank, stored prefixes included.",
        "page_bytes_in_use": "Bytes of compressed segments that running requests hold or have reserved.",
        "page_bytes_limit": "The most bytes that compressed segments may take in a rank.",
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
    worker: WorkerMixin

    # In the scheduler.

    def set_xfer_handshake_metadata(self, metadata: Mapping[int, Handshake]) -> None:
        if not hasattr(self.scheduler, "planner"):  # the workers repeat the handshake whenever vLLM wakes up
            self.scheduler.start_planning([metadata[rank] for rank in sorted(metadata)])

    def get_num_new_matched_tokens(self, request: Request, num_computed_tokens: int) -> tuple[int | None, bool]:
        return self.scheduler.compressed_hit, False

    def update_state_after_alloc(self, request: Request, blocks: Any, num_external_tokens: int) -> None:
        self.scheduler.admit(request)

    def build_connector_meta(self, scheduler_output: Any) -> Any:
        return self.scheduler.planner.build_metadata(scheduler_output.num_scheduled_tokens)

    @property
    def requires_kv_delivery(self) -> bool:
        return False  # or a preempted request would lose the tokens that are in flight

    def has_pending_block_frees(self) -> bool:
        """Let vLLM wait for a compression, which frees blocks, rather than throw its work away."""
        return self.scheduler.is_victim_being_compressed()

    def has_pending_push_work(self) -> bool:
        return self.scheduler.planner.has_work

    def request_finished_all_groups(self, request: Request, block_ids: Any) -> tuple[bool, None]:
        return False, None

    def get_kv_connector_stats(self) -> _Stats | None:
        if self.role != connectors.KVConnectorRole.SCHEDULER:
            return None
        planner = self.scheduler.planner
        blocks = planner.allocator.total, planner.allocator.in_use, planner.allocator.limit
        nbytes = (count * planner.full_block_bytes for count in blocks)
        return _Stats(dict(zip(_Gauges.NAMES, nbytes, strict=True)))

    # In a worker.

    def get_handshake_metadata(self) -> Handshake:
        return self.worker.handshake

    def build_connector_worker_meta(self) -> _WorkerMessage:
        """vLLM asks for it once the step's tokens are sampled."""
        return _WorkerMessage(self.worker.segment_manager.finish())

    def _do_nothing(self, *args: Any, **kwargs: Any) -> None:
        """No block is ever loaded or saved."""

    start_load_kv = wait_for_layer_load = save_kv_layer = wait_for_save = _do_nothing

    # In the front end.

    @classmethod
    def supports_sleep_mode(cls, kv_transfer_config: KVTransferConfig) -> bool:
        return False  # it would leave the segments on the device

    @classmethod
    def build_kv_connector_stats(cls, data: dict[str, int] | None = None) -> _Stats:
        return _Stats(data or {})

    @classmethod
    def build_prom_metrics(cls, *args: Any) -> _Gauges:
        return _Gauges(*args)
