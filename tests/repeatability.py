"""Which operations may give another result on each run, on CUDA.

The list is that of `torch.use_deterministic_algorithms`, less convolutions, pooling and what only gradients need.
"""

import torch

_SUMS = {"cumsum", "scatter_add", "index_add", "scatter_reduce", "index_reduce"}  # whole numbers add up in any order
_ALWAYS = {"put", "histc"}


def may_vary(operation, args, kwargs, result):
    """Whether an operation that has just run on the CPU could have given another result on CUDA."""
    name = operation.overloadpacket.__name__.strip("_").removesuffix("_impl")
    given = dict(zip((each.name for each in operation._schema.arguments), args, strict=False)) | kwargs
    if name in _SUMS or (name in ("scatter", "index_put") and (given.get("reduce") or given.get("accumulate"))):
        return result.is_floating_point() and given.get("reduce") not in ("amax", "amin")
    if name == "bincount":
        return given.get("weights") is not None
    if name in ("median", "nanmedian"):
        return "dim" in given
    if name == "scatter" and "src" in given:
        written = given["src"][tuple(map(slice, given["index"].shape))]
        return _lost_a_write(written, result.gather(given["dim"], given["index"]))
    if name == "index_put":
        return _lost_a_write(given["values"], torch.ops.aten.index(result, given["indices"]))
    if name == "index_copy":
        return _lost_a_write(given["source"], result.index_select(given["dim"], given["index"]))
    return name in _ALWAYS


def _lost_a_write(written, found):
    """Whether two values went to one place, in which case a GPU may keep either."""
    return bool(((written != found) & ~(written.isnan() & found.isnan())).any())
