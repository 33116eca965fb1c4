"""`kvcompress bench`."""

import json
import platform
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Table

from kvcompress import __version__
from kvcompress.cli import options
from kvcompress.cli.terminal import cache_size, load, loading_options, mebibytes, output, plain, working


def bench(
    model: options.Model = None,
    shape: Annotated[
        str | None,
        typer.Option(help="In place of --model, use random bfloat16 weights of this shape: llama-3.1-8b."),
    ] = None,
    device: options.Device = None,
    dtype: options.Dtype = None,
    tokens: Annotated[int, typer.Option(min=1, help="The length of the prompt, in tokens.")] = 2048,
    memory: options.Memory = None,
    offload: options.Offload = None,
    offload_limit: options.OffloadLimit = None,
    min_tokens: options.MinTokens = None,
    profile: options.ProfileFile = None,
    keep: options.Keep = None,
    bits: options.Bits = None,
    json_file: Annotated[
        Path | None, typer.Option("--json", dir_okay=False, help="Also write the results to this file.")
    ] = None,
) -> None:
    """Check the attention kernels on this machine, then time a compressed KV cache beside the full one.

    The output is made to be pasted into a report. The exit status is 1 if the kernels fail their check.
    """
    from kvcompress import CompressedCache, CompressionConfig
    from kvcompress.attention.backends import backend_name
    from kvcompress.cache.generation.prefill import prefill
    from kvcompress.experiments import speed

    if model is not None and shape is not None:
        raise ValueError("Both --model and --shape were given. Give one: --shape makes a model with random weights.")
    config = CompressionConfig(
        keep=keep,
        memory=memory,
        bits=bits,
        min_tokens=min_tokens,
        profile=profile,
        offload=offload,
        offload_limit=offload_limit,
    )
    network, tokenizer = load(model, device, dtype) if shape is None else (_random_model(shape, device, dtype), None)
    ids = speed.sample_ids(network, tokenizer, tokens)
    report = _describe_machine(network) | {"model": shape or network.name_or_path, "tokens": tokens}
    with working("Checking the kernels, which are compiled on their first use"):
        layers = prefill(network, CompressedCache(network, config), ids[:, :1]).state.compressed_layers
        kinds = dict.fromkeys((layer.keys.device, layer.dtype, layer.head_dims) for layer in layers.values())
        report["kernels_agree"] = all([_check_backend(*kind) for kind in kinds])
        report["backends"] = sorted({backend_name(*kind) for kind in kinds})
        _write(json_file, report)
        if not report["kernels_agree"]:
            raise typer.Exit(1)
        for each in (replace(config, min_tokens=0), None):
            speed.measure(network, ids[:, : speed.WARM_UP_TOKENS], each)

    results = {}
    for label, each in ((options.size_label(memory, keep), config), ("full cache", None)):
        with working(f"Prefilling {tokens} tokens and decoding: {label}", spinner=False):
            results[label] = speed.measure(network, ids, each)
    table = Table(f"{tokens} tokens", "prefill", "tokens a second", "cache", "peak memory above the model", box=None)
    for label, result in results.items():
        seconds = f"{result.prefill_seconds:.2f} s"
        peak = "not measured" if result.peak_bytes is None else mebibytes(result.peak_bytes)
        size = cache_size(result.cache_bytes, result.offloaded_bytes)
        table.add_row(plain(label), seconds, f"{result.tokens_per_second:.1f}", size, peak)
    output.print(table)
    _write(json_file, report | {"results": {label: asdict(result) for label, result in results.items()}})


def _random_model(shape: str, device: str | None, dtype: str | None) -> Any:
    import torch

    from kvcompress.experiments.speed import SHAPES, random_model

    if shape not in SHAPES:
        raise ValueError(f"There is no shape {shape!r}. Use {' or '.join(SHAPES)}, or name a model with --model.")
    try:
        place = torch.device(loading_options(device, dtype).get("device_map", "cpu"))
    except RuntimeError:
        raise ValueError(f"--shape needs a single device, such as cuda, and not {device!r}.") from None
    with working("Making random weights"):
        return random_model(SHAPES[shape], place, getattr(torch, "bfloat16" if dtype in (None, "auto") else str(dtype)))


def _describe_machine(model: Any) -> dict[str, Any]:
    """Print what the figures depend on, and return it."""
    import torch
    import transformers

    hardware = f"{platform.machine()}, {torch.get_num_threads()} threads"
    if model.device.type == "cuda":
        hardware = torch.cuda.get_device_name(model.device)
    versions = {"kvcompress": __version__, "torch": torch.__version__, "transformers": transformers.__version__}
    dtype = str(model.dtype).removeprefix("torch.")
    output.print(plain(f"{', '.join(map(' '.join, versions.items()))}, on {platform.system()}"))
    output.print(plain(f"{type(model).__name__} in {dtype} on {model.device} ({hardware})"))
    return {"format": 1, "versions": versions, "device": str(model.device), "hardware": hardware, "dtype": dtype}


def _check_backend(device: Any, dtype: Any, head_dims: tuple[int, int]) -> bool:
    """Print how the device's back end compares with the portable path, and return whether they agree."""
    from kvcompress.attention.backends import VARIABLE, check_backend

    with warnings.catch_warnings():
        # Kernels that fail their first use only warn, and the portable path would then be timed in their place.
        warnings.filterwarnings("error", category=RuntimeWarning, module=check_backend.__module__)
        try:
            check = check_backend(device, dtype, head_dims)
        except RuntimeWarning as failure:
            output.print(plain(f"Back end on {device}: FAILED. {failure} Please report this."))
            return False
    verdict = "agrees with" if check.agrees else "DIFFERS from"
    line = f"Back end on {device}: {check.name}"
    if check.name != "portable":
        line += f", which {verdict} the portable path (largest difference {check.difference:.1g})"
    output.print(line + ("." if check.agrees else f". Set {VARIABLE}=portable, and please report this."))
    return check.agrees


def _write(path: Path | None, report: dict[str, Any]) -> None:
    from kvcompress.files import write_text

    if path is not None:
        write_text(path, json.dumps(report, indent=1) + "\n")
