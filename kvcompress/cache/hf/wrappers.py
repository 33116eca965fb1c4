"""Wrapping a method of a model. Unlike a module hook, a wrapper also sees Ctrl-C.

A wrapper sits on the model's class. On the model itself it would have to refer to the model, which `del` could then
not free, and whose replicas would run the original.
"""

import threading
from collections.abc import Callable, Collection
from functools import partial, update_wrapper, wraps
from inspect import Parameter, signature
from typing import Any

from torch import nn

Hook = Callable[..., Any]  # called as `hook(module, original, *args, **kwargs)`
_LOCK = threading.Lock()


def wrap(module: nn.Module, name: str, hook: Hook) -> None:
    """Send every call of `module.name(...)` to `hook`. Doing so twice changes nothing."""
    with _LOCK:
        method = getattr(type(module), name, None)
        if method is not None and not _goes_to(method, hook):
            setattr(type(module), name, _wrapped_method(method, hook))
        own = vars(module).get(name)  # another library's wrapper, such as accelerate's, which hides the class's
        if own is not None and not _goes_to(own, hook):
            wrapper = partial(hook, module, own)  # unlike a closure, this can be pickled
            setattr(module, name, update_wrapper(wrapper, own, assigned=("__name__", "__doc__"), updated=()))


def unwrap_instances(model: nn.Module, hooks: Collection[Hook]) -> None:
    """Take these hooks off other libraries' wrappers. Those on classes stay."""
    with _LOCK:
        for module in model.modules():
            for name, wrapper in list(vars(module).items()):
                if isinstance(wrapper, partial) and wrapper.func in hooks:
                    setattr(module, name, wrapper.args[-1])


def by_name(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """All the arguments of a call, as keywords."""
    if not args:
        return kwargs
    parameters = signature(function).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.kind is Parameter.POSITIONAL_OR_KEYWORD]
    return dict(zip(names[: len(args)], args, strict=True), **kwargs)


def _wrapped_method(method: Callable[..., Any], hook: Hook) -> Callable[..., Any]:
    @wraps(method)
    def wrapper(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        return hook(module, partial(method, module), *args, **kwargs)

    vars(wrapper)["kvcompress_hook"] = hook
    return wrapper


def _goes_to(function: Any, hook: Hook) -> bool:
    """Whether the hook is in place, perhaps under another library's wrapper."""
    while function is not None:
        if getattr(function, "func", None) is hook or getattr(function, "kvcompress_hook", None) is hook:
            return True
        function = getattr(function, "__wrapped__", None)
    return False
