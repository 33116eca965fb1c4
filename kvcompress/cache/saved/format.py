"""The name of a saved cache's file."""

from pathlib import Path

from transformers import PreTrainedModel

from kvcompress.cache.hf.ranks import process_rank


def path_of_rank(path: Path, model: PreTrainedModel) -> Path:
    """Under tensor parallelism each process has a file of its own, such as `cache.rank0of2.safetensors`."""
    rank, count = process_rank(model)
    return path if count == 1 else path.with_name(f"{path.stem}.rank{rank}of{count}{path.suffix}")
