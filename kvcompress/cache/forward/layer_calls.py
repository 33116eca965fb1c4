"""What a forward pass does when a layer calls its attention."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kvcompress import attention
from kvcompress.attention.softmax import Softmax
from kvcompress.cache.forward import unpacked
from kvcompress.cache.forward.offloaded import OffloadedPass
from kvcompress.cache.hf.attention.hook import AttentionCall
from kvcompress.cache.hf.attention.latent import Expansion
from kvcompress.cache.hf.attention.unsupported import hides_more, is_unaltered, unsupported_reason
from kvcompress.cache.hf.layer import CompressedLayer, forget_expired
from kvcompress.cache.hf.models import refusal
from kvcompress.cache.state import CacheState
from kvcompress.compression.queries import QueryLog, join_sharing_layers
from kvcompress.storage.history import History
from kvcompress.storage.layer import Window
from kvcompress.storage.tensors import upload


class LayerCalls:
    """Answers the attention calls of one pass, and records the queries that a compression will need."""

    def __init__(
        self,
        state: CacheState,
        history: History,
        log: QueryLog,
        offloaded: OffloadedPass | None,
        narrow: bool,
        arguments: dict[str, Any],
    ) -> None:
        self.state = state
        self.history = history  # with this pass's tokens
        self.count = history.seen - state.history.seen
        self.offloaded = offloaded
        self.narrow = narrow  # whether the new KV entries wait for their compression in 16 bits
        self.is_first = state.history.seen == 0  # the first pass checks that we can stand in for the model's attention
        follows_a_compression = self.count > 1 and state.num_compressed > 0
        self.checks_masks = follows_a_compression and unpacked.may_look_ahead(state.model, arguments)

        self.sampled_tokens = None  # [B, m]: those of this pass's tokens whose queries to record
        if log.tokens is not None:
            self.sampled_tokens = upload((log.tokens - state.history.seen).clamp(min=0), history.ids.device)
        self.queries = log.queries
        self.softmax = log.softmax

        self.visible: dict[tuple[Window, int, torch.device], attention.Visible] = {}
        self.two_way: dict[int, tuple[Any, Tensor | None]] = {}  # by a mask's id: the mask, and what each token sees
        self.checked_masks: dict[tuple[int, Window | None], Tensor] = {}  # by their ids
        self.shared: dict[int, tuple[Tensor, Tensor]] = {}  # by layer: its buffer, while later layers may read it

    def attend(self, call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        """Run one layer's attention. It is the model's own until the layer is first compressed, and then ours."""
        state = self.state
        if state.updated is None:
            return self._attend_without_storing(call)
        index, keys, values = state.updated
        state.updated = None
        layer = state.layers[index]
        if layer.keys_are_values:
            result = self._attend_to_latents(index, call)
        else:
            if self.is_first:
                self._check(layer, call, keys, values)
            if call.keys is keys or call.keys.shape[1] == keys.shape[1]:
                result = self._attend_to(index, call, stored=call.keys is keys and call.values is values)
            else:
                result = self._attend_to(index, call.regrouped(keys, values), stored=True)
                if layer.segment is not None:  # otherwise the model's own attention has answered
                    result = call.ungrouped(result[0], keys.shape[1]), None
        if index in state.sources.values():
            self.shared[index] = (keys, values)
        elif self.narrow or layer.window is not None:
            self._trim(layer)
        return result

    def finish(self) -> None:
        for index in self.shared:
            self._trim(self.state.layers[index])
        self.shared.clear()

    def _attend_without_storing(self, call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        """Answer a layer that shares an earlier one's entries, a layer that is not compressed, or a vision tower."""
        source = self.state.sources.get(getattr(call.module, "layer_idx", -1)) if self.shared else None
        if source not in self.shared:
            return call.stock()
        keys, values = self.shared[source]
        if self.is_first:
            self._check(self.state.layers[source], call, keys, values)
        if self.state.layers[source].segment is None:
            return self._attend_to(source, call, stored=False)
        moved = replace(call, query=call.query.to(keys.device), keys=keys, values=values)
        output, _ = self._attend_to(source, moved, stored=True)
        return output.to(call.query.device), None

    def _attend_to_latents(self, index: int, call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        layer = self.state.layers[index]
        joined = layer.joined
        layer.joined = None
        if layer.segment is None and self.sampled_tokens is None and not self.is_first:
            return call.stock()
        expansion = Expansion(call.module, layer)
        if self.is_first:
            self._check(layer, call, call.keys, call.values)
            if not expansion.explains(call, joined):
                raise refusal(self.state.model, "its keys and values are not linear in the latent that it caches")
        if layer.segment is not None:
            output, _ = self._attend_to(index, expansion.folded(call, joined), stored=True)
            return expansion.output(output), None
        if self.sampled_tokens is not None:  # a long prompt's folded queries would be large, so sample them first
            sample = expansion.folded(call.at(self.sampled_tokens), joined)
            self._record_queries(index, sample.queries(), sample.softmax())
        return call.stock()

    def _attend_to(self, index: int, call: AttentionCall, stored: bool) -> tuple[Tensor, Tensor | None]:
        layer = self.state.layers[index]
        if self.sampled_tokens is not None:
            self._record_queries(index, call.queries(self.sampled_tokens), call.softmax())
        if layer.segment is None:
            return call.stock()
        mask = self.history.attention_mask
        visible = None if layer.window is None else self._visible(layer, layer.window)
        buffer = attention.UncompressedBuffer(
            call.keys, call.values, None if mask is None else mask[:, layer.num_compressed :], visible, stored
        )
        sees = None
        if self.checks_masks and layer.indexer is None:
            if id(call.mask) not in self.two_way:
                self.two_way[id(call.mask)] = (call.mask, unpacked.among_new_tokens(call))
            _, sees = self.two_way[id(call.mask)]
        compressed = layer.segment
        try:
            if self.offloaded is not None:  # for this call, the layer shows the copy, or what was taken back from it
                layer.segment = self.offloaded.segment(index) or compressed
            if sees is not None or layer.needs_positions:
                return unpacked.attend(call, layer, buffer, mask, sees), None
            return attention.attend(call.query, layer, buffer, call.scaling, call.softmax()), None
        finally:
            if self.offloaded is not None:
                layer.segment = compressed

    def _check(self, layer: CompressedLayer, call: AttentionCall, keys: Tensor, values: Tensor) -> None:
        reason = unsupported_reason(call, layer)
        if not reason and layer.indexer is None and self._mask_hides_more(call.mask, layer.window):
            reason = "its mask hides or weights earlier tokens by a rule of its own"
        if not is_unaltered(call.keys, keys) or not is_unaltered(call.values, values):
            reason = "it transforms keys or values between the cache and the attention"
        if reason:
            raise refusal(self.state.model, reason)

    def _mask_hides_more(self, mask: Any, window: Window | None) -> bool:
        """Check each mask only once, because layers share their masks, and each check waits for the device."""
        if not isinstance(mask, Tensor) or mask.ndim != 4 or (id(mask), window) in self.checked_masks:
            return False
        self.checked_masks[id(mask), window] = mask
        return hides_more(mask, window, self.history.attention_mask)

    def _trim(self, layer: CompressedLayer) -> None:
        """Shrink the layer's uncompressed buffer, once the pass has no more use for it."""
        if layer.window is not None and not layer.record_past:
            forget_expired(layer, self.history.attention_mask, self.state.config.recent)
        if self.narrow:
            layer.narrow_buffer()

    def _record_queries(self, index: int, queries: Tensor, softmax: Softmax) -> None:
        queries = queries.detach().bfloat16() if self.narrow else queries.detach()
        if index in self.queries:
            queries = join_sharing_layers([self.queries[index], queries], softmax)
        self.queries[index] = queries
        self.softmax[index] = softmax

    def _visible(self, layer: CompressedLayer, window: Window) -> attention.Visible:
        key = (window, layer.num_compressed, layer.keys.device)
        if key not in self.visible:
            self.visible[key] = _visible_entries(layer, window, self.count, self.history.attention_mask)
        return self.visible[key]


def _visible_entries(layer: CompressedLayer, window: Window, count: int, mask: Tensor | None) -> attention.Visible:
    """Work out how far back the layer's last `count` tokens see. Padding takes no room in a window."""
    device = layer.keys.device
    if mask is None:
        positions = torch.arange(layer.seen - count, layer.seen, device=device, dtype=torch.int32)
        oldest = window.oldest(positions).expand(layer.batch_size, -1).contiguous()
        return attention.Visible(oldest, (oldest - layer.num_compressed).clamp(min=0))
    in_buffer = (mask.to(device).cumsum(1) - 1)[:, layer.num_compressed :].contiguous()
    oldest = window.oldest(in_buffer[:, -count:].clamp(min=0))
    return attention.Visible(oldest.int(), torch.searchsorted(in_buffer, oldest, out_int32=True))
