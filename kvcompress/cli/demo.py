"""`kvcompress demo`."""

import copy
import time
from dataclasses import replace
from importlib.resources import files
from itertools import islice, pairwise
from statistics import median
from typing import Any

from rich.table import Table

from kvcompress.cli import options
from kvcompress.cli.terminal import cache_size, load, mebibytes, output, plain, working

QUESTIONS = ("What is the name of the station's cat?", "What is the combination of the medicine cabinet?")
_ANSWER_TOKENS = 24


def demo(
    model: options.Model = None,
    method: options.MethodName = "rehearsal",
    memory: options.Memory = None,
    offload: options.Offload = None,
    offload_limit: options.OffloadLimit = None,
    min_tokens: options.MinTokens = None,
    profile: options.ProfileFile = None,
    keep: options.Keep = None,
    bits: options.Bits = None,
    device: options.Device = None,
) -> None:
    """Compare the full KV cache, a compressed one and random eviction, on questions about a 2000-token document."""
    from kvcompress import CompressionConfig
    from kvcompress.cache.document import document_ids
    from kvcompress.experiments.speed import prefill_cache

    config = CompressionConfig(
        method,
        keep,
        memory=memory,
        bits=bits,
        min_tokens=min_tokens,
        profile=profile,
        offload=offload,
        offload_limit=offload_limit,
    )
    size = options.size_label(memory, keep)
    if bits is not None:
        size += f", {bits} bits"
    configs = {
        "full cache": None,
        f"{method}, {size}{', offloaded' if offload else ''}": config,
        f"random eviction, {size}": replace(config, method="uniform", profile=None, offload=None, offload_limit=None),
    }

    network, tokenizer = load(model, device)
    text = files("kvcompress.cli").joinpath("demo.txt").read_text(encoding="utf-8")
    ids = document_ids(network, tokenizer, text)
    table = Table("", show_lines=True)
    columns = [[*QUESTIONS, "memory", "share of the 16-bit cache", "time per token"]]
    for name, each in configs.items():
        has_progress_bar = each is not None and each.memory is not None
        with working(f"Prefilling {ids.shape[1]} tokens and answering: {name}", spinner=not has_progress_bar):
            cache, nbytes = prefill_cache(network, ids, each)
            answers, step = _answer(network, tokenizer, cache)
        memory_used = cache_size(nbytes, 0 if each is None else cache.offloaded_bytes)
        del cache  # the next one needs its memory
        if each is None:
            bytes_in_16_bits = nbytes * 2 // network.dtype.itemsize
        table.add_column(plain(name))
        columns.append([*answers, memory_used, f"{nbytes / bytes_in_16_bits:.1%}", step])
    for row in zip(*columns, strict=True):
        table.add_row(*map(plain, row))
    output.print(table)
    dtype = str(network.dtype).removeprefix("torch.")
    output.print(f"Shares are of the full cache in 16 bits, {mebibytes(bytes_in_16_bits)}. This model runs in {dtype}.")
    if ids.shape[1] < (min_tokens or 0):
        output.print("The document has fewer tokens than --min-tokens, so it was not compressed.")
    else:
        output.print("The document was compressed before any question was asked.")
    output.print("The correct answers are Marmalade and 58214.")


def _answer(model: Any, tokenizer: Any, cache: Any) -> tuple[list[str], str]:
    """Return the answer to each question, and the median time of a decode step."""
    from kvcompress.cache.document import question_ids
    from kvcompress.experiments.decoding import greedy

    answers = []
    steps = []
    for question in QUESTIONS:
        ids = question_ids(model, tokenizer, question)
        tokens = []
        times = []
        for token in islice(greedy(model, copy.deepcopy(cache), ids), _ANSWER_TOKENS):
            tokens.append(int(token))
            times.append(time.perf_counter())
            if tokens[-1] == tokenizer.eos_token_id:
                break
        answers.append(tokenizer.decode(tokens, skip_special_tokens=True).strip())
        steps += [after - before for before, after in pairwise(times)]
    return answers, f"{1000 * median(steps):.0f} ms" if steps else "not measured"
