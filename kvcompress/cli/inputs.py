"""Reading the texts that a command is given: typed, in a file, or on standard input, which a dash names."""

import sys
from pathlib import Path
from typing import BinaryIO

from kvcompress.cli.terminal import errors, showing_warnings
from kvcompress.files import read_text
from kvcompress.files.text import check_encoding, decode, read_bytes, replace_lone_surrogates

_STDIN = Path("Standard input")  # its name in messages


def read_inputs(
    prompt_name: str, prompt: str | None, system: str | None, file: Path | None, encoding: str | None
) -> tuple[str | None, str | None, str | None]:
    """Return the prompt, the system prompt and the file's text. Messages call the prompt `prompt_name`."""
    _check_typed(f"The {prompt_name}", prompt)
    _check_typed("--system", system)
    if [prompt, system, str(file)].count("-") > 1:
        raise ValueError(
            f"Standard input can be read only once. Give - for one of the {prompt_name}, the file and --system."
        )
    with showing_warnings():
        prompt, system = (_piped_text(encoding) if typed == "-" else typed for typed in (prompt, system))
        file, stream = (_STDIN, _stdin()) if str(file) == "-" else (file, None)
        text = None if file is None else read_text(file, encoding, stream)
    if prompt is not None and not prompt.strip():
        raise ValueError(f"The {prompt_name} is empty. Give some text.")
    if text is not None and not text.strip():
        raise ValueError(f"{file} is empty. Give a file with some text.")
    return prompt, system, text


def _stdin() -> BinaryIO:
    if sys.stdin is None:
        raise ValueError("Standard input is closed. Pipe some text into the command, or drop the dash.")
    if sys.stdin.isatty():
        errors.print("Reading standard input. End it with Ctrl-D.")
    return sys.stdin.buffer


def _piped_text(encoding: str | None) -> str:
    check_encoding(encoding)
    return decode(_STDIN, read_bytes(_STDIN, _stdin()), encoding).rstrip("\r\n")


def _check_typed(name: str, text: str | None) -> None:
    """Python keeps each byte of an argument that it cannot decode as half a surrogate pair."""
    if text is not None and replace_lone_surrogates(text) != text:
        raise ValueError(f"{name} has bytes that are not valid in this terminal's encoding. Set the terminal to UTF-8.")
