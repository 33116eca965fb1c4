"""`kvcompress bench`."""

import platform
from dataclasses import replace
from importlib.metadata import version
from typing import Annotated, Any

import typer
from rich.table import Table

from kvcompress import __version__
from kvcompress.cli import options
from kvcompress.cli.terminal import load, mebibytes, output, plain, working


def bench(
    model: options.Model = None,
    device: options.Device = None,
    tokens: Annotated[int, typer.Option(min=1, help="The length of the prompt, in tokens.")] = 2048,
    memory: options.Memory = None,
    min_tokens: options.MinTokens = None,
    profile: options.ProfileFile = None,
    keep: options.Keep = None,
    bits: options.Bits = None,
) -> None:
    """Check the attention kernels on this machine, then time a compressed KV cache beside the full one.

    The output is made to be pasted into a report.
    """
    from kvcompress import CompressedCache, CompressionConfig
    from kvcompress.cache.generation.prefill import prefill
    from kvcompress.experiments import speed

    config = CompressionConfig(keep=keep, memory=memory, bits=bits, min_tokens=min_tokens, profile=profile)
    name = options.size_label(memory, keep)
    network, tokenizer = load(model, device)
    ids = speed.sample_ids(network, tokenizer, tokens)
    _print_machine(network)
    with working("Checking the kernels, which are compiled on their first use"):
        layers = prefill(network, CompressedCache(network, config), ids[:, :1]).state.compressed_layers
        all_agree = _check_backends(layers.values())
        for each in (replace(config, min_tokens=0), None):
            speed.measure(network, ids[:, : speed.WARM_UP_TOKENS], each)
    if not all_agree:
        raise typer.Exit(1)

    results = {}
    for label, each in ((name, config), ("full cache", None)):
        with working(f"Prefilling {tokens} tokens and decoding: {label}", spinner=False):
            results[label] = speed.measure(network, ids, each)
    table = Table(f"{tokens} tokens", "prefill", "tokens a second", "cache", "peak memory above the model", box=None)
    for label, result in results.items():
        seconds = f"{result.prefill_seconds:.2f} s"
        peak = "not measured" if result.peak_bytes is None else mebibytes(result.peak_bytes)
        table.add_row(plain(label), seconds, f"{result.tokens_per_second:.1f}", mebibytes(result.cache_bytes), peak)
    output.print(table)


def _print_machine(model: Any) -> None:
    import torch

    hardware = f"{platform.machine()}, {torch.get_num_threads()} threads"
    if model.device.type == "cuda":
        hardware = torch.cuda.get_device_name(model.device)
    packages = ", ".join(f"{package} {version(package)}" for package in ("torch", "transformers"))
    dtype = str(model.dtype).removeprefix("torch.")
    output.print(plain(f"kvcompress {__version__}, {packages}, on {platform.system()}"))
    output.print(plain(f"{type(model).__name__} in {dtype} on {model.device} ({hardware})"))


def _check_backends(layers: Any) -> bool:
    from kvcompress.attention.backends import VARIABLE, check_backend

    all_agree = True
    kinds = dict.fromkeys((layer.keys.device, layer.dtype, layer.head_dims) for layer in layers)
    for device, dtype, head_dims in kinds:
        check = check_backend(device, dtype, head_dims)
        verdict = "agrees with" if check.agrees else "DIFFERS from"
        line = f"Back end on {device}: {check.name}"
        if check.name != "portable":
            line += f", which {verdict} the portable path (largest difference {check.difference:.1g})"
        output.print(line + ("." if check.agrees else f". Set {VARIABLE}=portable, and please report this."))
        all_agree &= check.agrees
    return all_agree
