"""One forward pass through a `CompressedCache`. `run` shows it from top to bottom."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from kvcompress import attention
from kvcompress.attention.softmax import Softmax
from kvcompress.cache.inputs import check_inputs, new_token_ids, repeat_rows
from kvcompress.cache.state import CacheState
from kvcompress.compression.config import method_of
from kvcompress.compression.queries import sample_tokens
from kvcompress.compression.rehearsal.surprisal import SHORTEST_MEASURED, measure_surprisal
from kvcompress.hf.hook import AttentionCall, intercept_attention
from kvcompress.hf.models import bodies, refusal
from kvcompress.hf.wrappers import Routed


@torch.compiler.disable
def run(cache: Routed[CacheState], module: nn.Module, forward: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Stands in for the `forward` of the model's body, whenever that is given our cache."""
    state = cache.state
    if state.thread == threading.get_ident():  # the decoder inside a multimodal body
        return forward(**arguments)
    _check_available(state, module)
    ids = new_token_ids(state, arguments)
    check_inputs(state, ids, arguments)
    repeat_rows(state, len(ids))

    with _all_or_nothing(state):
        this_pass = ForwardPass(state, ids, arguments)
        with intercept_attention(this_pass.attend, chain=True):
            output = forward(**arguments)  # each layer calls `state.update`, then `this_pass.attend`
        this_pass.commit(hidden_states=output[0])
        state.compress_if_due()
    return output


def _check_available(state: CacheState, module: nn.Module) -> None:
    if state.thread is not None:
        raise RuntimeError("This cache is in use by another thread. Give each thread its own copy.deepcopy(cache).")
    if module not in bodies(state.model):
        raise ValueError("This cache was made for another model. Make one with CompressedCache(model, config).")
    state.check_usable()


@contextmanager
def _all_or_nothing(state: CacheState) -> Iterator[None]:
    """Hold the cache for this thread, and undo the pass if it fails or is interrupted."""
    checkpoint = state.checkpoint()
    try:
        state.thread = threading.get_ident()
        yield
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

    def _tokens_to_sample(self) -> Tensor | None:
        if not self.method.needs:
            return None
        sizes = self.schedule.queries_wanted(self.history, self.state.config)
        return sample_tokens(self.history, self.count, sizes) if any(sizes) else None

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
            in_this_pass = (self.sampled_tokens - state.history.seen).clamp(min=0)
            self.queries[index] = call.queries(in_this_pass).detach()
            self.softmax[index] = call.softmax()

        layer = state.layers[index]
        if layer.pages is None:
            return call.stock()
        mask = self.history.attention_mask
        tail_mask = None if mask is None else mask[:, layer.packed :]
        tail = attention.Tail(call.keys, call.values, tail_mask, stored=call.keys is keys and call.values is values)
        return attention.attend(call.query, layer, tail, call.scaling, call.softmax()), None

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
