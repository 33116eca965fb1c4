"""A shallow copy of a module tree, for passes such as a replay, which the user's hooks should never see."""

from collections import OrderedDict
from functools import partial
from types import MethodType
from typing import Any

from torch import nn

# Hooks from these packages are part of the computation: tensor parallelism, weight norm, dispatch between devices.
_STRUCTURAL = ("transformers.", "torch.", "accelerate.")


def without_hooks(module: nn.Module) -> Any:
    """Return a copy that shares the weights but not the user's forward hooks, and can rebind its own buffers."""
    module = vars(module)["_modules"].get("_orig_mod", module)  # torch.compile's wrapper would run the original
    replica = object.__new__(type(module))
    state = vars(replica)
    state.update(vars(module))
    state["training"] = False
    state["_compiled_call_impl"] = None
    state["_buffers"] = dict(state["_buffers"])
    children = state["_modules"].items()
    state["_modules"] = {name: None if child is None else without_hooks(child) for name, child in children}
    for name in ("_forward_hooks", "_forward_pre_hooks"):
        hooks = state[name].items()
        state[name] = OrderedDict((key, hook) for key, hook in hooks if _defined_in(hook).startswith(_STRUCTURAL))
    for name in ("forward", "_old_forward"):
        if name in state:
            state[name] = _rebound(state[name], module, replica)
    return replica


def _defined_in(hook: Any) -> str:
    return getattr(getattr(hook, "func", hook), "__module__", None) or ""


def _rebound(value: Any, module: nn.Module, replica: nn.Module) -> Any:
    """Make a wrapped `forward`, such as accelerate's or ours, run on the replica."""
    if hasattr(value, "get_compiler_config") and not isinstance(value, nn.Module):  # a compiled function
        return _rebound(value.__wrapped__, module, replica)
    if isinstance(value, MethodType) and value.__self__ is module:
        return MethodType(value.__func__, replica)
    if isinstance(value, partial):
        rebound = partial(value.func, *(_rebound(item, module, replica) for item in value.args), **value.keywords)
        vars(rebound).update(vars(value))
        return rebound
    return replica if value is module else value
