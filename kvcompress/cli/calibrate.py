"""`kvcompress calibrate`."""

import logging
import time
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Table

from kvcompress.cli import options
from kvcompress.cli.terminal import check_out, errors, load, output, plain, showing_warnings


def calibrate(
    out: Annotated[Path, typer.Option(help="The profile's file, such as model.profile.safetensors.")],
    model: options.Model = None,
    corpus: Annotated[
        list[str] | None,
        typer.Option(
            help="Texts like those that you will compress: a text, HTML, PDF, DOCX, CSV or JSON file, or a folder of "
            "them. Repeatable.",
            show_default="texts that come with kvcompress",
        ),
    ] = None,
    encoding: options.Encoding = None,
    device: options.Device = None,
    dtype: Annotated[
        str | None,
        typer.Option(
            help="The weights' type: float32, bfloat16 or float16. The profile works with all three.",
            show_default="float32 on the CPU, else the model's own",
        ),
    ] = None,
) -> None:
    """Make a model's profile, with which compression loses less, and see which size is safe.

    Do it once for each model, and then pass --profile FILE wherever you pass --memory.
    It ends by measuring sizes from 1/4 to 1/32 beside a 4-bit cache, on a text that it did not calibrate on: the KL
    divergence, exact quotes, bytes and time.
    """
    check_out(out, "profile")
    if dtype is None and device in (None, "cpu"):
        dtype = "float32"  # most CPUs are far slower in 16 bits

    from kvcompress.calibration.calibrating import calibrate_on
    from kvcompress.calibration.measuring import measure
    from kvcompress.calibration.passages import choose_passages
    from kvcompress.experiments.corpus import read_corpus

    with showing_warnings():
        texts = [document.text for document in read_corpus(corpus, encoding)] if corpus else None
    network, tokenizer = load(model, device, dtype)
    start = time.monotonic()
    with showing_warnings(logging.INFO):
        passages = choose_passages(tokenizer, texts)
        profile = calibrate_on(network, tokenizer, passages.calibration)
        profile.save(out)
        errors.print(plain(f"Saved {out}, after {time.monotonic() - start:.0f} s. Now measuring it."), soft_wrap=True)
        measurement = measure(network, tokenizer, profile, passages.held_out)
    _print(measurement, out)


def _print(measurement: Any, path: Path) -> None:
    columns = "cache", "share", "KL a token", "its error", "exact quotes", "bytes", "seconds"
    table = Table(*columns, box=None, pad_edge=False)
    costs = {"4 bits": measurement.four_bits} | {f"memory {size}": cost for size, cost in measurement.sizes.items()}
    for name, cost in costs.items():
        quality = f"{cost.kl:.2g}", f"{cost.standard_error:.1g}", f"{cost.exact}/{measurement.quotes}"
        table.add_row(name, f"{cost.share:.1%}", *quality, f"{cost.nbytes:,}", f"{cost.seconds:.2f}")
    output.print(table)
    output.print(
        f"A share is of the full cache in 16 bits. The KL divergence is from the full cache, with its standard error, "
        f"on the answers to {measurement.questions} questions about a text of {measurement.tokens} tokens. The quotes "
        f"are of code, hashes, paths and arguments, and the full cache gets {measurement.exact_in_full} right. The "
        f"seconds are the compression's, after a prefill of {measurement.prefill_seconds:.2f}. That is a rough guide: "
        "`kvcompress eval questions` measures more."
    )
    size = measurement.smallest_as_good
    if size is None:
        verdict = f"Even 1/4 loses more than a 4-bit cache here. Try --memory 1/3 --profile {path}"
    else:
        verdict = f"The smallest size that is as good as a 4-bit cache is {size}. Use --memory {size} --profile {path}"
    output.print(plain(verdict), soft_wrap=True)
