"""The command line. Each command imports torch only once it runs, so that `--help` is quick."""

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
    try:
        app()
    except (ValueError, OSError) as error:
        errors.print(plain(f"Error: {error}"), soft_wrap=True)
        raise SystemExit(2) from None
