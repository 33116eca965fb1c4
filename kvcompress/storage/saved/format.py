"""The file around a saved cache: its version, its checksum, and how a damaged one is refused."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save_file
from torch import Tensor

from kvcompress.files import atomic

FORMAT = "kvcompress.cache"
VERSION = 4
_ID_TYPES = {"I16": torch.int16, "I32": torch.int32, "I64": torch.int64}
_LONGEST_HEADER = 100_000_000  # bytes; safetensors' own limit


def write_file(path: Path, tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> None:
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the file to write.")
    copies = {name: x.detach().cpu().clone(memory_format=torch.contiguous_format) for name, x in tensors.items()}
    stamped = {**metadata, "format": FORMAT, "version": str(VERSION)}
    stamped["checksum"] = checksum(copies, stamped)
    with atomic(path) as scratch:
        save_file(copies, scratch, stamped)


def read_file(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors, on the CPU, and the metadata."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file. Check the path.")
    with path.open("rb", buffering=0) as file, blaming(path):
        metadata = _header(file).get("__metadata__") or {}
        version = _version(path, metadata)
        file.seek(0)
        tensors = load(file.read())  # safetensors 0.8 leaks memory for each tensor of a memory-mapped file
        if version > 1 or "checksum" in metadata:
            require(metadata["checksum"] == checksum(tensors, metadata), "checksum")
    return tensors, metadata


def peek(path: Path) -> tuple[Tensor, dict[str, str]]:
    """The token ids, flattened, and the metadata. The rest of the file is neither read nor checked."""
    with path.open("rb", buffering=0) as file, blaming(path):
        header = _header(file)
        metadata = header["__metadata__"]
        _version(path, metadata)
        place = header["history.ids"]
        start, end = place["data_offsets"]
        require(0 <= start < end <= os.fstat(file.fileno()).st_size, "header")
        file.seek(start, os.SEEK_CUR)
        return torch.frombuffer(bytearray(file.read(end - start)), dtype=_ID_TYPES[place["dtype"]]), metadata


def _header(file: BinaryIO) -> dict[str, Any]:
    size = int.from_bytes(file.read(8), "little")
    require(size <= min(_LONGEST_HEADER, os.fstat(file.fileno()).st_size - 8), "header")
    return json.loads(file.read(size))


def _version(path: Path, metadata: Mapping[str, str]) -> int:
    version = version_of(path, metadata, FORMAT, VERSION)
    if version is None:
        raise ValueError(f"{path} is not a saved cache. Name a file written by CompressedCache.save.")
    return version


def version_of(path: Path, metadata: Mapping[str, str], format: str, newest: int) -> int | None:
    """None if the file is not of this `format`. A version beyond the `newest` is refused."""
    version = metadata.get("version", "")
    if metadata.get("format") != format or not version.isdecimal():
        return None
    if int(version) > newest:
        raise ValueError(
            f"{path} has the newer format version {version}, and this release reads up to {newest}. Upgrade kvcompress."
        )
    return int(version)


def checksum(tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> str:
    """SHA-256 of the metadata but the checksum, and of each tensor's name, dtype, shape and bytes."""
    described = {name: text for name, text in metadata.items() if name != "checksum"}
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def prefixed(prefix: str, tensors: Mapping[Any, Tensor | None]) -> dict[str, Tensor]:
    """The tensors that exist, under their names in the file."""
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items() if tensor is not None}


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of `prefixed`."""
    start = f"{prefix}."
    return {name.removeprefix(start): tensor for name, tensor in tensors.items() if name.startswith(start)}


class Inconsistent(Exception):
    pass


def require(condition: object, what: str) -> None:
    if not condition:
        raise Inconsistent(f"inconsistent {what}")


def require_finite(*tensors: Tensor) -> None:
    require(all(tensor.isfinite().all() for tensor in tensors), "numbers: some are not finite")


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Only around code that reads the file, so that a caller's own mistake keeps its own error."""
    unreadable = (SafetensorError, json.JSONDecodeError, UnicodeDecodeError, RecursionError)
    try:
        yield
    except (*unreadable, LookupError, TypeError, AttributeError, Inconsistent) as error:
        raise ValueError(f"{path} is truncated, damaged or not a saved cache ({error}). Save it again.") from None
