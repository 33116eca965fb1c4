"""Finding out whether a model fails to load because its download did not finish."""

import json
import zipfile
from pathlib import Path
from typing import Any

from huggingface_hub import try_to_load_from_cache
from safetensors import SafetensorError, safe_open

from kvcompress.files.notices import listed

_WEIGHTS = ("*.safetensors", "pytorch_model*.bin")
_VOCABULARIES = ("tokenizer.json", "vocab*", "*.model", "*.tiktoken", "tekken.json")
_LFS_POINTER = b"version https://git-lfs"


def downloaded_folder(source: Path | str, options: dict[str, Any]) -> Path | None:
    """Return the model's folder. For a hub id, that is in the hub's cache, or None if no download has begun."""
    if isinstance(source, Path):
        return source
    try:
        config = try_to_load_from_cache(source, "config.json", options.get("cache_dir"), options.get("revision"))
    except ValueError:  # it is no valid id
        return None
    return Path(config).parent if isinstance(config, str) else None


def damage(folder: Path) -> str | None:
    """Return a message about the first file that is there but not whole, or None if there is none."""
    for path in sorted(folder.iterdir()):
        if not path.is_file() or path.suffix not in (".json", ".safetensors", ".bin", ".model"):
            continue
        with path.open("rb") as file:
            start = file.read(len(_LFS_POINTER))
        if start == _LFS_POINTER:
            return f"{path} is only a Git LFS pointer. Run `git lfs pull` in {folder}."
        if not _is_whole(path, start):  # in the hub's cache, the path is a link to the file that has to go
            return f"{path.name} is cut short or damaged. Delete {path.resolve()}, and download it again."
    return None


def _is_whole(path: Path, start: bytes) -> bool:
    try:
        if path.suffix == ".json":
            json.loads(path.read_bytes())
        elif path.suffix == ".safetensors":
            safe_open(path, "pt")
    except (ValueError, SafetensorError):
        return False
    return zipfile.is_zipfile(path) if start.startswith(b"PK") else bool(start)


def missing_weights(folder: Path) -> str | None:
    """Name the missing weight files for an error message, or return None if all are there."""
    for index in folder.glob("*.index.json"):
        shards = set(json.loads(index.read_bytes()).get("weight_map", {}).values())
        absent = sorted(name for name in shards if not (folder / name).is_file())
        if absent:
            return listed(absent)
    return None if _has_any(folder, _WEIGHTS) else "its weights"


def missing_vocabulary(folder: Path) -> bool:
    return not _has_any(folder, _VOCABULARIES)


def _has_any(folder: Path, patterns: tuple[str, ...]) -> bool:
    return any(path.is_file() for pattern in patterns for path in folder.glob(pattern))


def is_whole_gguf(path: Path) -> bool:
    from gguf import GGUFReader

    try:
        GGUFReader(path)
    except (IndexError, ValueError) as error:
        return "is not a valid" in str(error) or "version" in str(error)  # it is only newer than this reader
    return True
