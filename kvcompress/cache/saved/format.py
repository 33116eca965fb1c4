"""What the writer and the reader of a saved cache agree on."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.hf.ranks import process_rank

FORMAT = "kvcompress.cache"
VERSION = 2
HISTORY_NAMES = {"ids": "ids", "surprisal": "ratings", "attention_mask": "real", "position_offset": "shift"}
BANK_COLUMNS = ("keys", "values", "steps", "log_weights", "positions")


def path_of_rank(path: Path, model: PreTrainedModel) -> Path:
    """Under tensor parallelism each process has a file of its own, such as `cache.rank0of2.safetensors`."""
    rank, count = process_rank(model)
    return path if count == 1 else path.with_name(f"{path.stem}.rank{rank}of{count}{path.suffix}")


def bank_name(bits: int) -> str:
    """Format 1 had only the unrounded bank, `packed`."""
    return f"packed{bits}" if bits <= 8 else "packed"


def checksum(tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> str:
    """SHA-256 of the metadata but the checksum, and of each tensor's name, dtype, shape and bytes."""
    described = {name: text for name, text in metadata.items() if name != "checksum"}
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


class Inconsistent(Exception):
    pass


def require(condition: object, what: str) -> None:
    if not condition:
        raise Inconsistent(f"inconsistent {what}")
