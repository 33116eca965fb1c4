"""`kvcompress demo`."""

import copy
import time
from importlib.resources import files
from itertools import islice, pairwise
from statistics import median
from typing import Annotated, Any

import typer
from rich.table import Table

from kvcompress.cli.terminal import Device, MethodName, Model, load, mebibytes, output, plain, working

QUESTIONS = ("What is the name of the station's cat?", "What is the combination of the medicine cabinet?")
_ANSWER_TOKENS = 24


def demo(
    model: Model = None,
    method: MethodName = "rehearsal",
    keep: Annotated[str, typer.Option(help="The share kept: 0.25, 25% or 1/4.")] = "1/4",
    device: Device = None,
) -> None:
    """Ask about a 2000-token document: the full cache, a compressed one and random eviction, side by side."""
    from transformers import DynamicCache

    from kvcompress import CompressedCache, CompressionConfig
    from kvcompress.cache.generation import prefill
    from kvcompress.serving.document import document_ids, question_ids
    from kvcompress.storage.tensors import stock_bytes

    configs = {"full cache": None, f"{method}, keep {keep}": CompressionConfig(method, keep)}
    configs[f"random eviction, keep {keep}"] = CompressionConfig("uniform", keep)
    network, tokenizer = load(model, device)
    ids = document_ids(network, tokenizer, files("kvcompress.cli").joinpath("demo.txt").read_text(encoding="utf-8"))

    table, columns = Table("", show_lines=True), []
    for name, config in configs.items():
        with working(f"Reading {ids.shape[1]} tokens and answering: {name}"):
            empty = DynamicCache(config=network.config) if config is None else CompressedCache(network, config)
            cache, steps = prefill(network, empty, ids), list[float]()
            answers = [
                _answer(network, tokenizer, cache, question_ids(network, tokenizer, q), steps) for q in QUESTIONS
            ]
        memory = stock_bytes(cache) if config is None else cache.nbytes
        table.add_column(plain(name))
        columns.append([*answers, mebibytes(memory), f"{1000 * median(steps):.0f} ms" if steps else "not measured"])
    for row in zip([*QUESTIONS, "memory", "time per token"], *columns, strict=True):
        table.add_row(*map(plain, row))
    output.print(table)
    output.print("The document, compressed before any question was asked, says Marmalade and 58214.")


def _answer(model: Any, tokenizer: Any, cache: Any, question: Any, steps: list[float]) -> str:
    """Also adds the time of each decode step to `steps`."""
    from kvcompress.experiments.decoding import greedy

    tokens, times = [], []
    for token in islice(greedy(model, copy.deepcopy(cache), question), _ANSWER_TOKENS):
        tokens.append(int(token))
        times.append(time.perf_counter())
        if tokens[-1] == tokenizer.eos_token_id:
            break
    steps += [after - before for before, after in pairwise(times)]
    return tokenizer.decode(tokens, skip_special_tokens=True).strip()
