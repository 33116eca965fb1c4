"""What the files of saved caches and of profiles share: a version, a checksum, and the refusal of a damaged file."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save, save_file
from torch import Tensor

from kvcompress.files import atomic
from kvcompress.storage.saved.attachments import Attachment, listing_of, read_attached, write_attached

_ID_TYPES = {"I16": torch.int16, "I32": torch.int32, "I64": torch.int64}
_LONGEST_HEADER = 100_000_000  # bytes; safetensors' own limit


class Inconsistent(Exception):
    """A file's contents contradict each other. `FileFormat.reporting_damage` turns this into an error for the user."""


_UNREADABLE = (SafetensorError, json.JSONDecodeError, UnicodeDecodeError, RecursionError)
_SIGNS_OF_DAMAGE: tuple[type[Exception], ...] = (*_UNREADABLE, LookupError, TypeError, AttributeError, Inconsistent)


@dataclass(frozen=True)
class FileFormat:
    """One kind of safetensors file."""

    name: str  # the metadata's `format`
    version: int  # the one that is written, and the newest that is read
    noun: str  # this and `written_by` are for messages
    written_by: str
    first_version_with_checksum: int = 1
    is_private: bool = False  # whether only its owner may read the file
    is_durable: bool = True  # whether it is written atomically, and flushed to the disk

    def write(
        self,
        path: Path,
        tensors: Mapping[str, Tensor],
        metadata: Mapping[str, str],
        attachments: Mapping[str, Attachment] | None = None,
    ) -> None:
        """Write the file. The tensors may be on any device."""
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Name the file to write.")
        copies = {name: x.detach().cpu().clone(memory_format=torch.contiguous_format) for name, x in tensors.items()}
        stamped = {**metadata, "format": self.name, "version": str(self.version)}
        if listing := listing_of(attachments or {}):
            stamped["attachments"] = json.dumps(listing)
        stamped["checksum"] = checksum(copies, stamped)
        with atomic(path) if self.is_durable else nullcontext(path) as scratch:
            if attachments:
                write_attached(scratch, save(copies, stamped), attachments, listing)
            elif self.is_private:
                save_file(copies, scratch, stamped)
            else:
                scratch.write_bytes(save(copies, stamped))  # `save_file` would let only its owner read it

    def read(self, path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
        """Return the tensors, on the CPU, and the metadata."""
        return self.read_with_attachments(path)[:2]

    def read_with_attachments(self, path: Path) -> tuple[dict[str, Tensor], dict[str, str], dict[str, Attachment]]:
        """Return what `read` does, and the attachments, which stay on the disk until they are called."""
        if not path.is_file():
            raise FileNotFoundError(
                f"{path}: no such file. Check the path, or make a {self.noun} with {self.written_by}."
            )
        with path.open("rb", buffering=0) as file, self.reporting_damage(path):
            header = self.read_header(path, file)
            metadata = header["__metadata__"]
            if "attachments" in metadata:
                with self.reporting_damage(path, ValueError):
                    content, attachments = read_attached(path, file, header, json.loads(metadata["attachments"]))
            else:
                file.seek(0)
                content, attachments = file.read(), {}
            tensors = load(content)  # safetensors 0.8 leaks memory for each tensor of a memory-mapped file
            if int(metadata["version"]) >= self.first_version_with_checksum or "checksum" in metadata:
                require(metadata["checksum"] == checksum(tensors, metadata), "checksum")
        return tensors, metadata, attachments

    def read_header(self, path: Path, file: BinaryIO) -> dict[str, Any]:
        """Return safetensors' header. Refuse another format, and a newer version of this one."""
        size = int.from_bytes(file.read(8), "little")
        require(size <= min(_LONGEST_HEADER, os.fstat(file.fileno()).st_size - 8), "header")
        header = json.loads(file.read(size))
        metadata = header.get("__metadata__") or {}
        version = metadata.get("version", "")
        if metadata.get("format") != self.name or not version.isdecimal():
            raise ValueError(f"{path} is not a {self.noun}. Name a file written by {self.written_by}.")
        if int(version) > self.version:
            raise ValueError(
                f"{path} has the newer format version {version}, and this release reads up to {self.version}. "
                "Upgrade kvcompress."
            )
        return header

    @contextmanager
    def reporting_damage(self, path: Path, *other_signs: type[Exception]) -> Iterator[None]:
        """Wrap only code that reads the file in this, so that a caller's own mistake keeps its own error."""
        try:
            yield
        except _SIGNS_OF_DAMAGE + other_signs as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a {self.noun} ({error}). Make it again with {self.written_by}."
            ) from None


# A saved cache is private, because it holds the prompt's token ids.
CACHE_FILE = FileFormat(
    "kvcompress.cache", 5, "saved cache", "CompressedCache.save", first_version_with_checksum=2, is_private=True
)


def peek(path: Path) -> tuple[Tensor, dict[str, str]]:
    """Return a saved cache's token ids, flattened, and its metadata. The rest is neither read nor checked."""
    with path.open("rb", buffering=0) as file, CACHE_FILE.reporting_damage(path):
        header = CACHE_FILE.read_header(path, file)
        place = header["history.ids"]
        start, end = place["data_offsets"]
        require(0 <= start < end <= os.fstat(file.fileno()).st_size, "header")
        file.seek(start, os.SEEK_CUR)
        ids = torch.frombuffer(bytearray(file.read(end - start)), dtype=_ID_TYPES[place["dtype"]])
        return ids, header["__metadata__"]


def checksum(tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> str:
    """Return the SHA-256 of the other metadata, and of each tensor's name, dtype, shape and bytes."""
    described = {name: text for name, text in metadata.items() if name != "checksum"}
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def prefixed(prefix: str, tensors: Mapping[Any, Tensor | None]) -> dict[str, Tensor]:
    """Put `prefix` before the tensors' names, as in the file, and leave out those that are None."""
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items() if tensor is not None}


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the tensors whose names start with `prefix`, without it."""
    start = f"{prefix}."
    return {name.removeprefix(start): tensor for name, tensor in tensors.items() if name.startswith(start)}


def require(condition: object, what: str) -> None:
    if not condition:
        raise Inconsistent(f"inconsistent {what}")


def require_finite(*tensors: Tensor) -> None:
    require(all(tensor.isfinite().all() for tensor in tensors), "numbers: some are not finite")
