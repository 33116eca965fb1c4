"""Tensor parallelism: each rank holds, and compresses, its own slice of the KV heads."""

from pathlib import Path
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.hf.models import head_count

T = TypeVar("T")


def _group(model: PreTrainedModel) -> Any:
    mesh = getattr(model, "_device_mesh", None)
    if mesh is None or (mesh.ndim > 1 and "tp" not in mesh.mesh_dim_names):
        return None
    return (mesh["tp"] if mesh.ndim > 1 else mesh).get_group()


def process_rank(model: PreTrainedModel) -> tuple[int, int]:
    """Return this process's rank, and how many processes the model is split between."""
    group = _group(model)
    return (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))


def least_of_ranks(model: PreTrainedModel, ours: int) -> int:
    """Return the least of every process's number. All of them must call it."""
    group = _group(model)
    numbers = [ours] * process_rank(model)[1]
    if group is not None:
        dist.all_gather_object(numbers, ours, group)
    return min(numbers)


def path_of_rank(path: Path, model: PreTrainedModel) -> Path:
    """Give each process a file of its own, such as `cache.rank0of2.safetensors`."""
    rank, count = process_rank(model)
    return path if count == 1 else path.with_name(f"{path.stem}.rank{rank}of{count}{path.suffix}")


class Ranks:
    """The processes between which a cache's heads are split. `layer` has `local_heads` heads in this one."""

    def __init__(self, model: PreTrainedModel, layer: int, local_heads: int) -> None:
        self.group = _group(model)
        if self.group is not None and local_heads == head_count(model, layer):
            self.group = None
        self.rank, self.count = (0, 1) if self.group is None else process_rank(model)

    def gather(self, value: T) -> list[T]:
        """Return every rank's `value`."""
        values = [value] * self.count
        if self.group is not None:
            dist.all_gather_object(values, value, self.group)
        return values


def local(weight: Any) -> Tensor:
    """Return this rank's part of a weight."""
    return weight.to_local() if hasattr(weight, "to_local") else weight


def whole(weight: Any) -> Tensor:
    return weight.full_tensor() if hasattr(weight, "full_tensor") else weight
