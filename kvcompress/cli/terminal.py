"""What the commands share: options, consoles, and text that stays text."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

output = Console(highlight=False)
errors = Console(stderr=True, highlight=False)

Model = Annotated[
    str | None, typer.Option(help="A hub id, a model folder or a .gguf file.", show_default="SmolLM2-135M-Instruct")
]
MethodName = Annotated[
    str | None,
    typer.Option(
        help="rehearsal, halving, halving_recentred, balancekv, kernel_halving, uniform, heavy_hitter or per_query.",
        show_default="rehearsal",
    ),
]
Memory = Annotated[
    str | None,
    typer.Option(
        help="The most bytes that the cache may take: a share of the 16-bit cache, such as 1/16, or a size, such as "
        "512MiB. Pairs are both evicted and rounded. A pair is one token's key and value in one head."
    ),
]
ProfileFile = Annotated[
    Path | None, typer.Option(help="The model's profile, from `kvcompress calibrate`. Compression then loses less.")
]
Keep = Annotated[
    str | None, typer.Option(help="The share of the pairs to keep, in place of --memory: 0.25, 25% or 1/4.")
]
Bits = Annotated[
    int | None,
    typer.Option(
        help="Round pairs to 2, 3, 4 or 8 bits a number. The first tokens, which draw much attention, get 8.",
        show_default="chosen under --memory, else unrounded",
    ),
]
When = Annotated[
    str,
    typer.Option(
        help="prefill compresses only what is read. always compresses the answer too, so that a long one stays within "
        "the size."
    ),
]
Encoding = Annotated[
    str | None,
    typer.Option(help="For text files that are not Unicode and declare no encoding.", show_default="detected"),
]
Device = Annotated[str | None, typer.Option(help="Such as cuda, or auto to spread the model.", show_default="cpu")]
Dtype = Annotated[
    str | None,
    typer.Option(
        help="The weights' type: float32, bfloat16 or float16.", show_default="a named model's own, else float32"
    ),
]

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """With control characters spelled out, so that no document or answer can drive the terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def plain(text: object) -> Text:
    return Text(printable(str(text)))  # rich would read markup in a bare string


def mebibytes(count: int) -> str:
    return f"{count / 2**20:.1f} MiB"


@contextmanager
def working(description: str, spinner: bool = True) -> Iterator[None]:
    """A spinner with a clock on a terminal, and one line in a log.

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


def loading_options(device: str | None, dtype: str | None) -> dict[str, str]:
    """--device and --dtype as arguments of `load_model`."""
    if dtype not in (None, "auto", "float32", "bfloat16", "float16"):
        raise ValueError(f"--dtype must be float32, bfloat16 or float16, not {dtype!r}.")
    if device == "cuda" and "LOCAL_RANK" in os.environ:  # under a launcher, each process takes its own card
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
