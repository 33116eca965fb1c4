"""Wrappers on a model's entry points that hand calls with a `CompressedCache` to that cache.

A cache alone never learns the token ids, the padding, or where a pass ends. Unlike module hooks, a wrapper also sees
Ctrl-C. It holds no state, and passes a call with any other cache straight through.
"""

import threading
from collections.abc import Callable
from functools import partial, update_wrapper
from inspect import Parameter, signature
from typing import Any

from torch import nn
from transformers import PreTrainedModel

Handler = Callable[[Any, nn.Module, Callable[..., Any], dict[str, Any]], Any]
_LOCK = threading.Lock()


class Routed:
    """Marks a cache that takes over the calls that it is passed to."""


def bodies(model: PreTrainedModel) -> list[nn.Module]:
    """The modules whose `forward` may start a pass, outermost first. They are one module in most models."""
    return list(dict.fromkeys([model.base_model, model.get_decoder()]))


def wrap(module: nn.Module, name: str, handler: Handler) -> None:
    """Send `module.name(...)`, when it has such a cache, to `handler(cache, module, original, arguments)`."""
    with _LOCK:
        original = inner = getattr(module, name, None)
        while inner is not None and getattr(inner, "func", None) is not _route:
            inner = getattr(inner, "__wrapped__", None)
        if original is not None and inner is None:
            wrapper = partial(_route, handler, module, original)
            setattr(module, name, update_wrapper(wrapper, original, ("__name__", "__doc__"), ()))  # stays picklable


def _route(handler: Handler, module: nn.Module, original: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    for value in (*args, *kwargs.values()):
        if isinstance(value, Routed):
            parameters = signature(original).parameters.values() if args else ()
            names = [item.name for item in parameters if item.kind is Parameter.POSITIONAL_OR_KEYWORD]
            return handler(value, module, original, dict(zip(names[: len(args)], args, strict=True), **kwargs))
    return original(*args, **kwargs)
