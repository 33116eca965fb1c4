"""One forward pass through a `CompressedCache`. `run` shows it from top to bottom."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from kvcompress import attention
from kvcompress.attention.softmax import Softmax
from kvcompress.cache.copies import copies_in_prompt, one_of_each, repeat_rows, with_copies
from kvcompress.cache.inputs import check_inputs, new_token_ids
from kvcompress.cache.state import CacheState
from kvcompress.cache.windows import forget_expired, visible_pairs
from kvcompress.compression.config import may_compress, method_of, rounds
from kvcompress.compression.queries import sample_tokens
from kvcompress.compression.rehearsal.surprisal import SHORTEST_MEASURED, measure_surprisal
from kvcompress.hf.hook import AttentionCall, intercept_attention
from kvcompress.hf.layer import CompressedLayer
from kvcompress.hf.models import bodies, refusal
from kvcompress.hf.wrappers import Routed
from kvcompress.storage.window import Window


@torch.compiler.disable
def run(cache: Routed[CacheState], module: nn.Module, forward: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Stands in for the `forward` of the model's body, whenever that is given our cache."""
    state = cache.state
    if state.thread == threading.get_ident():  # the decoder inside a multimodal body
        return forward(**arguments)
    _check_available(state, module)
    ids = new_token_ids(state, arguments)
    check_inputs(state, ids, arguments)
    copies = copies_in_prompt(state, ids, arguments)  # beams and samples of one prompt are read only once
    repeat_rows(state, len(ids) // copies)
    arguments = one_of_each(arguments, copies)

    with _all_or_nothing(state) as was_empty:
        this_pass = ForwardPass(state, ids[::copies].contiguous(), arguments)
        with intercept_attention(this_pass.attend, chain=True):
            output = forward(**arguments)  # each layer calls `state.update`, then `this_pass.attend`
        this_pass.commit(hidden_states=output[0])
        state.compress_if_due(undoable=not was_empty)
    return with_copies(state, output, copies)


def _check_available(state: CacheState, module: nn.Module) -> None:
    if state.thread is not None:
        raise RuntimeError("This cache is in use by another thread. Give each thread its own copy.deepcopy(cache).")
    if module not in bodies(state.model):
        raise ValueError("This cache was made for another model. Make one with CompressedCache(model, config).")
    state.check_usable()


@contextmanager
def _all_or_nothing(state: CacheState) -> Iterator[bool]:
    """Hold the cache for this thread, and undo the pass if it fails or is interrupted. Yields whether it is empty."""
    checkpoint = state.checkpoint()
    try:
        state.thread = threading.get_ident()
        yield checkpoint.history.seen == 0
    except BaseException:
        state.roll_back(checkpoint)
        raise
    finally:
        state.thread = None
        state.updated = None


class ForwardPass:
    """What a pass adds to the cache besides its pairs. The state sees none of it before `commit`."""

    def __init__(self, state: CacheState, ids: Tensor, arguments: dict[str, Any]) -> None:
        self.state = state
        self.count = ids.shape[1]
        self.method = method_of(state.config)
        self.history = state.history.extended(ids, arguments.get("attention_mask"), arguments.get("position_ids"))
        self.schedule = state.schedule.after(self.history, self.count, state.config)
        self.sampled_tokens = self._tokens_to_sample()  # [B, m]: whose queries the next compression will need
        self.queries: dict[int, Tensor] = {}
        self.softmax: dict[int, Softmax] = {}
        self.narrow = self._waits_in_16_bits()
        self.visible: dict[tuple[Window, int, torch.device], attention.Visible] = {}

    def _tokens_to_sample(self) -> Tensor | None:
        if not self.method.needs and not rounds(self.state.config):
            return None
        sizes = self.schedule.queries_wanted(self.history, self.state.config)
        return sample_tokens(self.history, self.count, sizes) if any(sizes) else None

    def _waits_in_16_bits(self) -> bool:
        """Whether this is a chunk of a prompt that is sure to be rounded. In float32 it would double the peak."""
        state = self.state
        end = self.schedule.prompt_end or 0
        is_chunk = self.history.seen < end or (self.schedule.first_prompt and 0 < state.history.seen < end)
        if not is_chunk or state.config.memory is None or state.config.heads is not None:
            return False
        if isinstance(state.config.memory, str):  # a size may be large enough for the whole text
            return state.packed > 0
        to_come = self.schedule.to_come(self.history, state.config)
        return all(
            may_compress(state.config, self.history.tokens_in(row) + to_come) for row in range(self.history.rows)
        )

    def attend(self, call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        """One layer's attention: the model's own until the layer is first compressed, and then ours."""
        state = self.state
        if state.updated is None:  # one of transformers' own layers, or a vision tower
            return call.stock()
        index, keys, values = state.updated
        state.updated = None
        if call.keys.shape != keys.shape or call.options.get("position_bias") is not None:
            raise refusal(state.model, "its attention reshapes the cached keys or biases their logits")
        if self.sampled_tokens is not None:
            self._record_queries(index, call, self.sampled_tokens)

        layer = state.layers[index]
        if layer.pages is None:
            result = call.stock()
        else:
            tail = self._tail(layer, call, stored=call.keys is keys and call.values is values)
            result = attention.attend(call.query, layer, tail, call.scaling, call.softmax()), None
        if layer.window is not None and not layer.record_past:
            forget_expired(layer, self.history.attention_mask, state.config.recent)
        if self.narrow:
            layer.narrow_tail()
        return result

    def _record_queries(self, index: int, call: AttentionCall, tokens: Tensor) -> None:
        queries = call.queries((tokens - self.state.history.seen).clamp(min=0)).detach()
        self.queries[index] = queries.bfloat16() if self.narrow else queries
        self.softmax[index] = call.softmax()

    def _tail(self, layer: CompressedLayer, call: AttentionCall, stored: bool) -> attention.Tail:
        mask = self.history.attention_mask
        visible = None
        if layer.window is not None:
            key = (layer.window, layer.packed, call.keys.device)
            if key not in self.visible:
                self.visible[key] = visible_pairs(layer, self.count, mask)
            visible = self.visible[key]
        tail_mask = None if mask is None else mask[:, layer.packed :]
        return attention.Tail(call.keys, call.values, tail_mask, visible, stored)

    def commit(self, hidden_states: Tensor) -> None:
        state = self.state
        state.check_attended()
        if any(layer.seen != self.history.seen for layer in state.compressed_layers.values()):
            raise refusal(state.model, "some of its attention layers do not store their keys once a pass")
        if self.method.needs_surprisal and self.count >= SHORTEST_MEASURED and state.config.keep != 1:
            self.history.surprisal[:, -self.count :] = measure_surprisal(state.model, hidden_states, self.history)
        state.history = self.history
        state.schedule = self.schedule
        if self.sampled_tokens is not None:
            state.queries.extend(self.sampled_tokens, self.queries, self.softmax)
