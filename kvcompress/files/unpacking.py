"""Reading a file's bytes, gzipped or not, within the size limit."""

import gzip
import io
import zlib
from pathlib import Path

MAX_BYTES = 256 * 2**20  # about 60 million tokens


def unpacked_name(path: Path) -> Path:
    """Return `rows.jsonl` for `rows.jsonl.gz`."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def read_bytes(path: Path) -> bytes:
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file. Check the path.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file in it.")
    with path.open("rb") as stream:
        data = stream.read(MAX_BYTES + 1)  # the read is bounded, because a pipe has no size to check first
    check_size(path, len(data))
    if data.startswith(b"\x1f\x8b\x08"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Copy or download it again.") from None
        check_size(path, len(data))
    return data


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB a file, packed or unpacked. Split it.")
