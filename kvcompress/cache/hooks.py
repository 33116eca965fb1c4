"""The hooks through which a `CompressedCache` sees a model's calls.

A KV cache alone never sees the token ids, the padding or the queries, nor where a prompt ends. So these are patched:

    patch                                                needed by
    generate                                             a live cache, or an enabled model
    prepare_inputs_for_generation, the body's forward    a live cache, or an enabled model
    rope_deltas, under M-RoPE                            the same
    the look-up in AttentionInterface                    the same, and any `intercept_attention` block
    _get_logits_processor, init_continuous_batching      an enabled model (see `enable.py`)
    the function inside the decorators of generate       a live cache of a model that is not enabled

The hooks hold no state, and pass a call with any other cache straight through, so the model can still be copied,
pickled and compiled. `hf/patches.py` says when a patch is removed.
"""

from collections.abc import Callable
from functools import partial
from inspect import Parameter, signature
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn
from transformers import GenerationMixin, PreTrainedModel

from kvcompress.cache.forward.forward_pass import run_forward
from kvcompress.cache.generation import workarounds
from kvcompress.cache.generation.run import run_generate
from kvcompress.cache.hf.attention.hook import install_attention_hook
from kvcompress.cache.hf.models import bodies
from kvcompress.cache.hf.patches import Decorated, Hook, Lease, wrap
from kvcompress.cache.hf.positions import install_own_deltas, mrope_module
from kvcompress.cache.state import HookedCache

# For each enabled model, what answers a `generate()` that brings no compressed cache. It is not an attribute of the
# model, because a copy or a pickle would inherit that.
ENABLED: WeakKeyDictionary[PreTrainedModel, Any] = WeakKeyDictionary()
_STOCK_GENERATE = Decorated(GenerationMixin.generate)


def install_hooks(model: PreTrainedModel, is_enabled: bool) -> list[Lease]:
    """Install all that a cache needs. The hooks stay for at least as long as the caller holds the leases."""
    leases = [install_attention_hook()]
    if not is_enabled:  # an enabled model's `generate` is wrapped before anybody makes a cache for it
        leases.append(_STOCK_GENERATE.wrap(_on_stock_generate))
    leases += wrap(model, {"generate": _on_generate, "prepare_inputs_for_generation": _on_prepare_inputs})
    for body in bodies(model):
        leases += wrap(body, {"forward": _on_forward})
    if (module := mrope_module(model)) is not None:
        leases.append(install_own_deltas(module))
    return leases


def cache_among(args: tuple[Any, ...], kwargs: dict[str, Any]) -> HookedCache | None:
    for value in (*args, *kwargs.values()):
        if isinstance(value, HookedCache):
            return value
    return None


def _on_generate(model: nn.Module, original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    cache = cache_among(args, kwargs)
    if cache is not None:
        return run_generate(cache, model, original, _by_name(original, args, kwargs))
    enabled = ENABLED.get(model)  # read once, because another thread may disable the model
    if enabled is not None:
        return enabled.generate(model, original, _by_name(original, args, kwargs))
    return original(*args, **kwargs)


def _run_if_missed(cache: HookedCache, model: nn.Module, original: Callable[..., Any], arguments: Any) -> Any:
    """In `model.generate(ids, cache=CompressedCache(model))`, Python looks up `generate` before it makes the cache.

    If that cache is the first to need the hooks, the call misses `_on_generate`. It arrives here, inside the decorators
    of transformers' own `generate`, before it has done anything, so the result is the same.
    """
    return original(**arguments) if cache.state.is_generating else run_generate(cache, model, original, arguments)


def _if_our_cache(run: Hook, module: nn.Module, original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    cache = cache_among(args, kwargs)
    if cache is None:
        return original(*args, **kwargs)
    return run(cache, module, original, _by_name(original, args, kwargs))


_on_stock_generate = partial(_if_our_cache, _run_if_missed)
_on_forward = partial(_if_our_cache, run_forward)
_on_prepare_inputs = partial(_if_our_cache, workarounds.prepare_inputs)


def _by_name(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return all the arguments of a call as keywords."""
    if not args:
        return kwargs
    parameters = signature(function).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.kind is Parameter.POSITIONAL_OR_KEYWORD]
    names = names or ["input_ids"]  # a subclass or another library may take `*args`, and pass them on
    if len(args) > len(names):
        raise TypeError(f"With a compressed cache, pass the arguments after {names[-1]} by keyword.")
    return dict(zip(names, args, strict=False), **kwargs)
