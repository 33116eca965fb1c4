"""vLLM's scheduler, extended so that the `Planner` decides how far each request goes."""

import inspect
import logging
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from itertools import chain
from typing import Any

from vllm.outputs import RequestError
from vllm.v1.core.sched import scheduler
from vllm.v1.core.sched.async_scheduler import AsyncScheduler
from vllm.v1.core.single_type_kv_cache_manager import MambaManager
from vllm.v1.engine.core import EngineCore
from vllm.v1.request import Request

from kvcompress.integrations.vllm.internals.blocks import BlockManager, SharedPool
from kvcompress.integrations.vllm.internals.configuring import check_options, check_request, settings_of
from kvcompress.integrations.vllm.internals.labels import Labels
from kvcompress.integrations.vllm.messages import Handshake
from kvcompress.integrations.vllm.scheduler.adapters import AdapterVersions
from kvcompress.integrations.vllm.scheduler.capacity import PoolLayout
from kvcompress.integrations.vllm.scheduler.planner import OFF, Planner, Start
from kvcompress.integrations.vllm.scheduler.prefix_index import Scope
from kvcompress.integrations.vllm.scheduler.progress import Progress

logger = logging.getLogger("vllm.kvcompress")  # so that it goes where vLLM's own log does


class Scheduler(AsyncScheduler):
    """It serves with async scheduling and without."""

    dynamic_sd_lookup: list[int] | None  # vLLM's number of drafts by batch size, if that can vary

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        check_options(self.vllm_config)
        self.connector.scheduler = self
        self.compressed_hit: int | None = None  # the connector's answer for the request that was looked up last
        self.defer_block_free = False  # vLLM fears a connector's loads, but ours are in order with its steps
        self._adapters = AdapterVersions(self.lora_config.max_cpu_loras if self.lora_config else 0)
        self._labels = Labels(self.hash_block_size)
        self._pool = SharedPool(self.kv_cache_manager.block_pool)
        managers = self.kv_cache_manager.coordinator.single_type_managers
        self._managers = [each for each in managers if isinstance(each, BlockManager)]
        self._recurrent_groups = sum(isinstance(each, MambaManager) for each in managers)
        # vLLM admits a request with one block for each state. But it needs another for each step in flight, since a
        # state moves on to its next block, and each group may need one to copy a block that is partly shared.
        moves = self.vllm_config.max_concurrent_batches * self.cache_config.enable_prefix_caching
        copies = len(managers) * self.kv_cache_manager.coordinator.enable_partial_hash_hits
        self._moving_states = self._recurrent_groups * moves + copies
        if (core := _engine_being_built()) is not None:
            core.add_lora = _followed_by(core.add_lora, self._after_add_lora)
            core.remove_lora = _followed_by(core.remove_lora, self._after_remove_lora)
            core.collective_rpc = _followed_by(core.collective_rpc, self._after_collective_rpc)

    def start_planning(self, handshakes: Sequence[Handshake]) -> None:
        config = self.vllm_config
        settings = settings_of(config)
        if self.cache_config.enable_prefix_caching:  # or a chat would lose all its hits once it is compressed
            settings = replace(settings, caches_prefixes=True)
        others = [each for each in self.kv_cache_config.kv_cache_groups if each.manager_cls is not BlockManager]
        layout = PoolLayout(
            self.kv_cache_config.num_blocks,
            block_sizes=tuple(each.block_size for each in self._managers),
            other_blocks=sum(each.max_allocated_blocks_per_request(config) for each in others) + self._moving_states,
            draft_tokens=self.num_lookahead_tokens + self.num_spec_tokens * config.max_concurrent_batches,
            max_model_len=self.max_model_len,
            caches_blocks=self.cache_config.enable_prefix_caching,
        )
        self.planner = Planner(settings, handshakes, self._pool, layout)
        self._pool.share(self.planner.allocator)
        capacity = self.planner.capacity
        logger.info(
            "One text may have %d tokens uncompressed, or %d compressed. After a short prompt, an answer may have %d.",
            capacity.exact_tokens,
            capacity.longest_text(settings.config),
            max(capacity.exact_tokens - 1, min(capacity.longest_answer(settings.config, 1), self.max_model_len - 1)),
        )

    # A request's life.

    def add_request(self, request: Request) -> None:
        is_new = request.request_id not in self.requests
        super().add_request(request)
        if not is_new:
            return
        if request.lora_request is not None and request.lora_request.load_inplace:
            self._adapters.reloading[request.request_id] = request.lora_request.lora_int_id
        if self.policy != scheduler.SchedulingPolicy.PRIORITY:
            request.priority = 0  # vLLM then ignores it, and so must the planner
        try:
            if request.resumable:
                raise ValueError("kvcompress does not take streamed input. Send the whole prompt at once.")
            check_request(self.vllm_config, request)
            memory = (request.sampling_params.extra_args or {}).get("kvcompress_memory")
            self.planner.add(request, self._scope(request), OFF if request.mm_features else memory)
        except ValueError as error:
            self._fail(request.request_id, "validation_error", str(error))
        except Exception as error:  # it would end the engine, and every other request with it
            logger.exception("Request %s could not be planned.", request.request_id)
            self._fail(request.request_id, "internal_error", repr(error))

    def _scope(self, request: Request) -> Scope | None:
        """Return None if we cannot tell which weights will serve the request."""
        version = None
        if request.lora_request is not None and (version := self._adapters.version(request.lora_request)) is None:
            return None
        return Scope(self._labels.salt(request), version)

    def _get_local_prefix_cache_hit(self, request: Request, bound: int | None = None) -> tuple[Any, int, int, bool]:
        """Look a waiting request up. A hit that ends with its segment is the connector's, and any other is vLLM's."""
        if request.lora_request is not None:  # its adapter may have been reloaded while it waited
            self.planner.set_scope(request.request_id, self._scope(request))
        miss = hit = self.kv_cache_manager.empty_kv_cache_blocks, 0, 0, False

        def find_exact(progress: Progress, most: int) -> int:
            nonlocal hit
            if self._label(progress):
                most = most if bound is None else min(most, bound)
                blocks, tokens, shared = self.kv_cache_manager.get_computed_blocks(request, most)
                hit = blocks, tokens, shared, False
            return hit[1]

        self._pool.withheld = 0
        start = self.planner.look_up(request.request_id, find_exact, self.running)
        self.compressed_hit = None
        if start is None:
            return miss
        self._expect(start)
        if request.num_preemptions > 1 and self.running:  # or it could start again and again, and never get further
            self._pool.withheld += self._moving_states
        if start.compressed and start.computed == start.compressed:
            self.compressed_hit = start.compressed
            self._pool.withheld += self._recurrent_groups  # vLLM does not count the blocks of the restored states
            return miss
        self.compressed_hit = 0
        return hit

    def _expect(self, start: Start) -> None:
        for manager in self._managers:
            manager.expect(start.compressed, start.boundary)
        self._pool.withheld = start.withheld
        # vLLM pads a request that starts with one token to as many as have drafts, unless their number can vary.
        is_near = start.boundary is not None and start.boundary - start.computed <= self.num_spec_tokens + 1
        if is_near and self.num_spec_tokens and self.dynamic_sd_lookup is None:
            self.dynamic_sd_lookup = [self.num_spec_tokens] * (self.max_num_running_reqs + 1)

    def _label(self, progress: Progress) -> bool:
        """Hash a request's blocks for the segment that it is on. Return whether it can find other requests' blocks."""
        if not self.cache_config.enable_prefix_caching:
            return False
        key = progress.key
        if progress.scope is None or (key is not None and not self.planner.allocator.segments[key].is_stored):
            self._labels.isolate(progress.request)
            return False
        self._labels.share(progress.request, progress.scope.adapter, key, progress.num_compressed)
        return True

    def admit(self, request: Request) -> None:
        self._pool.withheld = 0
        for manager in self._managers:
            manager.note_admitted(request.request_id)
        self.planner.admit(request.request_id)

    def _preempt_request(self, request: Request, *args: Any, **kwargs: Any) -> None:
        # Under priority scheduling, vLLM may take back a step of this request's after it has published its blocks.
        blocks = chain.from_iterable(self.kv_cache_manager.get_blocks(request.request_id).blocks)
        unfilled = (each for each in blocks if (each.block_hash_num_tokens or 0) > request.num_computed_tokens)
        self.kv_cache_manager.evict_blocks({each.block_id for each in unfilled})
        super()._preempt_request(request, *args, **kwargs)
        self.planner.preempt(request.request_id)

    def _free_request(self, request: Request, *args: Any, **kwargs: Any) -> Any:
        self.planner.finish(request.request_id)
        self._labels.forget(request)
        if request.request_id in self._adapters.reloading:
            self._adapters.forget(self._adapters.reloading.pop(request.request_id))
        return super()._free_request(request, *args, **kwargs)

    def _connector_finished(self, request: Request) -> tuple[bool, None]:
        """Our connector sends no blocks. vLLM would free a window's early for it, and so evict in another order."""
        return False, None

    def _fail(self, request_id: str, code: str, message: str) -> None:
        """The server answers with the message. `vllm.LLM` gives only the finish reason "error"."""
        logger.warning("Request %s fails: %s", request_id, message)
        self.grammar_compile_error_reqs[request_id] = RequestError(code, message)

    # A step.

    def schedule(self, *args: Any, **kwargs: Any) -> Any:
        while (victim := self._victim_for(self.planner.start_compressions())) is not None:
            self.running.remove(victim)
            self._preempt_request(victim, time.monotonic())
        drafts_by_batch_size = self.dynamic_sd_lookup
        output = super().schedule(*args, **kwargs)
        self.dynamic_sd_lookup = drafts_by_batch_size
        self._pool.withheld = 0
        return output

    def _victim_for(self, stuck: Sequence[Progress]) -> Request | None:
        """Return the request to preempt so that one which comes before it can be compressed."""
        for progress in stuck:
            running = self._by_rank()
            later = running[running.index(progress.request) + 1 :]
            if not self.planner.room.lacks_blocks(progress):
                later = [each for each in later if each.request_id in self.planner.allocator.running]
            if later:
                return later[-1]
        return None

    def _by_rank(self) -> list[Request]:
        """Return the running requests, with the one that vLLM would preempt at the end."""
        if self.policy == scheduler.SchedulingPolicy.PRIORITY:
            return sorted(self.running, key=lambda request: (request.priority, request.arrival_time))
        return self.running

    def is_victim_being_compressed(self) -> bool:
        return self.planner.requests[self._by_rank()[-1].request_id].job is not None

    def _next_waiting_queue(self, *args: Any) -> Any:
        """Hide the queue while nobody may start, or vLLM would ask about every waiting request in every step."""
        return super()._next_waiting_queue(*args) if self.planner.is_admitting else []

    def _reserve_prefill_lookahead(self, request: Request, num_computed_tokens: int, num_new_tokens: int) -> int:
        """Stop at the next boundary. This is vLLM's last limit on a running or waiting request's tokens in a step."""
        if self.num_prefill_lookahead > 1:
            num_new_tokens = super()._reserve_prefill_lookahead(request, num_computed_tokens, num_new_tokens)
        if self.compressed_hit is None and not request.num_computed_tokens:  # vLLM lets no connector hold back some
            return 0
        return self.planner.requests[request.request_id].token_budget(num_computed_tokens, num_new_tokens)

    def _update_after_schedule(self, scheduler_output: Any) -> None:
        stock = AsyncScheduler if self.scheduler_config.async_scheduling else scheduler.Scheduler
        stock._update_after_schedule(self, scheduler_output)  # noqa: SLF001

    def update_from_output(self, scheduler_output: Any, model_runner_output: Any) -> Any:
        report = model_runner_output.kv_connector_output.kv_connector_worker_meta.report
        passed, failures = self.planner.update_from_report(report)
        for progress in passed:
            can_be_hit = not self._labels.is_isolated(progress.request)
            for manager in self._managers:
                manager.free_before(progress.name, progress.num_compressed, can_be_hit)
            self._label(progress)
        for request_id, reason in failures.items():
            self._fail(request_id, "compression_error", reason)
        return super().update_from_output(scheduler_output, model_runner_output)

    # The engine.

    def reset_prefix_cache(self, reset_running_requests: bool = False, reset_connector: bool = False) -> bool:
        self._pool.withheld = -self.planner.blocks_loading  # vLLM resets nothing while any block is in use
        try:
            succeeded = super().reset_prefix_cache(reset_running_requests, reset_connector)
        finally:
            self._pool.withheld = 0
        self._reset(blocks_are_gone=succeeded)
        return succeeded

    def _reset(self, blocks_are_gone: bool) -> None:
        self._labels.weights = "" if blocks_are_gone else secrets.token_hex()
        self.planner.reset([request.request_id for request in self.running])
        for request in self.running:
            self._label(self.planner.requests[request.request_id])

    def _after_add_lora(self, lora_request: Any) -> None:
        if lora_request.load_inplace:
            self._adapters.forget(lora_request.lora_int_id)
        self._adapters.version(lora_request)  # which notes its files as they were loaded

    def _after_remove_lora(self, lora_id: int) -> None:
        self._adapters.forget(lora_id)

    def _after_collective_rpc(self, method: Any, *args: Any, **kwargs: Any) -> None:
        """The user's own code has run in the workers, and may have changed the weights."""
        if method == "apply_model" or not isinstance(method, str):
            self._reset(blocks_are_gone=False)

    def shutdown(self) -> None:
        if (disk := settings_of(self.vllm_config).disk) is not None:
            disk.flush()
        super().shutdown()


def _engine_being_built() -> EngineCore | None:
    """Find the engine that is making our scheduler, which vLLM would not tell of the calls to its workers."""
    frame = inspect.currentframe()
    while frame is not None and not isinstance(frame.f_locals.get("self"), EngineCore):
        frame = frame.f_back
    return None if frame is None else frame.f_locals["self"]


def _followed_by(method: Callable[..., Any], after: Callable[..., None]) -> Callable[..., Any]:
    @wraps(method)  # the engine decodes a call's arguments by the signature
    def both(*args: Any, **kwargs: Any) -> Any:
        result = method(*args, **kwargs)
        after(*args, **kwargs)
        return result

    return both
