"""What the commands share: options, consoles, and text that stays text."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

output, errors = Console(highlight=False), Console(stderr=True, highlight=False)

Model = Annotated[
    str | None, typer.Option(help="A hub id, a model folder or a .gguf file.", show_default="SmolLM2-135M-Instruct")
]
MethodName = Annotated[
    str,
    typer.Option(
        help="rehearsal, halving, halving_recentred, balancekv, kernel_halving, uniform, heavy_hitter or per_query."
    ),
]
Encoding = Annotated[str | None, typer.Option(help="For files with no byte-order mark.", show_default="utf-8")]
Device = Annotated[str | None, typer.Option(help="Such as cuda, or auto to spread the model.", show_default="cpu")]

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """With control characters spelled out, so that no document or answer can drive the terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def plain(text: object) -> Text:
    return Text(printable(str(text)))  # rich would read markup in a bare string


def mebibytes(count: int) -> str:
    return f"{count / 2**20:.1f} MiB"


@contextmanager
def working(description: str) -> Iterator[None]:
    """A spinner with a clock on a terminal, and one line in a log."""
    if not errors.is_terminal:
        errors.print(plain(f"{description}..."))
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as progress:
        progress.add_task(printable(description))
        yield


def load(name: str | None, device: str | None) -> tuple[Any, Any]:
    with working("Loading the model"):
        from transformers.utils.logging import disable_progress_bar

        from kvcompress.hf.loading import load_model

        disable_progress_bar()
        if device == "cuda" and "LOCAL_RANK" in os.environ:  # under a launcher, each process takes its own card
            device = f"cuda:{os.environ['LOCAL_RANK']}"
        return load_model(name, **({"device_map": device} if device else {}))
