"""An accelerator that does not exist. Its tensors live in the CPU's memory, and all that is asked of it is counted.

    with fake_device.running(float64=False) as usage:  # as on a Mac
        model = fake_device.move(tiny())
        ids = tokens(100).to(DEVICE)
        usage.reset()
        model(ids)
    usage.operations, usage.waits, usage.uploads, usage.peak_bytes, usage.names, usage.shapes, usage.unrepeatable
    usage.moved_bytes, usage.flops

As on a GPU, an operation refuses tensors from two devices, and a tensor has no `.numpy()`. A copy from the host waits
for the device's queue, and counts among the `uploads`, unless it is from pinned memory and `non_blocking`.
"""

import math
import weakref
from collections import Counter
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import torch
from repeatability import may_vary
from torch.nn.functional import scaled_dot_product_attention
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from kvcompress.storage.devices import GPUS
from kvcompress.storage.shapes import COMPILES_EACH_SHAPE

DEVICE = "fake:0"
_NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
_NO_KERNEL |= {"_local_scalar_dense"}
# The host needs a value from these, or their result's shape, before it can go on.
_WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose", "_linalg_check_errors"),
    *("nonzero", "masked_select", "bincount", "_unique2", "unique_consecutive", "unique_dim"),
}
_ATTENTION_ON_CPU = scaled_dot_product_attention
_GATHERING = {"index", "index_select", "gather", "embedding"}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "baddbmm_"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class Usage:
    """What was asked of the device since the last `reset`."""

    def __init__(self):
        self.has_float64 = True
        self.memory = 0
        self._storages = {}  # the bytes of each one that is alive
        self._bytes = 0
        self.reset()

    def reset(self):
        self.names = Counter()  # of the operations that launch a kernel; views and bare allocations do not
        self.shapes = set()  # each such name, with its tensors' shapes: a Mac may compile a graph for every one
        self.unrepeatable = set()  # names of the operations whose result could vary from run to run on CUDA
        self.waits = 0  # times that the host waited for a result
        self.uploads = 0  # copies from the host that wait for the device's queue too
        self.moved_bytes = 0  # that torch's operations read and write, if none is found in a cache
        self.flops = Counter()  # of matrix products, by their dtype or by a kernel's name
        self.peak_bytes = 0  # above what was allocated at the reset
        self.attention_calls = []  # of the fused kernel: the query's dtype, and the mask's dtype or None
        self._bytes_at_reset = self._bytes

    @property
    def operations(self):
        return self.names.total()

    @property
    def held_bytes(self):
        """Allocated now, above what was at the reset."""
        return self._bytes - self._bytes_at_reset

    def hold(self, storage):
        if storage._cdata not in self._storages:
            self._storages[storage._cdata] = storage.nbytes()
            self._bytes += storage.nbytes()
            self.peak_bytes = max(self.peak_bytes, self._bytes - self._bytes_at_reset)
            weakref.finalize(storage, self._release, storage._cdata)

    def _release(self, key):
        self._bytes -= self._storages.pop(key)


_usage = Usage()
_pinned = weakref.WeakSet()  # of storages


@contextmanager
def running(float64=True, memory=2**32):
    """Make DEVICE usable as a GPU with so many bytes of `memory`, and yield its `Usage`. Nothing enforces that size."""
    _register()
    _usage.memory = memory
    _usage.has_float64 = float64
    _usage.reset()
    with torch.no_grad(), _PythonCalls(), _Operations():
        yield _usage


@contextmanager
def running_as_a_mac():
    """The same, on a device that compiles each shape. Emptying its cache forgets them, as in torch 2.13."""
    _register()
    GPUS.remove("fake")
    COMPILES_EACH_SHAPE.add("fake")
    try:
        with patch("torch.mps.empty_cache", lambda: _usage.shapes.clear()), running(float64=False) as usage:
            yield usage
    finally:
        COMPILES_EACH_SHAPE.remove("fake")
        GPUS.add("fake")


def move(model):
    """`model.to(DEVICE)`, in place."""
    for module in model.modules():
        for name, weight in list(module.named_parameters(recurse=False)):
            setattr(module, name, torch.nn.Parameter(weight.detach().to(DEVICE), requires_grad=False))
        for name, buffer in list(module.named_buffers(recurse=False)):
            setattr(module, name, buffer.to(DEVICE))
    return model


def launch(name, kernel, *args, flops=0, **kwargs):
    """Run `kernel` on the CPU tensors behind the device's, and count it as one operation."""
    _usage.flops[name] += flops
    _count_kernel(name, args, kwargs)
    args, kwargs = _unwrapped((args, kwargs))
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        return kernel(*args, **kwargs)


@cache
def _register():
    backend_registration._setup_privateuseone_for_python_backend("fake")
    # This cannot be undone, so in all later tests torch and accelerate take it for the machine's accelerator.
    # It has no allocator to empty, and it draws from the CPU's generator.
    # Checkpointing turns autocast off on the accelerator, even for a model on the CPU.
    torch.accelerator.empty_cache = lambda: None
    torch.fake.get_rng_state = lambda device: None
    torch.fake.set_rng_state = lambda state, device: None
    torch.fake.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    torch.fake.get_device_properties = lambda device: SimpleNamespace(total_memory=_usage.memory, major=9)
    GPUS.add("fake")


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        if host.dtype == torch.float64 and not _usage.has_float64:
            raise TypeError("This device has no float64.")
        _usage.hold(host.untyped_storage())
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        return cls._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device=DEVICE, **layout)

    def __init__(self, host):
        self.host = host

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})

    def __repr__(self):
        return f"DeviceTensor({self.host})"

    def __deepcopy__(self, memo):
        return self.clone()

    def untyped_storage(self):
        return self.host.untyped_storage()

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, **options):
        raise TypeError("Copy the tensor to the host first.")


def _on_device(thing):
    return isinstance(thing, DeviceTensor)


def _unwrapped(tree):
    return tree_map_only(DeviceTensor, lambda tensor: tensor.host, tree)


def _run(operation, args, kwargs):
    name = operation.overloadpacket.__name__
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    target = kwargs.get("device")
    if target is not None:
        ends_on_device = torch.device(target).type == "fake"
    elif name == "copy_":
        ends_on_device = _on_device(args[0])
    else:
        ends_on_device = any(map(_on_device, tensors))
    if not ends_on_device and not any(map(_on_device, tensors)):
        return operation(*args, **kwargs)

    _count_transfers(name, args, kwargs, tensors, ends_on_device)
    if name in _WAITING or (name == "repeat_interleave" and kwargs.get("output_size") is None):
        _usage.waits += 1
    launches = ends_on_device and not operation.is_view and name not in _NO_KERNEL
    if launches:
        _count_kernel(name, args, kwargs)

    host_kwargs = kwargs if target is None else kwargs | {"device": torch.device("cpu")}
    result = operation(*_unwrapped(args), **_unwrapped(host_kwargs))
    if not ends_on_device:
        return result
    if launches:
        _count_work(name, tensors, result)
    if may_vary(operation, _unwrapped(args), _unwrapped(kwargs), result):
        _usage.unrepeatable.add(name)
    result = tree_map_only(torch.Tensor, DeviceTensor, result)
    if torch.Tag.inplace_view in operation.tags:  # such as `squeeze_`: the wrapper must take the new shape too
        return return_and_correct_aliasing(operation, args, kwargs, result)
    return result


def _count_kernel(name, args, kwargs):
    _usage.names[name] += 1
    shapes = [leaf.shape for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    _usage.shapes.add((name, *shapes))


def _count_work(name, tensors, result):
    read = [_distinct_bytes(tensor) for tensor in tensors]
    written = sum(_distinct_bytes(leaf) for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor))
    if name in _GATHERING:
        read[0] = min(read[0], written)
    elif name in ("index_put_", "index_copy_", "scatter_"):
        read[0], written = 0, read[-1]
    elif name in ("copy_", "fill_") or name.startswith("new_") or name.endswith("_like"):
        read[0] = 0
    _usage.moved_bytes += sum(read) + written
    if name in _PRODUCTS:
        _usage.flops[result.dtype] += 2 * result.numel() * tensors[-1].shape[-2]


def _distinct_bytes(tensor):
    return (
        math.prod(size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride) * tensor.itemsize
    )


def _count_transfers(name, args, kwargs, tensors, ends_on_device):
    """Tensors on the host may be copied, may index, or may be scalars. Any other use of one is an error."""
    on_host = [tensor for tensor in tensors if not _on_device(tensor) and tensor.ndim]
    if name in ("_to_copy", "copy_"):
        if ends_on_device:
            non_blocking = kwargs.get("non_blocking") or (len(args) > 2 and args[2])
            _usage.uploads += sum(not (non_blocking and tensor.untyped_storage() in _pinned) for tensor in on_host)
        else:
            _usage.waits += 1
        return
    if name in _INDEXING and _on_device(args[0]):
        indices = [index for index in args[1] if index is not None]
        _usage.uploads += sum(not _on_device(index) for index in indices)
        _usage.waits += sum(_on_device(index) and index.dtype == torch.bool for index in indices)
        on_host = [tensor for tensor in on_host if not any(tensor is index for index in indices)]
    takes_only_a_shape = name.startswith("new_") or name.endswith("_like")
    if on_host and not takes_only_a_shape:
        raise RuntimeError(f"Expected all tensors to be on the same device in {name}, but found {DEVICE} and cpu.")


class _Operations(TorchDispatchMode):
    """Sees operations that have no tensor of the device yet, such as `zeros` and `to`."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})


class _PythonCalls(TorchFunctionMode):
    """Sees calls that build a tensor from Python's numbers, and fused attention before torch takes it apart."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") is not None:
            if _on_device(args[0]):
                return args[0].to(kwargs["device"], kwargs.get("dtype"))
            return function(*args, **kwargs | {"device": "cpu"}).to(kwargs["device"])
        if function is torch.Tensor.pin_memory:
            pinned = args[0].clone()
            _pinned.add(pinned.untyped_storage())
            return pinned
        if not args or not _on_device(args[0]):
            return function(*args, **kwargs)
        if function is torch.Tensor.new_tensor:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype), device="cpu").to(DEVICE)
        if function is torch.Tensor.__getitem__:
            return function(args[0], _without_lists(args[1]))
        if function is torch.Tensor.__setitem__:
            value = torch.as_tensor(args[2], dtype=args[0].dtype, device="cpu") if _is_number(args[2]) else args[2]
            return function(args[0], _without_lists(args[1]), value)
        if function is scaled_dot_product_attention:
            return _fused_attention(*args, **kwargs)
        return function(*args, **kwargs)


def _is_number(value):
    return isinstance(value, bool | int | float)


def _without_lists(index):
    if isinstance(index, tuple):
        return tuple(map(_without_lists, index))
    return torch.tensor(index, dtype=torch.long, device="cpu") if isinstance(index, list) else index


def _fused_attention(query, key, value, attn_mask=None, *args, **kwargs):
    if not all(_on_device(tensor) for tensor in (key, value, attn_mask) if tensor is not None):
        raise RuntimeError("Expected all tensors to be on the same device in scaled_dot_product_attention.")
    _usage.attention_calls.append((query.dtype, None if attn_mask is None else attn_mask.dtype))
    arguments = (query, key, value, attn_mask, *args)
    return DeviceTensor(launch("scaled_dot_product_attention", _ATTENTION_ON_CPU, *arguments, **kwargs))
