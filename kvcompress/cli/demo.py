"""`kvcompress demo`."""

import copy
import time
from dataclasses import dataclass, replace
from importlib.resources import files
from itertools import islice, pairwise
from statistics import median
from typing import Annotated, Any

from rich.table import Table

from kvcompress.cli.terminal import (
    METHOD_OPTION,
    Bits,
    Device,
    Keep,
    Memory,
    Model,
    ProfileFile,
    load,
    mebibytes,
    output,
    plain,
    working,
)

QUESTIONS = ("What is the name of the station's cat?", "What is the combination of the medicine cabinet?")
_ANSWER_TOKENS = 24


@dataclass(frozen=True)
class _Result:
    answers: list[str]
    nbytes: int
    step_seconds: list[float]


def demo(
    model: Model = None,
    method: Annotated[str | None, METHOD_OPTION] = None,
    memory: Memory = None,
    profile: ProfileFile = None,
    keep: Keep = None,
    bits: Bits = None,
    device: Device = None,
) -> None:
    """Compare the full KV cache, a compressed one and random eviction, on questions about a 2000-token document.

    The default is --memory 1/16. With --method and no size, it is --keep 1/4.
    """
    from kvcompress import CompressionConfig
    from kvcompress.cache.document import document_ids

    if memory is None and keep is None:
        if method is None:
            memory = "1/16"
        else:
            keep = "1/4"
    method = "rehearsal" if method is None else method
    config = CompressionConfig(method, keep, memory=memory, bits=bits, profile=profile)
    size = f"keep {keep}" if memory is None else f"memory {memory}"
    if bits is not None:
        size += f", {bits} bits"
    configs = {
        "full cache": None,
        f"{method}, {size}": config,
        f"random eviction, {size}": replace(config, method="uniform", profile=None),
    }

    network, tokenizer = load(model, device)
    text = files("kvcompress.cli").joinpath("demo.txt").read_text(encoding="utf-8")
    ids = document_ids(network, tokenizer, text)
    results = {}
    for name, each in configs.items():
        has_progress_bar = each is not None and each.memory is not None
        with working(f"Prefilling {ids.shape[1]} tokens and answering: {name}", spinner=not has_progress_bar):
            results[name] = _prefill_and_answer(network, tokenizer, ids, each)

    bytes_in_16_bits = results["full cache"].nbytes * 2 // network.dtype.itemsize
    output.print(_table(results, bytes_in_16_bits))
    dtype = str(network.dtype).removeprefix("torch.")
    output.print(f"Shares are of the full cache in 16 bits, {mebibytes(bytes_in_16_bits)}. This model runs in {dtype}.")
    output.print("The document was compressed before any question was asked.")
    output.print("The correct answers are Marmalade and 58214.")


def _prefill_and_answer(model: Any, tokenizer: Any, ids: Any, config: Any) -> _Result:
    """Answer each question from a cache with this `config`, or from the full cache if it is None."""
    from kvcompress.cache.document import question_ids
    from kvcompress.experiments.speed import prefill_cache

    cache, nbytes = prefill_cache(model, ids, config)
    answers = []
    step_seconds = []
    for question in QUESTIONS:
        answer, seconds = _answer(model, tokenizer, cache, question_ids(model, tokenizer, question))
        answers.append(answer)
        step_seconds += seconds
    return _Result(answers, nbytes, step_seconds)


def _answer(model: Any, tokenizer: Any, cache: Any, question: Any) -> tuple[str, list[float]]:
    """Return the answer, and the seconds that each decode step took."""
    from kvcompress.experiments.decoding import greedy

    tokens = []
    times = []
    for token in islice(greedy(model, copy.deepcopy(cache), question), _ANSWER_TOKENS):
        tokens.append(int(token))
        times.append(time.perf_counter())
        if tokens[-1] == tokenizer.eos_token_id:
            break
    answer = tokenizer.decode(tokens, skip_special_tokens=True).strip()
    return answer, [after - before for before, after in pairwise(times)]


def _table(results: dict[str, _Result], bytes_in_16_bits: int) -> Table:
    table = Table("", show_lines=True)
    columns = [[*QUESTIONS, "memory", "share of the 16-bit cache", "time per token"]]
    for name, result in results.items():
        table.add_column(plain(name))
        share = f"{result.nbytes / bytes_in_16_bits:.1%}"
        step = f"{1000 * median(result.step_seconds):.0f} ms" if result.step_seconds else "not measured"
        columns.append([*result.answers, mebibytes(result.nbytes), share, step])
    for row in zip(*columns, strict=True):
        table.add_row(*map(plain, row))
    return table
