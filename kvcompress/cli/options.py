"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Model = Annotated[
    str | None, typer.Option(help="A hub id, a model folder or a .gguf file.", show_default="SmolLM2-135M-Instruct")
]
MethodName = Annotated[
    str,
    typer.Option(
        help="rehearsal, halving, halving_recentred, balancekv, kernel_halving, uniform, heavy_hitter or per_query."
    ),
]
Memory = Annotated[
    str | None,
    typer.Option(
        help="The most bytes that the KV cache may take: a share of the 16-bit cache, such as 1/16, or a size, such as "
        "512MiB. KV entries are both evicted and quantised. An entry is one token's key and value in one KV head.",
        show_default="1/8",
    ),
]
Offload = Annotated[
    str | None,
    typer.Option(
        metavar="cpu|FOLDER",
        help="Also keep every token at 8 bits, in host memory or in a folder. Each question reads that copy, and takes "
        "back the KV entries that it needs, so a far smaller --memory will do.",
    ),
]
OffloadLimit = Annotated[
    str | None,
    typer.Option(
        help="The most bytes that offloaded copies may take, such as 20GiB.",
        show_default="half of the machine's memory; none for a folder",
    ),
]
MinTokens = Annotated[
    int | None,
    typer.Option(min=0, help="A text stays exact, uncompressed, until it has this many tokens.", show_default="0"),
]
ProfileFile = Annotated[
    Path | None, typer.Option(help="The model's profile, from `kvcompress calibrate`. Compression then loses less.")
]
Keep = Annotated[
    str | None, typer.Option(help="The share of the KV entries to keep, in place of --memory: 0.25, 25% or 1/4.")
]
Budget = Annotated[int | None, typer.Option(help="The KV entries to keep per KV head, in place of --memory or --keep.")]
Bits = Annotated[
    int | None,
    typer.Option(
        help="Quantise KV entries to 2, 3, 4 or 8 bits. The first tokens, which draw much attention, get 8.",
        show_default="chosen under --memory, else not quantised",
    ),
]
When = Annotated[
    str | None,
    typer.Option(
        help="prefill compresses only the prompt. always also compresses during decoding, so that a long answer stays "
        "within the size.",
        show_default="always under --memory, else prefill",
    ),
]
System = Annotated[str | None, typer.Option(help="A system prompt.")]
MaxNewTokens = Annotated[int, typer.Option(min=1, help="The most tokens to generate.")]
Seed = Annotated[int, typer.Option(help="The seed of compression, and of any sampling.")]
Encoding = Annotated[
    str | None,
    typer.Option(help="The encoding of text files that are not Unicode, such as cp1252.", show_default="UTF-8"),
]
Device = Annotated[
    str | None,
    typer.Option(help="Where the model runs, such as cuda. auto spreads it over devices.", show_default="cpu"),
]
Dtype = Annotated[
    str | None,
    typer.Option(
        help="The weights' type: float32, bfloat16 or float16.", show_default="a named model's own, else float32"
    ),
]


def size_label(memory: str | None, keep: str | None) -> str:
    """Name the size as the user typed it, such as "memory 1/16"."""
    from kvcompress.compression.config import DEFAULT_MEMORY

    return f"memory {memory or DEFAULT_MEMORY}" if keep is None else f"keep {keep}"
