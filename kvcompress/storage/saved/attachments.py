"""Groups of tensors that lie at the end of a safetensors file, and are written and read one group at a time.

An *attachment* is itself a safetensors file, held as one tensor of bytes, with a checksum of its own. So a file may be
larger than the host's memory, and damage to an attachment spares the rest.
"""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from kvcompress.storage.offload import OffloadError

Attachment = Callable[[], dict[str, Tensor]]  # gives its tensors, or raises an OffloadError
Listing = dict[str, tuple[int, str]]  # by name, in the file's order: the bytes of each, and their SHA-256


def listing_of(attachments: Mapping[str, Attachment]) -> Listing:
    contents = (save(attachment()) for attachment in attachments.values())
    return {name: (len(x), hashlib.sha256(x).hexdigest()) for name, x in zip(attachments, contents, strict=True)}


def write_attached(path: Path, rest: bytes, attachments: Mapping[str, Attachment], listing: Listing) -> None:
    """Write the safetensors file `rest` with the attachments added. Only its owner may read it."""
    body = memoryview(rest)[8 + int.from_bytes(rest[:8], "little") :]
    header = json.loads(rest[8 : len(rest) - len(body)])
    end = len(body)
    for name, (size, _) in listing.items():
        header[name] = {"dtype": "U8", "shape": [size], "data_offsets": [end, end + size]}
        end += size
    with open(path, "wb", opener=partial(os.open, mode=0o600)) as file:
        file.writelines([_framed(header), body])
        file.writelines(save(attachment()) for attachment in attachments.values())


def read_attached(
    path: Path, file: BinaryIO, header: dict[str, Any], listing: Listing
) -> tuple[bytes, dict[str, Attachment]]:
    """Return the file without its attachments, and what reads each of those. `file` stands at the end of `header`."""
    rest = {name: entry for name, entry in header.items() if name not in listing}
    size = max(entry["data_offsets"][1] for name, entry in rest.items() if name != "__metadata__")
    with open(file.fileno(), "rb", closefd=False) as buffered:  # one unbuffered read stops at 2 GiB
        body = buffered.read(min(size, os.fstat(file.fileno()).st_size))
        start = buffered.tell()
    attachments: dict[str, Attachment] = {}
    for name, (size, digest) in listing.items():
        attachments[name] = partial(_read, path, start, size, digest)
        start += size
    return _framed(rest) + body, attachments


def _read(path: Path, start: int, size: int, digest: str) -> dict[str, Tensor]:
    with suppress(OSError, SafetensorError), path.open("rb") as file:
        file.seek(start)
        content = file.read(min(size, os.fstat(file.fileno()).st_size))
        if hashlib.sha256(content).hexdigest() == digest:
            return load(content)
    raise OffloadError(f"The offloaded copy in {path} is truncated or damaged. Make the cache again.")


def _framed(header: dict[str, Any]) -> bytes:
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    return len(text).to_bytes(8, "little") + text
