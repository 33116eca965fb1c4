"""One forward pass through a `CompressedCache`: checks, attention, then compression or rollback."""

import logging
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from kvcompress.attention import cpu as cpu_attention
from kvcompress.attention.portable import attend
from kvcompress.attention.softmax import Softmax
from kvcompress.compression.config import method_of
from kvcompress.compression.queries import sample_tokens
from kvcompress.compression.rehearsal.surprisal import SHORTEST_RATED, rate_tokens
from kvcompress.coresets import Rehearsal
from kvcompress.hf.compat import is_recurrent
from kvcompress.hf.hook import AttentionCall, intercept_attention
from kvcompress.hf.layer import CompressedLayer
from kvcompress.hf.models import position_limit, refusal, text_config
from kvcompress.hf.rotary import rotary_module
from kvcompress.hf.wrappers import bodies
from kvcompress.storage.history import UNKNOWN, History
from kvcompress.storage.tensors import narrowest, without_autocast

if TYPE_CHECKING:
    from kvcompress.cache.cache import CompressedCache

logger = logging.getLogger(__name__)


@torch.compiler.disable
def run(cache: "CompressedCache", module: nn.Module, forward: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    if cache._pass is not None:
        if cache._pass.thread != threading.get_ident():
            raise RuntimeError("This cache is in use by another thread. Give each thread its own copy.deepcopy(cache).")
        return forward(**arguments)  # the decoder inside a multimodal body
    if module not in bodies(cache._model):
        raise ValueError("This cache was made for another model. Make one with CompressedCache(model, config).")
    cache._check_usable()
    return Pass(cache, arguments).run(forward, arguments)


class Pass:
    def __init__(self, cache: "CompressedCache", arguments: dict[str, Any]) -> None:
        self.cache, self.thread = cache, threading.get_ident()
        ids = _new_ids(cache, arguments)
        mask = arguments.get("attention_mask")
        history = _rows_for(cache._history, len(ids))
        _check_arguments(cache, history, ids.shape[1], arguments)
        if history is not cache._history:
            cache.batch_repeat_interleave(len(ids) // cache._history.rows)

        self.history = history.extended(ids, mask, arguments.get("position_ids"))
        self.schedule = cache._schedule.after(self.history, ids.shape[1], cache.config)
        self.sampled: Tensor | None = None  # the tokens whose queries to record
        if method_of(cache.config).needs and any(sizes := self.schedule.queries_wanted(self.history, cache.config)):
            self.sampled = sample_tokens(self.history, ids.shape[1], sizes)
        self.queries: dict[int, Tensor] = {}
        self.softmax: dict[int, Softmax] = {}
        self.waiting: tuple[int, Tensor, Tensor] | None = None  # a layer between its update and its attention

    def run(self, forward: Callable[..., Any], arguments: dict[str, Any]) -> Any:
        cache = self.cache
        before = [
            {"tail": layer.tail} if isinstance(layer, CompressedLayer) else dict(vars(layer)) for layer in cache.layers
        ]
        state = cache._history, cache._schedule, dict(vars(cache._log))
        try:
            cache._pass = self
            with intercept_attention(self.attend, chain=True):
                output = forward(**arguments)
            self._check_heard()
            if any(layer.get_seq_length() != self.history.seen for layer in cache._compressed().values()):
                raise refusal(cache._model, "some of its attention layers do not store their keys once a pass")
            self._rate_tokens(output[0])
            cache._history, cache._schedule = self.history, self.schedule
            if self.sampled is not None:
                cache._log.extend(self.sampled, self.queries, self.softmax)
            cache._compress_if_due()
            return output
        except BaseException:
            # Recurrent layers overwrite their state, and a finished compression has dropped the tail.
            cache._damaged |= any(map(is_recurrent, cache.layers)) or cache._packed() == self.history.seen
            if state[0].seen == 0:
                cache.reset()
            elif not cache._damaged:
                for layer, saved in zip(cache.layers, before, strict=True):
                    vars(layer).update(saved)
                cache._history, cache._schedule = state[:2]
                vars(cache._log).update(state[2])
            raise
        finally:
            cache._pass = None

    def _rate_tokens(self, hidden: Tensor) -> None:
        config, count = self.cache.config, self.history.seen - self.cache._history.seen
        if count >= SHORTEST_RATED and config.keep != 1 and isinstance(method_of(config), Rehearsal):
            self.history.ratings[:, -count:] = rate_tokens(self.cache._model, hidden, self.history)

    def update(self, index: int, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        self._check_heard()
        layer = self.cache.layers[index]
        keys, values = layer.update(keys, values, *args, **kwargs)
        if isinstance(layer, CompressedLayer):
            self.waiting = index, keys, values
        return keys, values

    def _check_heard(self) -> None:
        if self.waiting is not None:
            raise refusal(self.cache._model, f"the attention hook never fired in layer {self.waiting[0]}")

    def attend(self, call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        if self.waiting is None:  # a sliding layer, or a vision tower
            return call.stock()
        (index, keys, values), self.waiting = self.waiting, None
        if call.keys.shape != keys.shape or call.options.get("position_bias") is not None:
            raise refusal(self.cache._model, "its attention reshapes the cached keys or biases their logits")
        if self.sampled is not None:
            tokens = (self.sampled - self.cache._history.seen).clamp(min=0)
            self.queries[index], self.softmax[index] = call.queries(tokens).detach(), call.softmax()
        layer = self.cache.layers[index]
        if layer.pages is None:
            return call.stock()
        real = None if self.history.real is None else self.history.real[:, layer.packed :]
        if call.keys is keys and call.values is values and cpu_attention.accepts(call, layer):
            return cpu_attention.attend(call, layer, real), None
        with without_autocast(call.keys.device):
            return call.reply(attend(call.queries(), layer.pages, call.keys, call.values, real, call.softmax()))


def _new_ids(cache: "CompressedCache", arguments: dict[str, Any]) -> Tensor:
    ids, embeds = arguments.get("input_ids"), arguments.get("inputs_embeds")
    if ids is None and embeds is not None:
        ids = embeds.new_full(embeds.shape[:2], UNKNOWN, dtype=torch.long)
    if ids is None or ids.numel() == 0:
        raise ValueError("The prompt is empty. Pass at least one token.")
    if ids.ndim != 2:
        raise ValueError(f"input_ids must be [batch, tokens], not {list(ids.shape)}.")
    return ids.to(narrowest(text_config(cache._model).vocab_size), copy=True)


def _rows_for(history: History, rows: int) -> History:
    """Beams and several samples repeat each row of the input, but transformers leaves the cache as it was."""
    if history.seen == 0 or history.rows == rows:
        return history
    if rows % history.rows:
        raise ValueError(
            f"The cache holds {history.rows} rows, but the input has {rows}. "
            "Pass the same rows, or choose some with cache.batch_select_indices(rows)."
        )
    return history.reordered(torch.arange(history.rows).repeat_interleave(rows // history.rows))


def _check_arguments(cache: "CompressedCache", history: History, count: int, arguments: dict[str, Any]) -> None:
    if arguments.get("use_cache") is False:
        raise ValueError("use_cache=False would feed the cached tokens again. Drop it, or pass no cache.")
    packed, seen, mask = cache._packed(), history.seen, arguments.get("attention_mask")
    if packed and arguments.get("output_attentions"):
        raise ValueError("Compressed heads differ in length, so there is no attention matrix. Drop output_attentions.")
    if packed and arguments.get("pixel_values") is not None:
        raise ValueError("Images cannot follow a compression. Put them in the first prompt of a new cache.")
    if (limit := position_limit(cache._model)) and seen <= limit < seen + count:
        message = f"{seen + count} tokens are beyond the model's {limit} positions. Shorten the input."
        if rotary_module(cache._model) is None:
            raise ValueError(message)
        logger.warning(message)

    if mask is None:
        return
    if not isinstance(mask, Tensor) or mask.ndim != 2:
        raise ValueError("A compressed cache takes only a 2D attention_mask, [batch, tokens], that marks padding.")
    if mask.shape[1] != seen + count:
        raise ValueError(
            f"attention_mask covers {mask.shape[1]} tokens, but there are {seen} cached and {count} new. "
            "Pass only tokens that are not cached yet, with a mask over all of them; or call cache.reset()."
        )
    if packed and (count > 1 or mask.is_cpu):
        before = True if history.real is None else history.real[:, :packed].to(mask.device)
        if (mask[:, :packed].bool() != before).any():
            raise ValueError("attention_mask changes which compressed tokens are padding. Pass their mask as before.")
