"""A twin of a module tree, for passes that the user should never notice."""

from collections import OrderedDict
from functools import partial
from types import MethodType
from typing import Any

from torch import nn

# Hooks from these packages are part of the computation: tensor parallelism, weight norm, dispatch between devices.
_STRUCTURAL = ("transformers.", "torch.", "accelerate.")


def without_hooks(module: nn.Module) -> Any:
    """It shares the weights, but has none of the user's forward hooks, and its buffers are rebound apart."""
    module = vars(module)["_modules"].get("_orig_mod", module)  # torch.compile's wrapper would run the original
    twin = object.__new__(type(module))
    state = vars(twin)
    state.update(vars(module))
    state["training"] = False
    state["_compiled_call_impl"] = None
    state["_buffers"] = dict(state["_buffers"])
    children = state["_modules"].items()
    state["_modules"] = {name: None if child is None else without_hooks(child) for name, child in children}
    for name in ("_forward_hooks", "_forward_pre_hooks"):
        hooks = state[name].items()
        state[name] = OrderedDict((key, hook) for key, hook in hooks if _home(hook).startswith(_STRUCTURAL))
    for name in ("forward", "_old_forward"):
        if name in state:
            state[name] = _rebound(state[name], module, twin)
    return twin


def _home(hook: Any) -> str:
    return getattr(getattr(hook, "func", hook), "__module__", None) or ""


def _rebound(value: Any, module: nn.Module, twin: nn.Module) -> Any:
    """A wrapped `forward`, such as accelerate's or ours, that runs on the twin."""
    if hasattr(value, "get_compiler_config") and not isinstance(value, nn.Module):  # a compiled function
        return _rebound(value.__wrapped__, module, twin)
    if isinstance(value, MethodType) and value.__self__ is module:
        return MethodType(value.__func__, twin)
    if isinstance(value, partial):
        rebound = partial(value.func, *(_rebound(item, module, twin) for item in value.args), **value.keywords)
        vars(rebound).update(vars(value))
        return rebound
    return twin if value is module else value
