"""vLLM's scheduler, extended so that the `Planner` decides how far each request goes."""

import logging
import time
from dataclasses import replace
from functools import wraps
from typing import Any

from vllm.outputs import RequestError
from vllm.v1.core.sched import scheduler
from vllm.v1.engine.core import EngineCore
from vllm.v1.request import Request

from kvcompress.integrations.vllm.internals.configuring import check_options, settings_of
from kvcompress.integrations.vllm.messages import Handshake
from kvcompress.integrations.vllm.scheduler.adapters import AdapterVersions
from kvcompress.integrations.vllm.scheduler.planner import Planner
from kvcompress.integrations.vllm.scheduler.prefix_index import Scope
from kvcompress.integrations.vllm.sizes import mebibytes

logger = logging.getLogger("vllm.kvcompress")  # so that it goes where vLLM's own log does


class Scheduler(scheduler.Scheduler):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        check_options(self.vllm_config)
        self.connector.scheduler = self
        self.compressed_hit: int | None = None  # the connector's answer for the request that was looked up last
        self._adapters = AdapterVersions(self.lora_config.max_cpu_loras if self.lora_config else 0)

    def start_planning(self, handshakes: list[Handshake]) -> None:
        (self._blocks,) = self.kv_cache_manager.coordinator.single_type_managers
        pool_tokens = (self.kv_cache_config.num_blocks - 2) * self._blocks.block_size
        settings = settings_of(self.vllm_config)
        if self.cache_config.enable_prefix_caching:  # or a chat would lose all its hits once it is compressed
            settings = replace(settings, caches_prefixes=True)
        self.planner = Planner(settings, handshakes, pool_tokens)
        logger.info(
            "Compressed segments may take %s, for a text of up to %d tokens. Blocks hold %d uncompressed tokens.",
            mebibytes(self.planner.allocator.limit),
            self.planner.longest_text,
            pool_tokens,
        )

    def add_request(self, request: Request) -> None:
        is_new = request.request_id not in self.requests
        super().add_request(request)
        if not is_new:
            return
        if request.lora_request is not None and request.lora_request.load_inplace:
            self._adapters.reloading[request.request_id] = request.lora_request.lora_int_id
        try:
            if request.resumable:
                raise ValueError("kvcompress does not take streamed input. Send the whole prompt at once.")
            ids = request.all_token_ids
            request.max_tokens = self.planner.add(request.request_id, ids, self._scope(request), request.max_tokens)
        except ValueError as error:
            self._fail(request.request_id, "validation_error", str(error))

    def _scope(self, request: Request) -> Scope | None:
        """Return None for a request that must not use the prefix cache."""
        version = None
        if request.lora_request is not None and (version := self._adapters.version(request.lora_request)) is None:
            return None
        if request.skip_reading_external_kv:  # such as one that wants its prompt's log-probabilities
            return None
        return Scope(request.cache_salt, version)

    def _get_local_prefix_cache_hit(self, request: Request, *args: Any) -> tuple[Any, int, int, bool]:
        """Look a waiting request up. Its exact tokens are vLLM's local hit, and those before them the connector's."""
        if request.lora_request is not None:  # its adapter may have been reloaded while it waited
            self.planner.set_scope(request.request_id, self._scope(request))
        blocks = None

        def find_exact(label: bytes, start: int, most: int) -> int | None:
            nonlocal blocks
            blocks = self._blocks.published(request, label, start, most)
            return None if blocks is None else len(blocks) * self._blocks.block_size

        start = self.planner.look_up(request.request_id, find_exact)
        self.compressed_hit = None if start is None else start.compressed
        if start is not None:
            self._blocks.starting = start
            if start.computed > start.compressed:
                self.compressed_hit = start.compressed - start.compressed % self._blocks.block_size
                hit = self.kv_cache_manager.create_kv_cache_blocks((blocks,))
                return hit, start.computed - self.compressed_hit, 0, False
        return self.kv_cache_manager.empty_kv_cache_blocks, 0, 0, False

    def after_add_lora(self, lora_request: Any) -> None:
        if lora_request.load_inplace:
            self._adapters.forget(lora_request.lora_int_id)
        self._adapters.version(lora_request)  # which notes its files as they were loaded

    def after_remove_lora(self, lora_id: int) -> None:
        self._adapters.forget(lora_id)

    def after_collective_rpc(self, method: Any, *args: Any, **kwargs: Any) -> None:
        """The user's own code has run in the workers, and may have changed the weights."""
        if method == "apply_model" or not isinstance(method, str):
            self.planner.reset([request.request_id for request in self.running])

    def _fail(self, request_id: str, code: str, message: str) -> None:
        """The server answers with the message. `vllm.LLM` gives only the finish reason "error"."""
        logger.warning("Request %s fails: %s", request_id, message)
        self.grammar_compile_error_reqs[request_id] = RequestError(code, message)

    def schedule(self, *args: Any, **kwargs: Any) -> Any:
        while not self.planner.make_room({request.request_id: request.num_computed_tokens for request in self.running}):
            request = self.running[-1]
            if self.policy == scheduler.SchedulingPolicy.PRIORITY:
                request = max(self.running, key=lambda each: (each.priority, each.arrival_time))
            self.running.remove(request)
            self._preempt_request(request, time.monotonic())
        self._blocks.filling.clear()
        return super().schedule(*args, **kwargs)

    def _next_waiting_queue(self, *args: Any) -> Any:
        """Hide the queue while nobody may start, or vLLM would ask about every waiting request in every step."""
        return [] if self.planner.admission_closed else super()._next_waiting_queue(*args)

    def _reserve_prefill_lookahead(self, request: Request, num_computed_tokens: int, num_new_tokens: int) -> int:
        """Stop at the next boundary. This is vLLM's last limit on a running or waiting request's tokens in a step."""
        return min(num_new_tokens, self.planner.token_budget(request.request_id, num_computed_tokens))

    def _preempt_request(self, request: Request, *args: Any, **kwargs: Any) -> None:
        super()._preempt_request(request, *args, **kwargs)
        self.planner.preempt(request.request_id)

    def _free_request(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        self.planner.finish(request.request_id)
        if request.request_id in self._adapters.reloading:
            self._adapters.forget(self._adapters.reloading.pop(request.request_id))
        return super()._free_request(request, *args, **kwargs)

    def update_from_output(self, scheduler_output: Any, model_runner_output: Any) -> Any:
        for request in filter(self._blocks.has_blocks_to_publish, self.running):
            if (label := self.planner.label(request.request_id)) is not None:
                self._blocks.publish(request, label)
        report = model_runner_output.kv_connector_output.kv_connector_worker_meta.report
        for request_id, tokens in self.planner.update_from_report(report).items():
            self._blocks.free_before(request_id, tokens)
        for request_id, reason in report.failed.items():
            self._fail(request_id, "compression_error", reason)
        return super().update_from_output(scheduler_output, model_runner_output)

    def reset_prefix_cache(self, *args: Any, **kwargs: Any) -> bool:
        succeeded = super().reset_prefix_cache(*args, **kwargs)
        self.planner.reset([request.request_id for request in self.running])
        return succeeded

    def shutdown(self) -> None:
        if (disk := settings_of(self.vllm_config).disk) is not None:
            disk.flush()
        super().shutdown()


def _tell_scheduler_of(name: str) -> None:
    """Have a method of the engine call `after_NAME` on our scheduler. Such calls go straight to the workers."""
    stock = getattr(EngineCore, name)

    @wraps(stock)  # the engine decodes a call's arguments by the signature
    def method(core: EngineCore, *args: Any, **kwargs: Any) -> Any:
        result = stock(core, *args, **kwargs)
        if isinstance(getattr(core, "scheduler", None), Scheduler):
            getattr(core.scheduler, f"after_{name}")(*args, **kwargs)
        return result

    setattr(EngineCore, name, method)


for _name in ("add_lora", "remove_lora", "collective_rpc"):
    _tell_scheduler_of(_name)
