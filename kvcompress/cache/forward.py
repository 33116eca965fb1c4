"""One forward pass through a `CompressedCache`. `run` shows it from top to bottom."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from kvcompress import attention
from kvcompress.attention.softmax import Softmax
from kvcompress.cache import masks
from kvcompress.cache.copies import copies_in_prompt, one_of_each, repeat_rows, with_copies
from kvcompress.cache.inputs import check_inputs, new_token_ids
from kvcompress.cache.state import CacheState
from kvcompress.cache.windows import forget_expired, visible_pairs
from kvcompress.compression.config import may_compress, method_of, rounds
from kvcompress.compression.queries import LAST, join_readers, sample_tokens
from kvcompress.compression.rehearsal.surprisal import SHORTEST_MEASURED, measure_surprisal
from kvcompress.hf.calls import is_unaltered, objection
from kvcompress.hf.hook import AttentionCall, intercept_attention, running_eagerly
from kvcompress.hf.latent import Expansion
from kvcompress.hf.layer import CompressedLayer, LatentLayer
from kvcompress.hf.models import bodies, refusal
from kvcompress.hf.positions import with_positions
from kvcompress.hf.wrappers import Routed
from kvcompress.storage.history import position_offset
from kvcompress.storage.window import Window


@torch.compiler.disable
def run(cache: Routed[CacheState], module: nn.Module, forward: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Stands in for the `forward` of the model's body, whenever that is given our cache."""
    state = cache.state
    if state.thread == threading.get_ident():  # the decoder inside a multimodal body
        state.decoder_positions = arguments.get("position_ids")
        return forward(**arguments)
    _check_available(state, module)
    ids = new_token_ids(state, arguments)
    check_inputs(state, ids, arguments)
    copies = copies_in_prompt(state, ids, arguments)  # beams and samples of one prompt are read only once
    repeat_rows(state, len(ids) // copies)
    ids = ids[::copies].contiguous()
    arguments = _completed(state, ids, one_of_each(arguments, copies))

    undoable = not state.awaits_first_prompt  # if it holds nothing yet, a lower peak matters more
    with _all_or_nothing(state):
        this_pass = ForwardPass(state, ids, arguments)
        if state.has_compiled_parts:
            forward = running_eagerly()(forward)
        with intercept_attention(this_pass.attend, chain=True):
            output = forward(**arguments)  # each layer calls `state.update`, then `this_pass.attend`
        this_pass.commit(hidden_states=output[0])
        state.compress_if_due(undoable)
    return with_copies(state, output, copies)


def _check_available(state: CacheState, module: nn.Module) -> None:
    if state.thread is not None:
        raise RuntimeError("This cache is in use by another thread. Give each thread its own copy.deepcopy(cache).")
    if module not in bodies(state.model):
        raise ValueError("This cache was made for another model. Make one with CompressedCache(model, config).")
    state.check_usable()


def _completed(state: CacheState, ids: Tensor, arguments: dict[str, Any]) -> dict[str, Any]:
    """With what the model would otherwise take from its own state."""
    if arguments.get("use_cache") is None:  # a checkpoint may have been saved with use_cache=False
        arguments = arguments | {"use_cache": True}
    if state.keeper_of_deltas is not None:
        arguments = with_positions(state.keeper_of_deltas, state.history, ids, arguments)
    return arguments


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
        state.decoder_positions = None


class ForwardPass:
    """What a pass adds to the cache besides its pairs. The state sees none of it before `commit`."""

    def __init__(self, state: CacheState, ids: Tensor, arguments: dict[str, Any]) -> None:
        self.state = state
        self.count = ids.shape[1]
        self.method = method_of(state.config)
        self.history = state.history.extended(ids, arguments.get("attention_mask"), arguments.get("position_ids"))
        self.schedule = state.schedule.after(self.history, self.count, state.config)
        self.is_embedded = arguments.get("input_ids") is None
        self.sampled_tokens = self._tokens_to_sample()  # [B, m]: whose queries the next compression will need
        self.queries: dict[int, Tensor] = {}
        self.softmax: dict[int, Softmax] = {}
        self.narrow = self._waits_in_16_bits()
        self.visible: dict[tuple[Window, int, torch.device], attention.Visible] = {}

        self.is_first = state.history.seen == 0
        self.checks_masks = self.count > 1 and state.packed > 0 and masks.may_shape_the_mask(arguments)
        self.two_way: dict[int, tuple[Any, Tensor | None]] = {}  # by the id of a mask: it, and what it lets tokens see
        self.lent: dict[int, tuple[Tensor, Tensor]] = {}  # by layer: its tail, while later layers may read it
        self.is_plain = not (self.is_first or self.checks_masks or state.sources or state.has_latent_layers)

    def _tokens_to_sample(self) -> Tensor | None:
        if not self.method.needs and not rounds(self.state.config):
            return None
        sizes = self.schedule.queries_wanted(self.history, self.state.config)
        if self.is_embedded and self.count > 1 and self.state.queries.tokens is None:
            sizes = [size or LAST for size in sizes]  # for a call of `compress()`, which could not feed these again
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
        if state.updated is None:
            return self._attend_without_storing(call)
        index, keys, values = state.updated
        state.updated = None
        layer = state.layers[index]
        if not self.is_plain:
            return self._attend_with_care(index, call, keys, values)
        if self.sampled_tokens is not None:
            self._record_queries(index, call, self.sampled_tokens)

        if layer.pages is None:
            result = call.stock()
        else:
            tail = self._tail(layer, call, stored=call.keys is keys and call.values is values)
            result = attention.attend(call.query, layer, tail, call.scaling, call.softmax()), None
        if layer.window is not None or self.narrow:
            self._trim(layer)
        return result

    def _attend_without_storing(self, call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        """A layer that reads an earlier one's pairs; or else one that is not compressed, or a vision tower."""
        source = self.state.sources.get(getattr(call.module, "layer_idx", -1)) if self.lent else None
        if source not in self.lent:
            return call.stock()
        keys, values = self.lent[source]
        if self.is_first:
            self._check(self.state.layers[source], call, keys, values)
        if self.state.layers[source].pages is None:
            return self._attend_to(source, call, stored=False)
        moved = replace(call, query=call.query.to(keys.device), keys=keys, values=values)
        output, _ = self._attend_to(source, moved, stored=True)
        return output.to(call.query.device), None

    def _attend_with_care(
        self, index: int, call: AttentionCall, keys: Tensor, values: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """In a first pass, beside an image, or in a model whose layers are latent or shared."""
        layer = self.state.layers[index]
        if isinstance(layer, LatentLayer):
            result = self._attend_to_latents(index, call)
        else:
            if self.is_first:
                self._check(layer, call, keys, values)
            result = self._attend_to(index, call, stored=call.keys is keys and call.values is values)
        if index in self.state.sources.values():
            self.lent[index] = (keys, values)
        else:
            self._trim(layer)
        return result

    def _attend_to_latents(self, index: int, call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        layer = self.state.layers[index]
        keys, values = layer.take_joined()
        if layer.pages is None and self.sampled_tokens is None and not self.is_first:
            return call.stock()
        expansion = Expansion(call.module, layer)
        if self.is_first:
            self._check(layer, call, call.keys, call.values)
            if not expansion.explains(call, keys):
                raise refusal(self.state.model, "its keys and values are not linear in the latent that it caches")
        if layer.pages is not None:
            output, _ = self._attend_to(index, expansion.folded(call, keys, values), stored=True)
            return expansion.output(output), None
        if self.sampled_tokens is not None:  # a long prompt's folded queries would be large, so sample them first
            sample = expansion.folded(call.at(self._among_new(self.sampled_tokens)), keys, values)
            self._note(index, sample.queries(), sample.softmax())
        return call.stock()

    def _attend_to(self, index: int, call: AttentionCall, stored: bool) -> tuple[Tensor, Tensor | None]:
        layer = self.state.layers[index]
        if self.sampled_tokens is not None:
            self._record_queries(index, call, self.sampled_tokens)
        if layer.pages is None:
            return call.stock()
        tail = self._tail(layer, call, stored)
        if self.checks_masks:
            if id(call.mask) not in self.two_way:
                self.two_way[id(call.mask)] = (call.mask, masks.among_new_tokens(call))
            _, sees = self.two_way[id(call.mask)]
            if sees is not None:
                return masks.attend_both_ways(call, layer, tail, sees), None
        return attention.attend(call.query, layer, tail, call.scaling, call.softmax()), None

    def _check(self, layer: CompressedLayer, call: AttentionCall, keys: Tensor, values: Tensor) -> None:
        reason = objection(call, layer.window)
        if not is_unaltered(call.keys, keys) or not is_unaltered(call.values, values):
            reason = "it transforms keys or values between the cache and the attention"
        if reason:
            raise refusal(self.state.model, reason)

    def _trim(self, layer: CompressedLayer) -> None:
        """Once the pass has no more use for the layer."""
        if layer.window is not None and not layer.record_past:
            forget_expired(layer, self.history.attention_mask, self.state.config.recent)
        if self.narrow:
            layer.narrow_tail()

    def _among_new(self, tokens: Tensor) -> Tensor:
        return (tokens - self.state.history.seen).clamp(min=0)

    def _record_queries(self, index: int, call: AttentionCall, tokens: Tensor) -> None:
        self._note(index, call.queries(self._among_new(tokens)), call.softmax())

    def _note(self, index: int, queries: Tensor, softmax: Softmax) -> None:
        queries = queries.detach().bfloat16() if self.narrow else queries.detach()
        if index in self.queries:
            queries = join_readers([self.queries[index], queries], softmax)
        self.queries[index] = queries
        self.softmax[index] = softmax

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
        for index in self.lent:
            self._trim(state.layers[index])
        self.lent.clear()
        if state.decoder_positions is not None and state.keeper_of_deltas is not None:
            offset = position_offset(state.decoder_positions, self.history.rows, self.history.seen)
            self.history = replace(self.history, position_offset=offset)
        if any(layer.seen != self.history.seen for layer in state.compressed_layers.values()):
            raise refusal(state.model, "some of its attention layers do not store their keys once a pass")
        if self.method.needs_surprisal and self.count >= SHORTEST_MEASURED and state.config.keep != 1:
            self.history.surprisal[:, -self.count :] = measure_surprisal(state.model, hidden_states, self.history)
        state.history = self.history
        state.schedule = self.schedule
        if self.sampled_tokens is not None:
            state.queries.extend(self.sampled_tokens, self.queries, self.softmax)
