"""What the commands share: the consoles, safe printing and loading a model."""

import logging
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

output = Console(highlight=False)
errors = Console(stderr=True, highlight=False)

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Spell out control characters, so that no document or answer can drive the terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def plain(text: object) -> Text:
    return Text(printable(str(text)))  # rich would read markup in a bare string


def cache_size(nbytes: int, offloaded_bytes: int) -> str:
    return mebibytes(nbytes) + (f", and {mebibytes(offloaded_bytes)} offloaded" if offloaded_bytes else "")


def mebibytes(count: int) -> str:
    return f"{count / 2**20:.1f} MiB"


@contextmanager
def working(description: str, spinner: bool = True) -> Iterator[None]:
    """Show a spinner with a clock on a terminal, or one line in a log.

    Work that draws its own progress bar passes `spinner=False`, since the two would overwrite each other.
    """
    if not (spinner and errors.is_terminal):
        errors.print(plain(f"{description}..."))
        yield
        return
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=errors, transient=True) as progress:
        progress.add_task(printable(description))
        yield


class _PlainHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        errors.print(plain(record.getMessage()), soft_wrap=True)


@contextmanager
def showing_warnings(level: int = logging.WARNING) -> Iterator[None]:
    """Print the library's log from `level` up as plain text, since it quotes files and their names."""
    logger = logging.getLogger("kvcompress")
    handler = _PlainHandler(level)
    usual_level = logger.level
    logger.setLevel(min(level, logger.getEffectiveLevel()))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(usual_level)


def check_overwrite(path: Path, kind: str) -> None:
    """Refuse to write over anything but an empty file, or one of ours of this `kind`: "cache", "profile" or "page"."""
    if not path.exists():
        return
    if path.is_file():
        with path.open("rb") as file:
            header = file.read(2**20)
        has_format = header.startswith(b"<!doctype html>") if kind == "page" else header[8:9] == b"{"
        if not header or (has_format and f'"kvcompress.{kind}"'.encode() in header):
            return
    raise ValueError(f"{path} exists and is not a saved {kind}, so it is left alone. Name another file.")


def check_out(path: Path, kind: str) -> None:
    """Check that `--out` can be written, before the work that takes minutes."""
    check_overwrite(path, kind)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OSError(f"Cannot write in {path.parent}: {error.strerror}. Change --out.") from None


def loading_options(device: str | None, dtype: str | None) -> dict[str, str]:
    """Check --device and --dtype, and return them as arguments of `load_model`."""
    if dtype not in (None, "auto", "float32", "bfloat16", "float16"):
        raise ValueError(f"--dtype must be float32, bfloat16 or float16, not {dtype!r}.")
    if device == "cuda" and "LOCAL_RANK" in os.environ:  # under a launcher, each process takes its own GPU
        device = f"cuda:{os.environ['LOCAL_RANK']}"
    if device == "meta":
        raise ValueError("--device meta holds no weights. Use cpu, cuda or auto.")
    if device:
        from kvcompress.cache.hf.loading import check_device_map

        check_device_map(device)
    options = {"device_map": device, "dtype": dtype}
    return {name: value for name, value in options.items() if value}


def load(name: str | None, device: str | None, dtype: str | None = None) -> tuple[Any, Any]:
    options = loading_options(device, dtype)
    with working("Loading the model"):
        from transformers.utils.logging import disable_progress_bar

        from kvcompress.cache.hf.loading import load_model

        disable_progress_bar()
        return load_model(name, **options)
