"""Three comparisons, in which both engines get the same KV cache memory, and a soak test of ours."""

import random
from statistics import median
from typing import Any

from eval.bench_vllm.bench import Bench

SIDES = ("stock", "ours")
DOCUMENT_TOKENS = 3000
LONG_TOKENS = 8000
_SPARE = 384  # tokens beside a document: the template, the question, the answer, and the rest of a block


def stored(bench: Bench) -> dict[str, Any]:
    """Eight clients ask about eight documents, all of which both engines hold."""
    prompts = bench.prompts(8, DOCUMENT_TOKENS)
    cache_tokens = 10 * (DOCUMENT_TOKENS + _SPARE)
    runs = {side: bench.run(side, "stored", bench.model, cache_tokens, prompts=prompts) for side in SIDES}
    stock, ours = (median(runs[side]["tokens a second"]) for side in SIDES)
    return runs | {"times the tokens a second": ours / stock}


def shuffled(bench: Bench) -> dict[str, Any]:
    """16 documents are each asked four questions, and stock vLLM's cache holds two of them."""
    warm_up, *documents = bench.prompts(17, DOCUMENT_TOKENS)
    prompts = [prompt for document in documents for prompt in document]
    random.Random(0).shuffle(prompts)
    cache_tokens = 2 * (DOCUMENT_TOKENS + _SPARE)
    arguments = {"prompts": prompts, "warm_up": warm_up[0][-1300:]}
    runs = {side: bench.run(side, "shuffled", bench.model, cache_tokens, **arguments) for side in SIDES}
    stock, ours = (runs[side]["requests a second"] for side in SIDES)
    return runs | {"times the requests a second": ours / stock}


def capacity(bench: Bench) -> dict[str, Any]:
    """How many long requests run at once. The memory is the least in which the stock engine runs `room` of them."""
    model = bench.model_for_counts
    cache_tokens = bench.room * (LONG_TOKENS + 64) + 128  # a CPU's blocks have 128 tokens, and one is never used
    arguments = {"count": 12 * bench.room, "tokens": LONG_TOKENS}
    runs = {side: bench.run(side, "capacity", model, cache_tokens, **arguments) for side in SIDES}
    stock, ours = (runs[side]["requests at once"] for side in SIDES)
    return runs | {"times as many": ours / stock}


def soak(bench: Bench) -> dict[str, Any]:
    """500 mixed requests with aborts, in a memory that holds only some of their documents."""
    return bench.run("ours", "soak", bench.model_for_counts, 3000, count=500)


SECTIONS = {section.__name__: section for section in (stored, shuffled, capacity, soak)}
