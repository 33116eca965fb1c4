"""The command line. Each command imports torch only once it runs, so that `--help` is quick."""

import io
import sys
from typing import Annotated

import typer

from kvcompress import __version__
from kvcompress.checks import MissingExtraError
from kvcompress.cli import bench, calibrate, demo, evaluate, generate, migrate, serve
from kvcompress.cli.plan import command as plan_command
from kvcompress.cli.show import command as show_command
from kvcompress.cli.terminal import errors, output, plain

app = typer.Typer(
    help="Compress the KV cache of Hugging Face language models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(demo.demo)
app.command()(generate.generate)
app.command()(show_command.show)
app.command()(plan_command.plan)
app.command()(calibrate.calibrate)
app.command()(serve.serve)
app.command()(migrate.migrate)
app.command()(bench.bench)
app.command()(evaluate.census)
app.command("eval")(evaluate.evaluate)


def _print_version(wanted: bool) -> None:
    if wanted:
        output.print(f"kvcompress {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Options that come before the command. Their callbacks do the work."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # an answer may have characters that the terminal's encoding lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except (ValueError, OSError, MissingExtraError) as error:
        errors.print(plain(f"Error: {error}"), soft_wrap=True)
        raise SystemExit(2) from None
