"""All that differs between the supported releases of transformers, 5.2 to the newest 5.x."""

import sys
from inspect import signature
from typing import Any

from torch import Tensor, nn
from transformers import GenerationMixin, cache_utils
from transformers.cache_utils import Cache, CacheLayerMixin

# Releases after 5.2 count `crop` back from the end. Those after 5.17 also call `past_key_values` `cache`.
_RECENT = hasattr(Cache, "activate_past_recording")
_SAYS_CACHE = "cache" in signature(GenerationMixin.prepare_inputs_for_generation).parameters
CHUNKS_ANY_PROMPT = _SAYS_CACHE  # in 5.17, `prefill_chunk_size` repeats the cached tokens, and cuts M-RoPE's wrong axis
ANNOUNCES_DRAFTS = _RECENT  # whether assisted decoding tells the cache that it will roll back
CHUNKS_AT_TRUE_POSITIONS = _RECENT  # in 5.2, `prefill_chunk_size` gives every chunk the positions of the last
HAS_DUMMY_LAYERS = hasattr(cache_utils, "DummyLayer")  # for layers that share another's KV entries
_ATTENTION_ONLY = {"full_attention", "sliding_attention", "chunked_attention"}
RecurrentLayer: Any = getattr(cache_utils, "LinearAttentionLayer", type("NoRecurrentLayer", (), {}))
StockIndexedLayer: Any = getattr(cache_utils, "DynamicCompressedLayer", type("NoIndexedLayer", (), {}))


class Layer(CacheLayerMixin):
    """The layer interface of every release, in terms of `get_seq_length` and `first_masked`."""

    is_sliding = False
    is_croppable = True
    supports_early_init = False
    record_past = False  # transformers clears this attribute itself when it no longer needs to roll back

    def first_masked(self) -> int:
        """Return the first token that transformers' attention mask should cover."""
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
    """Return the name under which a model takes its cache without a deprecation warning."""
    parameters = signature(model_forward).parameters
    passes_keywords_on = _SAYS_CACHE and "past_key_values" not in parameters
    return "cache" if "cache" in parameters or passes_keywords_on else "past_key_values"


def tokens_to_crop(argument: int, seen: int) -> int:
    """Turn the argument of `crop` into a count. In 5.2, one that is not negative is the length to keep."""
    if argument < 0 or (argument == 0 and _RECENT):
        return -argument
    if _RECENT:
        raise ValueError(f"crop takes minus the number of tokens to remove, such as crop(-{argument}).")
    return max(0, seen - argument)


def crop_stock_layer(layer: Any, count: int) -> None:
    """Crop what transformers keeps in a layer: all of its own, or the recurrent part of one of ours."""
    if not count and not getattr(layer, "record_past", False):
        return
    if not isinstance(layer, Layer):
        layer.crop(-count)
    elif is_recurrent(layer):
        RecurrentLayer.crop(layer, -count)


def stop_recording(layer: Any) -> None:
    """Tell a layer that no rollback is expected any longer."""
    if getattr(layer, "record_past", False):
        if is_recurrent(layer):
            RecurrentLayer.crop(layer, 0)  # drops what it kept for the rollback
        elif not isinstance(layer, Layer):
            layer.crop(0)
        layer.record_past = False


def is_recurrent(layer: Any) -> bool:
    return isinstance(layer, getattr(cache_utils, "LinearAttentionCacheLayerMixin", ()))


def is_hybrid(layer: Any) -> bool:
    """Whether a stock layer holds a recurrent state beside its keys and values."""
    names = ("LinearAttentionAndFullAttentionLayer", "LinearAttentionAndSlidingWindowAttentionLayer")
    return any(type(layer) is getattr(cache_utils, name, None) for name in names)


def layer_configs(config: Any) -> list[Any]:
    """Return a config for each layer if this release lets their settings differ, and else the one config."""
    return list(getattr(config, "per_layer_config", None) or [config])


def has_own_cache_class(config: Any) -> bool:
    """In 5.2, a hybrid model brings a cache class that ours cannot stand in for."""
    return not _RECENT and not set(getattr(config, "layer_types", None) or ()) <= _ATTENTION_ONLY


def rejects_standard_caches(model: Any) -> bool:
    """MiniMax-Text is such a model. We do not ask 5.2, which says so of some models that take them."""
    return _RECENT and model.can_generate() and not model._supports_default_dynamic_cache()


def with_whole_token_types(body: nn.Module, seen: int, count: int, arguments: dict[str, Any]) -> dict[str, Any]:
    """Gemma's masks look an image's tokens up by their place in the whole text, but may get the new tokens' types."""
    for name in ("token_type_ids", "mm_token_type_ids"):
        types: Any = arguments.get(name)
        is_short = types is not None and types.shape[1] == count
        if is_short and hasattr(sys.modules[type(body).__module__], "get_block_sequence_ids_for_mask"):
            arguments = arguments | {name: nn.functional.pad(types, (seen, 0))}
    return arguments


def restarts_its_positions(config: Any) -> bool:
    """Given no position ids, Bamba numbers every pass from 0, whatever its cache holds."""
    return config.model_type == "bamba"
