"""All that differs between the supported releases of transformers, 5.2 to the newest 5.x."""

from inspect import signature
from typing import Any

from torch import Tensor
from transformers import cache_utils
from transformers.cache_utils import Cache, CacheLayerMixin

# Later releases renamed `past_key_values` to `cache`, and count `crop` back from the end.
_RECENT = hasattr(Cache, "activate_past_recording")
_ATTENTION_ONLY = {"full_attention", "sliding_attention", "chunked_attention"}


class Layer(CacheLayerMixin):
    """The layer interface of every release, in terms of `get_seq_length` and `first_masked`."""

    is_sliding = False
    is_croppable = True
    supports_early_init = False
    record_past = False  # transformers clears this attribute itself when it no longer needs to roll back

    def first_masked(self) -> int:
        """The first token that transformers' attention mask should cover."""
        raise NotImplementedError

    def get_mask_sizes(self, queries: int | Tensor) -> tuple[int, int]:
        count = queries.shape[0] if isinstance(queries, Tensor) else queries  # 5.2 passes their positions
        return self.get_seq_length() + count - self.first_masked(), self.first_masked()

    def get_max_length(self) -> int:
        return -1

    get_max_cache_shape = get_max_length

    def activate_past_recording(self, **kwargs: Any) -> None:
        self.record_past = True


def cache_keyword(model_forward: Any) -> str:
    """The name under which a model takes its cache without a deprecation warning."""
    return "cache" if "cache" in signature(model_forward).parameters else "past_key_values"


def tokens_to_crop(argument: int, seen: int) -> int:
    if argument < 0 or (argument == 0 and _RECENT):
        return -argument
    if _RECENT:
        raise ValueError(f"crop takes minus the number of tokens to remove, such as crop(-{argument}).")
    return max(0, seen - argument)


def can_crop(layers: list[Any]) -> bool:
    """A recurrent layer cannot go back, nor can a stock sliding layer once it has dropped a token."""
    for layer in layers:
        if is_recurrent(layer):
            return False
        is_stock_sliding = getattr(layer, "is_sliding", False) and not isinstance(layer, Layer)
        if is_stock_sliding and layer.get_seq_length() >= layer.sliding_window:
            return False
    return True


def crop_stock_layer(layer: Any, count: int) -> None:
    if count or getattr(layer, "record_past", False):
        layer.crop(-count)


def stop_recording(layer: Any) -> None:
    """Tell a layer that no rollback is expected any longer."""
    if getattr(layer, "record_past", False):
        if not isinstance(layer, Layer):
            layer.crop(0)  # drops what a stock layer kept for the rollback
        layer.record_past = False


def compact_window(layer: Any) -> None:
    """A stock sliding layer's window is a view of the whole prompt, and would keep all of it alive."""
    if getattr(layer, "is_sliding", False) and not isinstance(layer, Layer) and layer.is_initialized:
        layer.keys = layer.keys.clone()
        layer.values = layer.values.clone()


def announces_drafts() -> bool:
    """Whether assisted decoding tells the cache that it will roll back."""
    return _RECENT


def is_recurrent(layer: Any) -> bool:
    return isinstance(layer, getattr(cache_utils, "LinearAttentionCacheLayerMixin", ()))


def has_own_cache_class(config: Any) -> bool:
    """In 5.2, a hybrid model brings a cache class that ours cannot stand in for."""
    return not _RECENT and not set(getattr(config, "layer_types", None) or ()) <= _ATTENTION_ONLY


def chunks_at_true_positions() -> bool:
    """In 5.2, `prefill_chunk_size` gives every chunk the positions of the last."""
    return _RECENT
