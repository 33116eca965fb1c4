"""One call that gives every `generate()` of a model a compressed cache."""

import logging
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs, plain_prompt, prefilling_in_chunks
from kvcompress.cache.guidance import compress_negative_prompts, without_negative_prompt
from kvcompress.cache.hf.host.profiles import check_profile
from kvcompress.cache.hf.host.rope import depends_on_length
from kvcompress.cache.hf.models import check_supported, restarts_its_recurrence, unwrap
from kvcompress.cache.hf.ranks import process_rank
from kvcompress.cache.hf.settings import setting
from kvcompress.cache.hf.wrappers import by_name, unwrap_instances, wrap
from kvcompress.cache.hooks import cache_among, install_hooks, remove_unused_hooks
from kvcompress.cache.store.prefix_store import PrefixStore
from kvcompress.compression.config import CompressionConfig, method_of
from kvcompress.coresets import METHODS

DEFAULT_MEMORY = "1/8"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Enabled:
    config: CompressionConfig
    store: PrefixStore | None


# Not an attribute of the model, which a copy or a pickle of it would inherit.
_ENABLED: weakref.WeakKeyDictionary[PreTrainedModel, Enabled] = weakref.WeakKeyDictionary()
_WARNED: set[str] = set()


def enable(
    model: PreTrainedModel, config: CompressionConfig | None = None, store: PrefixStore | None = None
) -> AbstractContextManager[None]:
    """Give a compressed cache to each `generate()` of this model that brings no cache, until `disable(model)`.

    That includes pipelines, batches, negative prompts and calls from any thread. What cannot be compressed, such as
    `generate_batch`, warns once. Enabling again replaces `config` and `store`.

    Args:
        model: A transformers model. No other is affected, not even a copy.
        config: How far and how to compress. The default is `CompressionConfig(memory="1/8")`.
        store: Keeps compressed prompts, so that a later prompt that starts the same way is not read again.

    Returns:
        A context manager, which may be ignored. On leaving it, the model goes back to how it was before this call.

    Example:
        kvcompress.enable(model, CompressionConfig(memory="1/16"), store=PrefixStore("caches/"))
        output = model.generate(**inputs, max_new_tokens=64)
    """
    if config is None:
        config = CompressionConfig(memory=DEFAULT_MEMORY)
    if not isinstance(store, PrefixStore | None):
        raise TypeError(f'Expected a PrefixStore, such as PrefixStore("caches/"), not {store!r}.')
    if getattr(getattr(model, "active_peft_config", None), "is_prompt_learning", False):
        raise ValueError("enable does not support adapters that add virtual tokens. Pass a cache to generate().")
    model = unwrap(model)
    check_supported(model, config)
    check_profile(model, config, afresh=True)
    if store is not None and type(method_of(config)) not in METHODS.values():
        raise ValueError("A store cannot tell methods of your own apart. Drop the store, or use a built-in method.")
    if store is not None and process_rank(model)[1] > 1:  # a hit in one rank and a miss in another would hang both
        raise ValueError("A store does not work under tensor parallelism. Drop the store.")

    install_hooks(model)
    wrap(model, "generate", _generate_with_a_new_cache)
    wrap(model, "_get_logits_processor", _processors_with_new_caches)
    wrap(model, "init_continuous_batching", _batch_with_a_warning)
    undo = Undo(weakref.ref(model), _ENABLED.get(model))
    _ENABLED[model] = Enabled(config, store)
    return undo


def disable(model: PreTrainedModel) -> None:
    """Undo `enable`. Calls that are running finish with their compressed caches.

    Args:
        model: A transformers model. If it is not enabled, nothing happens.

    Example:
        kvcompress.disable(model)
    """
    model = unwrap(model)
    _ENABLED.pop(model, None)
    unwrap_instances(model, [_generate_with_a_new_cache, _processors_with_new_caches, _batch_with_a_warning])
    remove_unused_hooks(model)


@dataclass(frozen=True, repr=False)
class Undo(AbstractContextManager[None]):
    model: Callable[[], PreTrainedModel | None]  # a weak reference, since a notebook keeps each cell's last value
    previous: Enabled | None

    def __enter__(self) -> None:
        return None

    def __exit__(self, *exception: object) -> None:
        model = self.model()
        if model is None:
            return
        if self.previous is None:
            disable(model)
        else:
            _ENABLED[model] = self.previous


def _generate_with_a_new_cache(
    model: PreTrainedModel, generate: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    """Stands in for `model.generate`. From `generate` on, the call is like one to which a user passed the cache."""
    enabled = _ENABLED.get(model)  # read once: a thread may disable it
    if enabled is None or cache_among(args, kwargs) is not None:
        return generate(*args, **kwargs)
    arguments = by_name(generate, args, kwargs)
    if setting(model, arguments, "is_assistant"):
        _warn_once(model, "it drafts tokens for assisted decoding", "Generate without drafts to save that memory")
        return generate(**arguments)
    if _chooses_its_cache(model, arguments):
        return generate(**arguments)
    for name in ("cache", "past_key_values"):
        arguments.pop(name, None)

    about_the_prompt = without_negative_prompt(arguments)
    cache = _new_cache(model, enabled, about_the_prompt)
    try:
        with prefilling_in_chunks(model, cache, (), about_the_prompt):
            read_ahead = cache.get_seq_length()
            output = generate(**arguments | cache_kwargs(model, cache))
        if cache.get_seq_length() == read_ahead:
            _warn_once(model, "its generate() ignores the cache that it is given", "Use the standard generate()")
        return output
    finally:
        _report(cache, enabled.store)


def _processors_with_new_caches(model: PreTrainedModel, build: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Stands in for the method that builds the logits processors of a `generate()`."""
    processors = build(*args, **kwargs)
    cache = cache_among((), kwargs.get("model_kwargs") or {})
    if cache is not None and model in _ENABLED:
        compress_negative_prompts(model, processors, cache.state.config)
    return processors


def _batch_with_a_warning(model: PreTrainedModel, start: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Stands in for the method that starts continuous batching, whose paged cache cannot be replaced."""
    if model in _ENABLED:
        _warn_once(model, "it batches continuously, as in generate_batch()", "Pass a padded batch to generate()")
    return start(*args, **kwargs)


def _warn_once(model: PreTrainedModel, occasion: str, remedy: str) -> None:
    message = f"kvcompress cannot compress the cache of {type(model).__name__} when {occasion}. {remedy}."
    if message not in _WARNED:
        _WARNED.add(message)
        logger.warning(message)


def _new_cache(model: PreTrainedModel, enabled: Enabled, arguments: dict[str, Any]) -> CompressedCache:
    """An empty one; or with a store, one that holds most of the prompt."""
    ids = None if enabled.store is None else _storable_prompt(model, arguments)
    if enabled.store is None or ids is None:
        return CompressedCache(model, enabled.config)
    cache, reused = enabled.store.resume(model, enabled.config, ids)
    cache.state.reused_tokens = reused
    return cache


def _report(cache: CompressedCache, store: PrefixStore | None) -> None:
    if not logger.isEnabledFor(logging.INFO):
        return
    reused = cache.state.reused_tokens
    size = cache.nbytes
    report = f"Reused {reused} tokens. The cache holds {cache.get_seq_length()} tokens in {size} bytes."
    if store is not None:
        report += f" The store holds {store.nbytes} bytes in memory."
    logger.info(report, extra={"reused_tokens": reused, "cache_bytes": size})


def _chooses_its_cache(model: PreTrainedModel, arguments: dict[str, Any]) -> bool:
    """Whether the call brings a cache, names a kind of cache, or wants none."""
    names = ("cache", "past_key_values", "cache_implementation")
    if any(_asked_for(model, arguments, name) is not None for name in names):
        return True
    return _asked_for(model, arguments, "use_cache") is False


def _asked_for(model: PreTrainedModel, arguments: dict[str, Any], name: str) -> Any:
    """A setting of the call itself. The checkpoint's defaults do not count, even in a copy of its generation config."""
    if arguments.get(name) is not None:
        return arguments[name]
    value = getattr(arguments.get("generation_config"), name, None)
    return None if value == getattr(model.generation_config, name, None) else value


def _storable_prompt(model: PreTrainedModel, arguments: dict[str, Any]) -> Tensor | None:
    """The prompt `[T]`, if it is one unpadded text whose ids alone decide what a cache of its beginning holds."""
    ids = plain_prompt(model, (), arguments)
    if ids is None or len(ids) != 1 or model.training or depends_on_length(model, ids.shape[1]):
        return None
    if restarts_its_recurrence(model):  # it cannot go on from a prefix
        return None
    mask = arguments.get("attention_mask")
    if mask is not None and not mask.all():
        return None
    return None if _has_adapters_of_the_call(model) else ids[0]


def _has_adapters_of_the_call(model: PreTrainedModel) -> bool:
    """PEFT applies a call's `adapter_names` through hooks, which the model's fingerprint does not show."""
    adapted = [module for module in model.modules() if hasattr(type(module), "adapter_layer_names")]
    return any(module._forward_pre_hooks for module in adapted)
