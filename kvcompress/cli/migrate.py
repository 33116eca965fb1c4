"""`kvcompress migrate`."""

from pathlib import Path
from typing import Annotated

import typer

from kvcompress.cli import options
from kvcompress.cli.terminal import loading_options, output, plain, showing_warnings, working


def migrate(
    folder: Annotated[Path, typer.Argument(help="The prefix cache's folder, as given to --store.")],
    model: Annotated[str, typer.Option(help="The model that made the prefixes: a hub id, a folder or a .gguf file.")],
    device: options.Device = None,
    dtype: options.Dtype = None,
) -> None:
    """Adopt a prefix cache's files of cache format 2 for the model that made them.

    Those files record only a sample of the weights, so you vouch for the model. Other models' files are left alone.
    You may interrupt the command, and run it again.
    """
    loading = loading_options(device, dtype)
    if not any(folder.expanduser().glob("kvcompress-store-*")):
        raise FileNotFoundError(f"{folder} holds no prefix cache. Name the folder that was given to --store.")
    with working("Loading the model"):
        from transformers import AutoModelForCausalLM

        from kvcompress import PrefixStore
        from kvcompress.cache.hf.loading import locate

        network = AutoModelForCausalLM.from_pretrained(locate(model), **loading)
    with showing_warnings(), working("Migrating"):
        count = PrefixStore(folder).migrate(network)
    output.print(plain(f"Adopted {count} stored {'prefix' if count == 1 else 'prefixes'} for {model}."), soft_wrap=True)
