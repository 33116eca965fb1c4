"""One forward pass through a `CompressedCache`. `_run_pass` shows it from top to bottom."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from kvcompress.cache.forward.inputs import check_inputs, copies_in_prompt, new_token_ids, one_of_each, with_copies
from kvcompress.cache.forward.layer_calls import LayerCalls
from kvcompress.cache.forward.offloaded import OffloadedPass
from kvcompress.cache.hf.attention.hook import intercept_attention, running_eagerly
from kvcompress.cache.hf.compat import restarts_its_positions, with_whole_token_types
from kvcompress.cache.hf.host.transformers_host import measure_surprisal
from kvcompress.cache.hf.models import bodies, refusal
from kvcompress.cache.hf.positions import own_deltas, with_positions, with_recorded_positions
from kvcompress.cache.state import CacheState, HookedCache
from kvcompress.compression.config import may_compress, method_of
from kvcompress.compression.queries import QueryLog, only_of, sample_tokens
from kvcompress.tuning import LATEST_QUERIES, MIN_SURPRISAL_TOKENS, TURN_QUERIES


@torch.compiler.disable
def run_forward(cache: HookedCache, module: nn.Module, forward: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Run the `forward` of the model's body with our KV cache, uncompiled, and then compress if that is due."""
    state = cache.state
    if state.thread == threading.get_ident():  # the decoder inside a multimodal body
        output = forward(**arguments)
        state.decoder_pass = (arguments.get("position_ids"), output[0])
        return output
    _check_available(state, module)
    if state.mrope_module is None or arguments.get("position_ids") is not None:
        return _run_pass(state, forward, arguments)
    with own_deltas(state.mrope_module):
        return _run_pass(state, forward, arguments)


def _run_pass(state: CacheState, forward: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    ids = new_token_ids(state, arguments)
    check_inputs(state, ids, arguments)
    copies = copies_in_prompt(state, ids, arguments)  # beams and samples of one prompt are prefilled only once
    ids = ids[::copies].contiguous()
    if state.history.seen:
        state.repeat(len(ids) // state.history.batch_size)
    arguments = _with_defaults(state, ids, one_of_each(arguments, copies))

    undoable = not state.awaits_first_prompt  # if it holds nothing yet, a lower peak matters more
    with state.all_or_nothing():
        this_pass = ForwardPass(state, ids, arguments)
        if state.has_compiled_parts:
            forward = running_eagerly()(forward)
        with intercept_attention(this_pass.layers.attend, chain=True):
            output = forward(**arguments)  # each layer calls `state.update`, then `attend`
        this_pass.commit(hidden_states=output[0])
        state.compress_if_due(undoable)
        if this_pass.offloaded is not None:
            this_pass.offloaded.finish()
    return with_copies(state, output, copies)


def _check_available(state: CacheState, module: nn.Module) -> None:
    if state.thread is not None:
        raise RuntimeError("This cache is in use by another thread. Give each thread its own copy.deepcopy(cache).")
    if module not in bodies(state.model):
        raise ValueError("This cache was made for another model. Make one with CompressedCache(model, config).")
    state.check_usable()


def _with_defaults(state: CacheState, ids: Tensor, arguments: dict[str, Any]) -> dict[str, Any]:
    """Add the arguments that the model would otherwise take from its own state."""
    if arguments.get("use_cache") is None:  # a checkpoint may have been saved with use_cache=False
        arguments = arguments | {"use_cache": True}
    if state.sources and "logits_to_keep" in arguments:  # Gemma 4 would give its shared layers only those tokens
        arguments = arguments | {"logits_to_keep": 0}
    if state.history.seen and ids.shape[1] > 1:
        arguments = with_whole_token_types(bodies(state.model)[0], state.history.seen, ids.shape[1], arguments)
    if state.mrope_module is not None:
        arguments = with_positions(state.model, state.mrope_module, state.history, ids, arguments)
    elif arguments.get("position_ids") is None and restarts_its_positions(state.model.config):
        positions = state.history.seen + torch.arange(ids.shape[1], device=ids.device)
        arguments = arguments | {"position_ids": positions[None]}
    return arguments


class ForwardPass:
    """What a pass adds to the cache besides its KV entries. The state sees none of it before `commit`."""

    def __init__(self, state: CacheState, ids: Tensor, arguments: dict[str, Any]) -> None:
        self.state = state
        self.count = ids.shape[1]
        self.method = method_of(state.config)
        self.history = state.history.extended(ids, arguments.get("attention_mask"), arguments.get("position_ids"))
        self.schedule = state.schedule.after(self.history, self.count, state.config)
        self.is_embedded = arguments.get("input_ids") is None
        self.wanted = sizes = self._queries_wanted()  # by sequence: how many a compression will need
        self.offloaded = None if state.config.offload is None else OffloadedPass(state, self.history, self.schedule)
        if self.offloaded is not None and self.offloaded.wants_queries:
            sizes = [size or TURN_QUERIES for size in sizes]
        self.queries = QueryLog(sample_tokens(self.history, self.count, sizes) if any(sizes) else None)
        self.layers = LayerCalls(state, self.history, self.queries, self.offloaded, self._waits_in_16_bits(), arguments)
        if self.offloaded is not None:
            self.offloaded.begin(self.queries)

    def _queries_wanted(self) -> list[int]:
        if not self.method.needs and not self.state.config.quantises:
            return [0] * self.history.batch_size
        sizes = self.schedule.queries_wanted(self.history, self.state.config)
        if self.is_embedded and self.count > 1 and self.state.queries.tokens is None:
            # These are for a later call of `compress()`, which cannot replay embeddings.
            sizes = [size or LATEST_QUERIES for size in sizes]
        return sizes

    def _waits_in_16_bits(self) -> bool:
        """Whether this is a chunk of a prompt that is sure to be quantised. In float32 it would double the peak."""
        state = self.state
        end = self.schedule.prompt_end or 0
        is_chunk = self.history.seen < end or (self.schedule.first_prompt and 0 < state.history.seen < end)
        if not is_chunk or state.config.memory is None or state.config.heads is not None:
            return False
        if state.config.memory_bytes is not None:  # a size may be large enough for the whole text
            return state.num_compressed > 0
        to_come = self.schedule.to_come(self.history, state.config)
        return all(
            may_compress(state.config, self.history.tokens_in(seq) + to_come) for seq in range(self.history.batch_size)
        )

    def commit(self, hidden_states: Tensor) -> None:
        state = self.state
        state.check_attended()
        self.layers.finish()
        position_ids, hidden_states = state.decoder_pass or (None, hidden_states)
        if position_ids is not None and state.mrope_module is not None:
            self.history = with_recorded_positions(state.model, state.history, self.history, position_ids)
        lengths = {layer.num_compressed + layer.num_buffered for layer in state.compressed_layers.values()}
        if lengths != {self.history.seen}:
            raise refusal(state.model, "some of its attention layers do not store their keys once a pass")
        if self.method.rehearses and self.count >= MIN_SURPRISAL_TOKENS and state.config.keep != 1:
            self.history.surprisal[:, -self.count :] = measure_surprisal(state.model, hidden_states, self.history)
        state.history = self.history
        state.schedule = self.schedule
        if self.queries.tokens is not None and any(self.wanted):
            state.queries.extend(only_of(self.queries.tokens, self.wanted), self.queries.queries, self.queries.softmax)
        if self.offloaded is not None:
            self.offloaded.commit()
