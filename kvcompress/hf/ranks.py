"""Tensor parallelism: each rank holds, and compresses, its own slice of the key-value heads."""

from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.hf.models import head_count

T = TypeVar("T")


def _group(model: PreTrainedModel, local_heads: int) -> Any:
    mesh = getattr(model, "_device_mesh", None)
    if mesh is None or local_heads == head_count(model):
        return None
    return (mesh["tp"] if mesh.ndim > 1 else mesh).get_group()


def first_head(model: PreTrainedModel, local_heads: int) -> int:
    """The model-wide number of this rank's first head."""
    group = _group(model, local_heads)
    return 0 if group is None else dist.get_rank(group) * local_heads


def rank_count(model: PreTrainedModel, local_heads: int) -> int:
    """How many ranks the heads are split between."""
    group = _group(model, local_heads)
    return 1 if group is None else dist.get_world_size(group)


def from_all_ranks(model: PreTrainedModel, local_heads: int, value: T) -> tuple[list[T], int]:
    """Every rank's `value`, and the index of our own among them."""
    group = _group(model, local_heads)
    if group is None:
        return [value], 0
    values = [value] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group)
    return values, dist.get_rank(group)


def local(weight: Any) -> Tensor:
    """This rank's part of a weight."""
    return weight.to_local() if hasattr(weight, "to_local") else weight


def whole(weight: Any) -> Tensor:
    return weight.full_tensor() if hasattr(weight, "full_tensor") else weight
