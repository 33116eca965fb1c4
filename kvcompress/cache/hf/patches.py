"""Patching transformers, and undoing it. `hooks.py` lists the patches.

Whoever needs a patch holds its `Lease`. `remove_unused`, which `disable` calls, takes off every patch whose lease
nobody holds, and the others follow once their leases are freed. Until that call a patch stays even with no lease, so
that a program that makes one cache after another does not change classes, and recompile, for each.

A method is wrapped on the model's class. A wrapper on the model itself would have to refer to the model, which `del`
could then not free, and whose replicas would run the original. A module hook would not do, because it misses Ctrl-C.
"""

import operator
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, update_wrapper, wraps
from inspect import unwrap
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary, finalize

from torch import nn

Hook = Callable[..., Any]  # called as `hook(module, original, *args, **kwargs)`
Site = tuple[int, str]  # the id of a class or an object, and the name of its attribute


class Lease:
    """Keeps one patch in place while it is alive. It refers to nothing, so it keeps no model alive."""

    is_awaited = False  # whether `remove_unused` has found it alive


class Property(property):
    """A property that can be a patch. Python's own cannot be referred to weakly."""


_PATCHED: WeakValueDictionary[Site, Any] = WeakValueDictionary()  # the class or object of each site
_LEASES: WeakValueDictionary[Site, Lease] = WeakValueDictionary()
# Our wrappers, and whether each took an attribute's place. Otherwise it hides an inherited one, and is just deleted.
_REPLACED: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()
_LOCK = threading.Lock()
_removal_due = False


def wrap(module: nn.Module, hooks: dict[str, Hook]) -> list[Lease]:
    """Send each call of `module.name(...)` to `hooks[name]`. A method that is already wrapped stays as it is."""
    leases = []
    cls = type(module)
    with _locked():
        for name, hook in hooks.items():
            method = getattr(cls, name, None)
            if method is not None:
                if not _reaches_ours(method):
                    _put(cls, name, _class_wrapper(hook, method))
                leases.append(_lease(next(base for base in cls.__mro__ if name in vars(base)), name))
            other = vars(module).get(name)  # another library's wrapper, such as accelerate's, which hides the class's
            if other is not None:
                if not _reaches_ours(other):
                    wrapper = _InstanceWrapper(hook, module, other)
                    _put(module, name, update_wrapper(wrapper, other, assigned=("__name__", "__doc__"), updated=()))
                leases.append(_lease(module, name))
    return leases


def override(target: object, name: str, function: Callable[..., Any] | Property) -> Lease:
    """Give one object a `function` that hides its class's method, or a class a property, unless it has its own."""
    lease = _LEASES.get((id(target), name))
    if lease is not None and name in vars(target):  # each decode step comes here, and need not take the lock
        return lease
    with _locked():
        if name not in vars(target):
            _put(target, name, function)
        return _lease(target, name)


class Decorated:
    """A method's own function, inside its decorators. Setting `function` changes what the innermost decorator calls.

    Unlike a patch on the class, that also reaches a bound method that was looked up earlier.
    """

    function: Callable[..., Any]

    def __init__(self, method: Callable[..., Any]) -> None:
        function = unwrap(method)
        decorator = unwrap(method, stop=lambda wrapper: getattr(wrapper, "__wrapped__", None) is function)
        cells = [cell for cell in decorator.__closure__ or () if cell.cell_contents is function]
        vars(self).update(function=function, cells=cells)

    def __setattr__(self, name: str, function: Callable[..., Any]) -> None:
        vars(self)[name] = function
        for cell in vars(self)["cells"]:
            cell.cell_contents = function

    def wrap(self, hook: Hook) -> Lease:
        with _locked():
            if not _is_ours(self.function):
                _put(self, "function", _class_wrapper(hook, self.function))
            return _lease(self, "function")


def remove_unused() -> None:
    """Take off every patch that has no lease. Each of the others goes when its lease is freed.

    A patch under another library's wrapper has to stay, because that wrapper calls it. It only passes calls on, and
    goes at a later removal if it is on top again.
    """
    with _locked():
        _remove()


@contextmanager
def _locked() -> Iterator[None]:
    try:
        with _LOCK:
            yield
    finally:
        _remove_if_due()


def _remove_if_due(due: bool = False) -> None:
    """A finalizer must not wait for the lock, which its own thread may hold. The holder removes for it afterwards."""
    global _removal_due
    if due:
        _removal_due = True
    while _removal_due and _LOCK.acquire(blocking=False):
        try:
            _removal_due = False
            _remove()
        finally:
            _LOCK.release()


def _remove() -> None:
    for site, target in list(_PATCHED.items()):
        lease = _LEASES.get(site)
        if lease is None:
            _restore(target, site[1])
        elif not lease.is_awaited:
            lease.is_awaited = True
            finalize(lease, _remove_if_due, due=True)


def _restore(target: Any, name: str) -> None:
    wrapper: Any = vars(target).get(name)
    if not _is_ours(wrapper):
        return
    if _REPLACED[wrapper]:
        setattr(target, name, wrapper.__wrapped__)
    else:
        delattr(target, name)


def _put(target: Any, name: str, wrapper: Callable[..., Any] | Property) -> None:
    _REPLACED[wrapper] = name in vars(target)
    _PATCHED[id(target), name] = target
    setattr(target, name, wrapper)


def _lease(target: Any, name: str) -> Lease:
    return _LEASES.setdefault((id(target), name), Lease())


def _class_wrapper(hook: Hook, method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def wrapper(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        return hook(module, partial(method, module), *args, **kwargs)

    return wrapper


class _InstanceWrapper(partial[Any]):
    def __reduce__(self) -> tuple[Any, ...]:
        """A deep copy or a pickle of the model gets what we wrapped, and so holds nothing of ours."""
        return operator.getitem, (self.args[-1:], 0)


def _is_ours(function: Any) -> bool:
    """A mark on the wrapper would not tell, because `functools.wraps` copies it to the next wrapper."""
    return isinstance(function, FunctionType | _InstanceWrapper | Property) and function in _REPLACED


def _reaches_ours(function: Any) -> bool:
    """Whether a call of `function` arrives at a wrapper of ours, perhaps through another library's."""
    while function is not None:
        if _is_ours(getattr(function, "__func__", function)):
            return True
        function = getattr(function, "__wrapped__", None)
    return False
