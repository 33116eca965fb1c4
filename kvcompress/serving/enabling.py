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
from kvcompress.cache.generation import cache_kwargs, plain_prompt, reading_ahead
from kvcompress.cache.guards import generate as generate_checked
from kvcompress.cache.guards import setting
from kvcompress.compression.config import CompressionConfig, method_of
from kvcompress.coresets import METHODS
from kvcompress.hf import wrappers
from kvcompress.hf.models import restarts_its_recurrence, unwrap
from kvcompress.hf.ranks import process_rank
from kvcompress.hf.rotary import depends_on_length
from kvcompress.serving.store.prefixes import PrefixStore

DEFAULT_MEMORY = "1/8"

logger = logging.getLogger(__name__)


def enable(
    model: PreTrainedModel, config: CompressionConfig | None = None, store: PrefixStore | None = None
) -> AbstractContextManager[None]:
    """Give a compressed cache to each `generate()` of this model that brings no cache, until `disable(model)`.

    That includes pipelines, batches and calls from any thread. Enabling again replaces `config` and `store`.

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
    cache = CompressedCache(model, config)  # refuses a bad model or config now, and wraps `generate`
    if store is not None and type(method_of(cache.config)) not in METHODS.values():
        raise ValueError("A store cannot tell methods of your own apart. Drop the store, or use a built-in method.")
    if store is not None and process_rank(model)[1] > 1:  # a hit in one rank and a miss in another would hang both
        raise ValueError("A store does not work under tensor parallelism. Drop the store.")
    undo = Undo(weakref.ref(model), wrappers.DEFAULT_GENERATE.get(model))
    wrappers.DEFAULT_GENERATE[model] = CompressingGenerate(config, store)
    return undo


def disable(model: PreTrainedModel) -> None:
    """Undo `enable`. Calls that are running finish with their compressed caches.

    Args:
        model: A transformers model. If it is not enabled, nothing happens.

    Example:
        kvcompress.disable(model)
    """
    model = unwrap(model)
    wrappers.DEFAULT_GENERATE.pop(model, None)
    wrappers.remove_unless_needed(model)


@dataclass(frozen=True, repr=False)
class Undo(AbstractContextManager[None]):
    model: Callable[[], PreTrainedModel | None]  # a weak reference, since a notebook keeps each cell's last value
    previous: Callable[..., Any] | None

    def __enter__(self) -> None:
        return None

    def __exit__(self, *exception: object) -> None:
        model = self.model()
        if model is None:
            return
        if self.previous is None:
            disable(model)
        else:
            wrappers.DEFAULT_GENERATE[model] = self.previous


@dataclass(frozen=True)
class CompressingGenerate:
    """Stands in for an enabled model's `generate` whenever that is given no compressed cache."""

    config: CompressionConfig
    store: PrefixStore | None

    def __call__(self, model: PreTrainedModel, original: Callable[..., Any], arguments: dict[str, Any]) -> Any:
        if _chooses_its_cache(model, arguments):
            return original(**arguments)
        for name in ("cache", "past_key_values"):
            arguments.pop(name, None)

        ids = None if self.store is None else _storable_prompt(model, arguments)
        if self.store is None or ids is None:
            cache = CompressedCache(model, self.config)
            reused = 0
        else:
            cache, reused = self.store.resume(model, self.config, ids)
        try:
            with reading_ahead(model, cache, (), arguments):
                # Not `model.generate`: whatever wraps that has run already.
                return generate_checked(cache, model, original, arguments | cache_kwargs(model, cache))
        finally:
            if logger.isEnabledFor(logging.INFO):
                logger.info(self._report(cache, reused))

    def _report(self, cache: CompressedCache, reused: int) -> str:
        report = f"Reused {reused} tokens. The cache holds {cache.get_seq_length()} tokens in {cache.nbytes} bytes."
        if self.store is not None:
            report += f" The store holds {self.store.nbytes} bytes in memory."
        return report


def _chooses_its_cache(model: PreTrainedModel, arguments: dict[str, Any]) -> bool:
    """Whether the call brings a cache, names a kind of cache, wants none, or drafts for another model."""
    names = ("cache", "past_key_values", "cache_implementation")
    if any(_asked_for(model, arguments, name) is not None for name in names):
        return True
    return _asked_for(model, arguments, "use_cache") is False or bool(setting(model, arguments, "is_assistant"))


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
