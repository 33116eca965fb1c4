"""The command's options, and its report."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table

from kvcompress.checks import parse_size
from kvcompress.cli import options
from kvcompress.cli.plan.gpus import USABLE_SHARE, gpu_bytes
from kvcompress.cli.terminal import output, plain

if TYPE_CHECKING:
    from kvcompress.cli.plan.footprints import HostPlan
    from kvcompress.cli.plan.plans import Plan


def plan(
    model: Annotated[str, typer.Argument(help="A hub id, a model folder or a config.json.", show_default=False)],
    gpu: Annotated[
        str | None, typer.Option(help="A GPU's memory, such as 80GiB, or its name, such as H100.", show_default=False)
    ] = None,
    tokens: Annotated[
        int | None,
        typer.Option(min=1, help="The length of a conversation.", show_default="32000, or the model's limit"),
    ] = None,
    memory: options.Memory = None,
    offload: options.Offload = None,
    offload_limit: options.OffloadLimit = None,
    min_tokens: Annotated[
        int | None, typer.Option(min=0, help="A text stays exact until it has this many tokens.", show_default="4096")
    ] = None,
    weights: Annotated[
        str | None,
        typer.Option(help="The size of the weights, such as 18GiB.", show_default="estimated from the config"),
    ] = None,
) -> None:
    """Say whether a model is supported, what a conversation's KV cache takes, and how many fit on a GPU.

    Only the model's config is read, so it needs no weights, no GPU and no vLLM.
    """
    gpu_size = None if gpu is None else gpu_bytes(gpu)
    weight_bytes = None if weights is None else parse_size(weights, "--weights")

    from kvcompress import CompressionConfig
    from kvcompress.cli.plan.plans import Plan
    from kvcompress.cli.plan.skeleton import read_config

    compression = CompressionConfig(memory=memory, min_tokens=min_tokens, offload=offload, offload_limit=offload_limit)
    planned = Plan(read_config(model), compression, tokens, gpu_size, weight_bytes)
    _describe_model(planned, gpu_size)
    hosts = {"transformers": planned.in_transformers, f"vLLM, with max_model_len={planned.tokens}": planned.in_vllm}
    for name, host in hosts.items():
        _say("")
        if host.refusal is not None:
            _say(f"{name}: not supported. {host.refusal}")
        elif not host.caches:
            _say(f"{name}: unknown.")
        else:
            _say(f"{name}: supported. A conversation of {planned.tokens:,} tokens:")
            output.print(_table(planned, host, options.size_label(memory, None), gpu_size))
        for note in host.notes:
            _say(note)


def _describe_model(planned: "Plan", gpu_size: int | None) -> None:
    from kvcompress.attention.backends import _MAX_HEAD_DIM
    from kvcompress.cli.plan.footprints import readable

    weights = f"an unknown size of weights ({planned.weights.form})"
    if planned.weights.nbytes is not None:
        weights = f"{readable(planned.weights.nbytes)} of weights ({planned.weights.form})"
    _say(f"{type(planned.model).__name__}, with {weights}.")
    if kinds := Counter(layer.kind for layer in planned.layers):
        _say("Its layers: " + "; ".join(f"{count} with {kind}" for kind, count in kinds.items()) + ".")
    if wide := sum(layer.head_dim > _MAX_HEAD_DIM for layer in planned.layers):
        _say(f"Heads of over {_MAX_HEAD_DIM} channels take the slow portable path on a GPU: here, in {wide} layers.")
    if gpu_size is None:
        return
    left = planned.cache_memory
    usable = f"Weights and caches get {USABLE_SHARE:.0%} of the GPU's {readable(gpu_size)}"
    if left > 0:
        _say(f"{usable}, which leaves {readable(left)} for caches.")
    else:
        _say(f"{usable}, which the weights alone exceed. Take a quantised checkpoint, or a larger --gpu.")


def _table(planned: "Plan", host: "HostPlan", size_label: str, gpu_size: int | None) -> Table:
    from kvcompress.cli.plan.footprints import COMPRESSED, readable

    table = Table("KV cache", box=None)
    for heading in ("holds", "at most", *(["how many fit"] if gpu_size else [])):
        table.add_column(heading, justify="right")
    for cache in host.caches:
        name = f"{cache.name}, {size_label}" if cache.name == COMPRESSED else cache.name
        fitting = [f"{planned.fitting(cache):,}"] if gpu_size else []
        table.add_row(plain(name), readable(cache.held), readable(cache.most), *fitting)
    return table


def _say(line: str) -> None:
    output.print(plain(line), soft_wrap=True)
