"""A profile's file: tensors and metadata, with a version and a checksum. docs/profiles.md lists what is in it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from kvcompress.files import atomic
from kvcompress.storage.saved.format import Inconsistent, checksum, require, version_of

FORMAT = "kvcompress.profile"
VERSION = 1


def write_file(path: Path, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the file to write.")
    tensors = {name: tensor.contiguous().clone() for name, tensor in tensors.items()}
    stamped = metadata | {"format": FORMAT, "version": str(VERSION)}
    stamped["checksum"] = checksum(tensors, stamped)
    with atomic(path) as scratch:
        scratch.write_bytes(save(tensors, stamped))  # `save_file` would let only its owner read it


def read_file(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the profile's file.")
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file. Check the path, or make a profile with `kvcompress calibrate`.")
    with blaming(path), safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
        if version_of(path, metadata, FORMAT, VERSION) is None:
            raise ValueError(f"{path} is not a profile. Name a file written by `kvcompress calibrate` or Profile.save.")
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        require(metadata["checksum"] == checksum(tensors, metadata), "checksum")
    return tensors, metadata


@contextmanager
def blaming(path: Path, *more: type[Exception]) -> Iterator[None]:
    """Around code that reads the file. `more` are other errors that mean damage there."""
    signs_of_damage: tuple[type[Exception], ...] = (
        SafetensorError,
        LookupError,
        TypeError,
        AttributeError,
        Inconsistent,
    )
    try:
        yield
    except signs_of_damage + more as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a profile ({error}). Make it again with `kvcompress calibrate`."
        ) from None
