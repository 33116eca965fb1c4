"""The command line. Each command imports torch only once it runs, so that `--help` is quick."""

import io
import sys

import typer

from kvcompress.cli import demo, evaluate, generate
from kvcompress.cli.terminal import errors, plain

app = typer.Typer(
    help="Shrink the key-value cache of Hugging Face language models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(demo.demo)
app.command()(generate.generate)
app.command()(evaluate.census)
app.command("eval")(evaluate.evaluate)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # an answer may have characters that the terminal's encoding lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except (ValueError, OSError) as error:
        errors.print(plain(f"Error: {error}"), soft_wrap=True)
        raise SystemExit(2) from None
