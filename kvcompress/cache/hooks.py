"""Every hook that a `CompressedCache` needs. `install_hooks` lists them.

A cache alone never learns the token ids, the padding, or where a pass ends. The hooks hold no state, and pass a call
with any other cache straight through.
"""

import threading
from collections.abc import Callable
from typing import Any, Self
from weakref import WeakSet

from torch import nn
from transformers import PreTrainedModel

from kvcompress.cache.forward.forward_pass import run_forward
from kvcompress.cache.generation.run import run_generate
from kvcompress.cache.generation.workarounds import prepare_inputs
from kvcompress.cache.hf.attention.hook import install_attention_hook
from kvcompress.cache.hf.models import bodies
from kvcompress.cache.hf.wrappers import by_name, unwrap_instances, wrap
from kvcompress.cache.state import CacheState

_LOCK = threading.Lock()
_CACHES: WeakSet["HookedCache"] = WeakSet()


class HookedCache:
    """What the hooks look for among the arguments of a call."""

    state: CacheState

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        cache = super().__new__(cls)
        with _LOCK:
            _CACHES.add(cache)
        return cache


def install_hooks(model: PreTrainedModel) -> None:
    wrap(model, "generate", _on_generate)
    wrap(model, "prepare_inputs_for_generation", _on_prepare_inputs)
    for body in bodies(model):
        wrap(body, "forward", _on_forward)
    install_attention_hook()


def remove_unused_hooks(model: PreTrainedModel) -> None:
    """Take them off other libraries' wrappers, unless a cache of this model is alive."""
    with _LOCK:
        if not any(cache.state.model is model for cache in _CACHES if hasattr(cache, "state")):
            unwrap_instances(model, (_on_generate, _on_prepare_inputs, _on_forward))


def cache_among(args: tuple[Any, ...], kwargs: dict[str, Any]) -> HookedCache | None:
    for value in (*args, *kwargs.values()):
        if isinstance(value, HookedCache):
            return value
    return None


def _on_generate(model: nn.Module, original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    cache = cache_among(args, kwargs)
    if cache is None:
        return original(*args, **kwargs)
    return run_generate(cache, model, original, by_name(original, args, kwargs))


def _on_prepare_inputs(model: nn.Module, original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    cache = cache_among(args, kwargs)
    if cache is None:
        return original(*args, **kwargs)
    return prepare_inputs(cache, cache.state, model, original, by_name(original, args, kwargs))


def _on_forward(body: nn.Module, original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    cache = cache_among(args, kwargs)
    if cache is None:
        return original(*args, **kwargs)
    return run_forward(cache.state, body, original, by_name(original, args, kwargs))
