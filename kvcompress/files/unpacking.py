"""A file's bytes, out of gzip if need be, and never more than the size limit."""

import gzip
import io
import zlib
from dataclasses import dataclass
from pathlib import Path

MAX_BYTES = 256 * 2**20  # some 60 million tokens

_GZIP = b"\x1f\x8b\x08"


@dataclass(frozen=True)
class File:
    path: Path
    data: bytes

    @property
    def suffix(self) -> str:
        return unpacked_name(self.path).suffix.lower()


def unpacked_name(path: Path) -> Path:
    """`rows.jsonl` for `rows.jsonl.gz`."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def read_file(path: Path) -> File:
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file. Check the path.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file in it.")
    check_size(path, path.stat().st_size, unpacked=False)
    with path.open("rb") as stream:
        data = stream.read(MAX_BYTES + 1)  # a pipe has no size, so the read is bounded too
    check_size(path, len(data), unpacked=False)
    if data.startswith(_GZIP):
        data = _gunzip(path, data)
    return File(path, data)


def check_size(path: Path, size: int, unpacked: bool = True) -> None:
    if size > MAX_BYTES:
        when = " once unpacked" if unpacked else ""
        raise ValueError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB a file{when}. Split it.")


def _gunzip(path: Path, packed: bytes) -> bytes:
    try:
        with gzip.open(io.BytesIO(packed)) as stream:
            data = stream.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file ({error}). Copy or download it again.") from None
    check_size(path, len(data))
    return data
