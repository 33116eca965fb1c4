"""vLLM's scheduler, extended so that the `Planner` decides how far each request goes."""

import logging
import time
from dataclasses import dataclass
from functools import wraps
from typing import Any

from vllm.outputs import RequestError
from vllm.v1.core.sched import scheduler
from vllm.v1.core.single_type_kv_cache_manager import FullAttentionManager
from vllm.v1.engine.core import EngineCore
from vllm.v1.request import Request

from kvcompress.integrations.vllm.internals.configuring import check_options, settings_of
from kvcompress.integrations.vllm.messages import Handshake
from kvcompress.integrations.vllm.scheduler.adapters import AdapterVersions
from kvcompress.integrations.vllm.scheduler.planner import Planner
from kvcompress.integrations.vllm.scheduler.prefix_index import Scope
from kvcompress.integrations.vllm.sizes import mebibytes

logger = logging.getLogger("vllm.kvcompress")  # so that it goes where vLLM's own log does


class BlockManager(FullAttentionManager):
    """A request has blocks only for its uncompressed tokens."""

    @dataclass(frozen=True, slots=True)
    class Params(FullAttentionManager.Params):
        longest_chunk: int

    @classmethod
    def max_admission_blocks(cls, config: Any, block_size: int, max_in_flight_tokens: int, max_model_len: int) -> int:
        return -(-min(config.params.longest_chunk, max_model_len) // block_size) + 1

    def get_num_skipped_tokens(self, num_computed_tokens: int) -> int:
        return num_computed_tokens  # vLLM asks as a request starts, when all computed tokens are compressed

    def remove_skipped_blocks(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing, because blocks are freed at compression boundaries, which only the scheduler knows."""

    def free_before(self, request_id: str, tokens: int) -> None:
        self._remove_blocks_in_range(request_id, 0, tokens // self.block_size)


class Scheduler(scheduler.Scheduler):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        check_options(self.vllm_config)
        self.connector.scheduler = self
        self._adapters = AdapterVersions(self.lora_config.max_cpu_loras if self.lora_config else 0)

    def start_planning(self, handshakes: list[Handshake]) -> None:
        (self._blocks,) = self.kv_cache_manager.coordinator.single_type_managers
        pool_tokens = (self.kv_cache_config.num_blocks - 2) * self._blocks.block_size
        self.planner = Planner(settings_of(self.vllm_config), handshakes, pool_tokens)
        logger.info(
            "Compressed segments may take %s, for a text of up to %d tokens. Blocks hold an answer of up to %d tokens.",
            mebibytes(self.planner.allocator.limit),
            self.planner.longest_text,
            self.planner.longest_answer,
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
            ids = request.prompt_token_ids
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

    def look_up(self, request: Request) -> int | None:
        if request.lora_request is not None:  # its adapter may have been reloaded while it waited
            self.planner.set_scope(request.request_id, self._scope(request))
        return self.planner.look_up(request.request_id)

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
        while not self.planner.make_room([request.request_id for request in self.running]):
            request = self.running[-1]
            if self.policy == scheduler.SchedulingPolicy.PRIORITY:
                request = max(self.running, key=lambda each: (each.priority, each.arrival_time))
            self.running.remove(request)
            self._preempt_request(request, time.monotonic())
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
