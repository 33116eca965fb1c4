"""Wrappers on a model's entry points that hand calls with a `CompressedCache` to that cache.

A cache alone never learns the token ids, the padding, or where a pass ends. Unlike module hooks, a wrapper also sees
Ctrl-C. It holds no state, and passes a call with any other cache straight through.

A wrapper sits on the model's class. On the model itself it would have to refer to the model, which `del` could then
not free, and whose replicas would run the original.
"""

import threading
from collections.abc import Callable
from functools import partial, update_wrapper, wraps
from inspect import Parameter, signature
from typing import Any, Generic, Self, TypeVar
from weakref import WeakKeyDictionary, WeakSet

from torch import nn

State = TypeVar("State")
Handler = Callable[[Any, nn.Module, Callable[..., Any], dict[str, Any]], Any]
_LOCK = threading.Lock()
_CACHES: WeakSet[Any] = WeakSet()

# By model: what answers a `generate()` that brings no such cache, as `default(model, original, arguments)`.
# It is not kept on the model, so that a copy of the model does not inherit it.
DEFAULT_GENERATE: WeakKeyDictionary[nn.Module, Callable[..., Any]] = WeakKeyDictionary()


class Routed(Generic[State]):
    """A cache that takes over the calls that it is passed to. Its handlers work on its `state`."""

    state: State

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        cache = super().__new__(cls)
        with _LOCK:
            _CACHES.add(cache)
        return cache


def wrap(module: nn.Module, name: str, handler: Handler) -> None:
    """Send `module.name(...)`, when it has such a cache, to `handler(cache, module, original, arguments)`."""
    with _LOCK:
        method = getattr(type(module), name, None)
        if method is not None and not _is_wrapped(method):
            setattr(type(module), name, _wrapped_method(method, name, handler))
        own = vars(module).get(name)  # another library's wrapper, such as accelerate's, which hides the class's
        if own is not None and not _is_wrapped(own):
            wrapper = partial(_route, name, handler, module, own)  # unlike a closure, this can be pickled
            setattr(module, name, update_wrapper(wrapper, own, assigned=("__name__", "__doc__"), updated=()))


def remove_unless_needed(model: nn.Module) -> None:
    """Take our wrappers off other libraries', unless a cache of this model is alive or it has a default."""
    with _LOCK:
        states = [cache.state for cache in _CACHES if hasattr(cache, "state")]
        if model in DEFAULT_GENERATE or any(state.model is model for state in states):
            return
        for module in model.modules():
            for name, wrapper in list(vars(module).items()):
                if isinstance(wrapper, partial) and wrapper.func is _route:
                    setattr(module, name, wrapper.args[-1])


def _wrapped_method(method: Callable[..., Any], name: str, handler: Handler) -> Callable[..., Any]:
    @wraps(method)
    def wrapper(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        return _route(name, handler, module, partial(method, module), *args, **kwargs)

    vars(wrapper)["routes_compressed_caches"] = True
    return wrapper


def _is_wrapped(function: Any) -> bool:
    """Whether our wrapper is in place, perhaps under another library's."""
    while function is not None:
        if getattr(function, "func", None) is _route or hasattr(function, "routes_compressed_caches"):
            return True
        function = getattr(function, "__wrapped__", None)
    return False


def _route(
    name: str, handler: Handler, module: nn.Module, original: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    for value in (*args, *kwargs.values()):
        if isinstance(value, Routed):
            return handler(value, module, original, dict(_by_name(original, args), **kwargs))
    default = DEFAULT_GENERATE.get(module) if name == "generate" else None  # read once: a thread may disable it
    if default is not None:
        return default(module, original, dict(_by_name(original, args), **kwargs))
    return original(*args, **kwargs)


def _by_name(function: Callable[..., Any], args: tuple[Any, ...]) -> dict[str, Any]:
    if not args:
        return {}
    parameters = signature(function).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.kind is Parameter.POSITIONAL_OR_KEYWORD]
    return dict(zip(names[: len(args)], args, strict=True))
