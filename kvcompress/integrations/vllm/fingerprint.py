"""Telling one model or adapter from another, so that a stored prefix is only ever used with the one that made it."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import nn

from kvcompress.integrations.vllm.sizes import Shape
from kvcompress.storage.checksum import checksum, collect


def model_digest(
    module: nn.Module, name: str, config: Any, max_model_len: int, shape: Shape, checkpoint_layout: Sequence[Any] = ()
) -> str:
    """Digest one rank's weights and transformers' `config`. Copies of a model match, whatever their `name`."""
    architecture = config.to_dict()
    for field in ("_name_or_path", "transformers_version"):
        architecture.pop(field, None)
    if any(kind in str(architecture.get("rope_parameters")) for kind in ("dynamic", "longrope")):
        architecture["longest"] = max_model_len  # vLLM chooses these frequencies by it
    if checkpoint_layout:
        architecture["checkpoint"] = checkpoint_layout
    weights = list(module.parameters())
    if any(not weight.numel() for weight in weights):  # a CPU build may pack them where we cannot read them
        architecture["name"] = name, folder_stamp(Path(name))
    sums = collect([checksum(weight) for weight in weights])
    # This text goes into the keys of stored prefixes, so it must stay as it is even if `Shape` changes.
    spelled_shape = (
        f"Shape(layers={shape.layers}, heads={shape.kv_heads}, group={shape.group}, width={shape.head_dim}, "
        f"dtype={shape.dtype}, ranks={shape.ranks})"
    )
    return hashlib.sha256(json.dumps([architecture, spelled_shape, sums], default=repr).encode()).hexdigest()


def folder_stamp(folder: Path) -> list[tuple[str, int, int]]:
    """Return a value that changes whenever one of the folder's files does. It is empty for a hub id."""
    try:
        return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in sorted(folder.iterdir())]
    except OSError:
        return []
