"""Score quantised caches on the token ids of a `kvcompress eval fidelity` run, for its setting `peers`.

    python eval/quantised_fidelity.py runs/fidelity/tasks.jsonl quantised.jsonl

One prefill serves them all: each rounds the context's pairs and restores them, and the probes' own pairs stay exact.
Bytes are the codes and their scales, with scales in 16 bits. A model with sliding layers gets no row for
transformers' QuantizedCache, which refuses it.
"""

import argparse
import copy
import json
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import gguf
import scipy.linalg
import torch
from torch import Tensor
from transformers import DynamicCache
from transformers.cache_utils import QuantoQuantizedLayer

from kvcompress import load_model
from kvcompress.cache.generation.prefill import prefill
from kvcompress.experiments.fidelity.probes import Task, read_tasks, replies_from, score
from kvcompress.experiments.fidelity.sizes import full_cache_bytes_in_16_bits

# Takes a layer's keys and values, [1, heads, tokens, width]. Gives them back after rounding, with the bytes stored.
RoundTrip = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, int]]
QUANTO_GROUP = 64


def quanto(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor, int]:
    """A layer of transformers' QuantizedCache at its best setting: 4 bits, with keys grouped along the tokens."""
    _, heads, tokens, _ = keys.shape
    if heads * tokens % QUANTO_GROUP:
        raise ValueError(f"quanto needs heads x tokens to divide by {QUANTO_GROUP}, not {heads} x {tokens}.")
    layer = QuantoQuantizedLayer(nbits=4, axis_key=-1, axis_value=0, q_group_size=QUANTO_GROUP)
    layer.update(keys, values)
    restored_keys, restored_values = layer.update(keys[:, :, :0], values[:, :, :0])
    numbers = keys.numel() + values.numel()
    return restored_keys, restored_values, numbers // 2 + numbers // QUANTO_GROUP * 4  # a scale and a shift a group


def fp8(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor, int]:
    """E4M3 with no scale."""
    largest = torch.finfo(torch.float8_e4m3fn).max
    key_codes = keys.clamp(-largest, largest).to(torch.float8_e4m3fn)
    value_codes = values.clamp(-largest, largest).to(torch.float8_e4m3fn)
    return key_codes.to(keys.dtype), value_codes.to(values.dtype), key_codes.nbytes + value_codes.nbytes


def llama_cpp(keys: Tensor, values: Tensor, block_type: str, rotate: bool) -> tuple[Tensor, Tensor, int]:
    restored_keys, key_bytes = _through_gguf(keys, block_type, rotate)
    restored_values, value_bytes = _through_gguf(values, block_type, rotate)
    return restored_keys, restored_values, key_bytes + value_bytes


def _through_gguf(vectors: Tensor, block_type: str, rotate: bool) -> tuple[Tensor, int]:
    width = vectors.shape[-1]
    rotation = _hadamard(width) if rotate else torch.eye(width)
    ggml_type = gguf.GGMLQuantizationType[block_type]
    blocks = gguf.quantize((vectors.float().cpu() @ rotation).numpy(), ggml_type)
    restored = torch.from_numpy(gguf.dequantize(blocks, ggml_type)) @ rotation.T
    return restored.to(vectors), blocks.nbytes


def _hadamard(width: int) -> Tensor:
    """An orthogonal matrix of Hadamard blocks, each as large as the largest power of two that divides `width`."""
    size = width & -width
    block = torch.from_numpy(scipy.linalg.hadamard(size)).float() / size**0.5
    return torch.block_diag(*[block] * (width // size))


# Each peer's round trip, and the package that does its rounding.
PEERS: dict[str, tuple[RoundTrip, str]] = {
    "QuantizedCache, 4 bits": (quanto, "optimum-quanto"),
    "fp8": (fp8, "torch"),
    "llama.cpp q8_0": (partial(llama_cpp, block_type="Q8_0", rotate=False), "gguf"),
    "llama.cpp q4_0, rotated": (partial(llama_cpp, block_type="Q4_0", rotate=True), "gguf"),
}


def measure(model: Any, task: Task) -> Iterator[dict[str, Any]]:
    stock = prefill(model, DynamicCache(config=model.config), torch.tensor([task.context], device=model.device))
    full = replies_from(model, stock, task)
    for name, (round_trip, package) in PEERS.items():
        if round_trip is quanto and any(stock.is_sliding):
            continue
        cache = copy.deepcopy(stock)
        stored = 0
        for layer in cache.layers:
            layer.keys, layer.values, layer_bytes = round_trip(layer.keys, layer.values)
            stored += layer_bytes
        yield {
            "format": 1,
            "kind": "probes",
            "task": task.digest,
            "document": task.document,
            "tokens": len(task.context),
            "method": name,
            "keep": 1.0,
            "seed": 0,
            "bytes": stored,
            "memory": stored / sum(layer.keys.nbytes + layer.values.nbytes for layer in stock.layers),
            "share": stored / full_cache_bytes_in_16_bits(stock),
            "full_needle": score(task, full, full)["needle"],
            **score(task, full, replies_from(model, cache, task)),
            package: version(package),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--model", help="the run's model, if it was not the default")
    args = parser.parse_args()

    tasks = read_tasks(args.tasks)
    model, _ = load_model(args.model)
    with torch.no_grad(), args.out.open("w") as out:
        for task in tasks:
            for row in measure(model, task):
                print(json.dumps(row), file=out, flush=True)
            print(f"{task.document}: done", flush=True)


if __name__ == "__main__":
    main()
