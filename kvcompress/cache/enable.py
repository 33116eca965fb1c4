"""Giving `generate()` a compressed KV cache: `enable` does so for every call of a model, and `generate` for one."""

import logging
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor
from transformers import PreTrainedModel, UnbatchedClassifierFreeGuidanceLogitsProcessor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs, generate_with, plain_prompt, prefilling_in_chunks
from kvcompress.cache.generation.prompts import setting
from kvcompress.cache.generation.run import run_generate
from kvcompress.cache.hf.host.profiles import check_profile
from kvcompress.cache.hf.host.rope import depends_on_length
from kvcompress.cache.hf.models import (
    adapted_modules,
    learns_a_prompt,
    restarts_its_recurrence,
    unwrap,
    warn_once,
)
from kvcompress.cache.hf.patches import Lease, remove_unused, wrap
from kvcompress.cache.hf.ranks import process_rank
from kvcompress.cache.hooks import ENABLED, cache_among, install_hooks
from kvcompress.cache.prefix_store import PrefixStore, finish_writing, reusing
from kvcompress.cache.sizes import bytes_without_recurrence, full_cache_bytes_in_16_bits
from kvcompress.cache.state import CacheState
from kvcompress.compression.config import CompressionConfig, for_serving, method_of
from kvcompress.coresets import METHODS

_CONFIG_OF_THE_CALL = "kvcompress_config"  # the keyword by which `generate` gives an enabled model its config

logger = logging.getLogger(__name__)


def enable(
    model: PreTrainedModel, config: CompressionConfig | None = None, store: PrefixStore | None = None
) -> AbstractContextManager[None]:
    """Give each `generate()` of this model a new compressed KV cache, until `disable(model)`.

    That includes pipelines, batches and calls from any thread. A text stays exact until it has `min_tokens`, which is
    4096 here unless the config has its own. Under `memory`, a long prompt is prefilled in chunks, so that its full
    cache never exists, and a long answer is compressed as it grows. The negative prompt of classifier-free guidance
    gets a compressed cache of its own. At `logging.INFO`, each call logs the tokens that it reused, its cache's bytes
    and their share of the full cache in 16 bits, and how many tokens are still exact.

    `generate()` gains two arguments. With `cache_salt="a secret"`, a call shares stored prefixes only with calls that
    have the same salt. With `cache_prompt=False`, it reuses nothing and stores nothing.

    Plain calls of the model are left alone, and so is a `generate()` that passes a cache, `cache_implementation` or
    `use_cache=False`. A checkpoint's own values for those two settings are overruled. `generate_batch`, the draft model
    of assisted decoding, and a `generate()` that ignores its cache keep a full cache, and warn once.

    Args:
        model: A transformers model. No other model is affected, not even a copy of this one.
        config: How far and how to compress. The default is `CompressionConfig(memory="1/8")`.
        store: A prefix cache. It keeps prompts and answers, so that a prefix that comes again is not prefilled again.

    Returns:
        A context manager, which you may ignore. On leaving it, the model goes back to how it was before this call.
        Enabling a model again replaces its `config` and `store`.

    Example:
        kvcompress.enable(model, CompressionConfig(memory="1/16"), store=PrefixStore("caches/"))
        output = model.generate(**inputs, max_new_tokens=64)
    """
    config = CompressionConfig() if config is None else config
    if not isinstance(store, PrefixStore | None):
        raise TypeError(f'Expected a PrefixStore, such as PrefixStore("caches/"), not {store!r}.')
    if learns_a_prompt(model):
        raise ValueError("enable does not support adapters that add virtual tokens. Pass a cache to generate().")
    model = unwrap(model)
    CacheState(model, config)  # what each call would refuse is refused now
    check_profile(model, config, afresh=True)
    if store is not None and not _is_built_in(config):
        raise ValueError("A PrefixStore cannot tell methods of your own apart. Drop store=, or use a built-in method.")
    if store is not None and process_rank(model)[1] > 1:  # a hit in one rank and a miss in another would hang both
        raise ValueError("A PrefixStore does not work under tensor parallelism. Drop store=.")

    previous = ENABLED.get(model)
    _switch_on(model, for_serving(config), store)
    return _Undo(weakref.ref(model), previous and (previous.config, previous.store))


def disable(model: PreTrainedModel) -> None:
    """Undo `enable`, and remove every patch of transformers that no live cache and no other enabled model needs.

    A call that is running finishes with its compressed cache. A cache that is still alive keeps working, and its
    patches go when it is freed. A patch that another library has since wrapped stays, and only passes calls on.

    Args:
        model: A transformers model. It need not be enabled.

    Example:
        kvcompress.disable(model)
    """
    enabled = ENABLED.pop(unwrap(model), None)
    finish_writing(enabled and enabled.store)
    del enabled  # it holds the leases
    remove_unused()


def generate(model: PreTrainedModel, *args: Any, compression: CompressionConfig | None = None, **kwargs: Any) -> Any:
    """Call `model.generate(...)` with a new compressed KV cache, and return its output.

    Unlike `enable`, it compresses a short text too, unless the config has `min_tokens`. Under `memory`, a long prompt
    of plain text is prefilled in chunks, so that its full cache never exists. If the model is enabled with a store, the
    call uses that, for the prefixes of its own config, and takes `cache_salt` and `cache_prompt`.

    Args:
        model: A transformers model.
        *args: Positional arguments for `model.generate`.
        compression: How far and how to compress. The default is `CompressionConfig(memory="1/8")`.
        **kwargs: Keyword arguments for `model.generate`.

    Example:
        output = kvcompress.generate(model, **inputs, compression=CompressionConfig(memory="1/16"), max_new_tokens=64)
    """
    if kwargs.get("cache") is not None or kwargs.get("past_key_values") is not None:
        raise ValueError("kvcompress.generate makes its own cache. To use yours, call model.generate with it.")
    enabled = ENABLED.get(inner := unwrap(model))
    if enabled is None or enabled.store is None or learns_a_prompt(model) or _chooses_its_cache(inner, kwargs):
        return generate_with(model, CompressedCache(model, compression), *args, **kwargs)
    return model.generate(
        *args, **kwargs, **{_CONFIG_OF_THE_CALL: CompressionConfig() if compression is None else compression}
    )


def _is_built_in(config: CompressionConfig) -> bool:
    return type(method_of(config)) in METHODS.values()


def _switch_on(model: PreTrainedModel, config: CompressionConfig, store: PrefixStore | None) -> None:
    hooks = {"_get_logits_processor": _on_logits_processors, "init_continuous_batching": _on_continuous_batching}
    ENABLED[model] = _Enabled(config, store, install_hooks(model, is_enabled=True) + wrap(model, hooks))


@dataclass(frozen=True, repr=False)
class _Undo(AbstractContextManager[None]):
    """It holds neither the model nor a lease, because a notebook keeps each cell's last value alive."""

    model: Callable[[], PreTrainedModel | None]
    previous: tuple[CompressionConfig, PrefixStore | None] | None

    def __enter__(self) -> None:
        return None

    def __exit__(self, *exception: object) -> None:
        model = self.model()
        if model is None:
            return
        if self.previous is None:
            disable(model)
        else:
            finish_writing(getattr(ENABLED.get(model), "store", None))
            _switch_on(model, *self.previous)


@dataclass(frozen=True)
class _Enabled:
    config: CompressionConfig
    store: PrefixStore | None
    leases: list[Lease]

    def generate(self, model: PreTrainedModel, generate: Callable[..., Any], arguments: dict[str, Any]) -> Any:
        """Make a cache for a call that brings none. From `run_generate` on, it is as if the user had passed it."""
        config = arguments.pop(_CONFIG_OF_THE_CALL, self.config)
        salt = setting(model, arguments, "cache_salt")
        uses_store = setting(model, arguments, "cache_prompt") in (None, True)
        if not isinstance(salt, str | None):
            raise TypeError(f"cache_salt must be a string, not {type(salt).__name__}.")
        for name in ("cache_salt", "cache_prompt"):
            arguments.pop(name, None)
        if setting(model, arguments, "is_assistant"):
            _warn_of_full_cache(model, "it drafts tokens for assisted decoding", "Generate without drafts")
            return generate(**arguments)
        if _chooses_its_cache(model, arguments):
            return generate(**arguments)
        for name in ("cache", "past_key_values"):
            arguments.pop(name, None)

        for_prompt = {name: value for name, value in arguments.items() if not name.startswith("negative_prompt_")}
        cache = CompressedCache(model, config)
        ids = _storable_prompt(model, for_prompt) if self.store and uses_store and _is_built_in(config) else None
        prefilling: AbstractContextManager[None]
        if self.store is None or ids is None:
            prefilling = prefilling_in_chunks(model, cache, for_prompt)
        else:
            prefilling = reusing(self.store, cache, ids, salt)
        try:
            with prefilling:
                prefilled = cache.get_seq_length()
                output = run_generate(cache, model, generate, arguments | cache_kwargs(model, cache))
            if cache.get_seq_length() == prefilled:
                _warn_of_full_cache(model, "its generate() ignores the cache it is given", "Use the stock generate()")
            return output
        finally:
            self._report(cache)

    def _report(self, cache: CompressedCache) -> None:
        if not logger.isEnabledFor(logging.INFO):
            return
        state = cache.state
        reused = state.reused_tokens
        size = state.nbytes
        share = bytes_without_recurrence(cache) / full_cache_bytes_in_16_bits(cache) if state.history.seen else 0
        exact = state.history.seen - state.num_compressed
        report = (
            f"Reused {reused} tokens. The cache holds {state.history.seen} tokens in {size} bytes. "
            f"That is {share:.3f} of the full cache in 16 bits, and {exact} tokens are still exact."
        )
        if self.store is not None:
            report += f" The store holds {self.store.nbytes} bytes in memory."
        if state.config.offload is not None:
            report += f" The cache's offloaded copy takes {cache.offloaded_bytes} bytes more."
        logger.info(
            report, extra={"reused_tokens": reused, "cache_bytes": size, "cache_share": share, "exact_tokens": exact}
        )


def _chooses_its_cache(model: PreTrainedModel, arguments: dict[str, Any]) -> bool:
    """Whether the call brings a cache, names a kind of cache, or wants none."""
    names = ("cache", "past_key_values", "cache_implementation")
    if any(_asked_for(model, arguments, name) is not None for name in names):
        return True
    return _asked_for(model, arguments, "use_cache") is False


def _asked_for(model: PreTrainedModel, arguments: dict[str, Any], name: str) -> Any:
    """Return a setting of the call itself. A checkpoint's default does not count, even in a copy of its config."""
    value = setting(model, arguments, name)
    is_default = arguments.get(name) is None and value == getattr(model.generation_config, name, None)
    return None if is_default else value


def _storable_prompt(model: PreTrainedModel, arguments: dict[str, Any]) -> Tensor | None:
    """Return the prompt `[T]`, if it is one unpadded text whose ids alone decide what the cache of a prefix holds."""
    ids = plain_prompt(model, arguments)
    if ids is None or len(ids) != 1 or model.training or depends_on_length(model, ids.shape[1]):
        return None
    if restarts_its_recurrence(model):  # such a model cannot go on from a prefix
        return None
    mask = arguments.get("attention_mask")
    if mask is not None and not mask.all():
        return None
    # PEFT applies a call's `adapter_names` through module hooks, which the model's fingerprint does not show.
    return None if any(module._forward_pre_hooks for module in adapted_modules(model).values()) else ids[0]


def _on_logits_processors(model: PreTrainedModel, build: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Classifier-free guidance runs the model on a negative prompt, with a full cache. Give it a compressed one."""
    processors = build(*args, **kwargs)
    cache = cache_among((), kwargs.get("model_kwargs") or {})
    if cache is None or model not in ENABLED:
        return processors
    for processor in processors:
        if isinstance(processor, UnbatchedClassifierFreeGuidanceLogitsProcessor) and processor.model is model:
            context = processor.unconditional_context
            if context["first_pass"] and context["use_cache"]:
                processor.model = partial(_run_negative_prompt, model, CompressedCache(model, cache.state.config))
    return processors


def _run_negative_prompt(
    model: PreTrainedModel, cache: CompressedCache, ids: Tensor, /, attention_mask: Tensor, **_: Any
) -> Any:
    """Stand in for the model. `ids` are the negative prompt at first, and then one token at a time."""
    start = cache.get_seq_length()
    may_chunk = start == 0 and attention_mask.all()  # guidance gives positions to padding too, and chunks would not
    arguments = {"input_ids": ids, "attention_mask": attention_mask}
    with prefilling_in_chunks(model, cache, arguments) if may_chunk else nullcontext():
        uncached = ids[:, cache.get_seq_length() - start :]
        return model(uncached, attention_mask=attention_mask, use_cache=True, **cache_kwargs(model, cache))


def _on_continuous_batching(model: PreTrainedModel, start: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Continuous batching builds a paged cache that cannot be replaced, so all we can do is to warn."""
    if model in ENABLED:
        _warn_of_full_cache(model, "it batches continuously, as in generate_batch()", "Pass a batch to generate()")
    return start(*args, **kwargs)


def _warn_of_full_cache(model: PreTrainedModel, occasion: str, remedy: str) -> None:
    warn_once(f"kvcompress cannot compress the KV cache of {type(model).__name__} when {occasion}. {remedy} instead.")
