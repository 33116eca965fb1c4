"""The comparisons, in which both engines get the same KV cache memory, and a soak test of ours.

Our engine has its default settings, except in the sections on documents.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any

from transformers import AutoConfig

from eval.bench_vllm.bench import Bench, Engine, Model
from kvcompress import CompressionConfig
from kvcompress.cli.plan.gpus import gpu_bytes
from kvcompress.cli.plan.plans import Plan

LONG_TOKENS = 8000
SYSTEM_TOKENS = 128
CHAT_TOKENS = (200, 2000)  # the shortest prompt and the longest, the system prompt included
AGENTS = 16
TURN_TOKENS = 500  # of an agent, its answer included
ANSWER_TOKENS = 32
DOCUMENT_TOKENS = 3000

_SPARE = 384  # tokens beside a document: the template, the question, the answer, and the rest of a block
_STEP = {"max_num_batched_tokens": 2048}  # the default of `vllm serve`, but on the largest GPUs
_DOCUMENTS = {"memory": "1/16", "min_tokens": 0}  # they are shorter than the default `min_tokens`


@dataclass(frozen=True)
class Ratio:
    """One figure of ours over the stock engine's, beside its target."""

    figure: str
    stock: float
    ours: float
    target: float
    is_ceiling: bool = False

    @property
    def is_met(self) -> bool:
        return self.ours <= self.target * self.stock if self.is_ceiling else self.ours >= self.target * self.stock

    @property
    def figures(self) -> dict[str, Any]:
        return {
            "figure": self.figure,
            "ours / stock": self.ours / self.stock,
            "target": self.target,
            "met": self.is_met,
        }

    def __str__(self) -> str:
        target = f"at {'most' if self.is_ceiling else 'least'} {self.target:g}"
        return (
            f"{self.figure}, stock {self.stock:.3g}, ours {self.ours:.3g}. The ratio is {self.ours / self.stock:.3f}, "
            f"and its target is {target}: {'met' if self.is_met else 'MISSED'}."
        )


Result = tuple[dict[str, Any], Ratio | None]


def _judged(runs: dict[str, Any], figure: str, target: float, is_ceiling: bool = False) -> Result:
    return runs, Ratio(figure, runs["stock"][figure], runs["ours"][figure], target, is_ceiling)


def _room_for(requests: int) -> int:
    """Return the fewest tokens in which the stock engine runs so many long requests."""
    return requests * (LONG_TOKENS + 64) + 128  # a CPU's blocks have 128 tokens, and one is never used


# Short chats.


def chats(bench: Bench) -> Result:
    """Eight clients send three rounds of 24 chats, and each gets 64 tokens. The memory holds all eight."""
    size = bench.count(24, smoke=3)
    warm_up, *rounds = _chats(bench, rounds=4, size=size)
    engine = Engine(bench.model(), 10 * (CHAT_TOKENS[1] + 64), _STEP)
    return _judged(bench.compare("chats", engine, rounds=rounds, warm_up=warm_up[:8]), "requests a second", 0.95)


def chats_at_once(bench: Bench) -> Result:
    """64 chats arrive together, and the memory holds about half. Both engines' blocks have the same size."""
    (prompts,) = _chats(bench, rounds=1, size=64)
    engine = Engine(bench.model_for_counts, _room_for(4), _STEP | {"block_size": 32})
    return _judged(bench.compare("at_once", engine, prompts=prompts), "requests at once", 0.95)


def _chats(bench: Bench, rounds: int, size: int) -> list[list[list[int]]]:
    """Each round has new texts after one system prompt. Their lengths are evenly spread, and shuffled."""
    shortest, longest = CHAT_TOKENS
    lengths = [shortest + (longest - shortest) * index // (size - 1) for index in range(size)]
    text = iter(bench.passages(1, rounds * sum(lengths))[0])
    system = list(islice(text, SYSTEM_TOKENS))
    draw = random.Random(0)
    return [
        [system + list(islice(text, length - SYSTEM_TOKENS)) for length in draw.sample(lengths, size)]
        for _ in range(rounds)
    ]


# Long conversations.


def agents_tight(bench: Bench) -> Result:
    """16 agents each grow to 8000 tokens in 16 turns, and the stock cache holds two."""
    return _judged(_agents(bench, room=2), "turns a second", 3)


def agents_roomy(bench: Bench) -> Result:
    """The same agents, where the stock cache holds all."""
    return _judged(_agents(bench, room=AGENTS), "turns a second", 0.9)


def _agents(bench: Bench, room: int) -> dict[str, Any]:
    warm_up, *texts = bench.passages(1 + bench.count(AGENTS, smoke=3), LONG_TOKENS)
    turn = bench.count(TURN_TOKENS, smoke=2000)
    inputs = [[text[start : start + turn - ANSWER_TOKENS] for start in range(0, LONG_TOKENS, turn)] for text in texts]
    engine = Engine(bench.model_for_agents, _room_for(room), _STEP)
    return bench.compare("agents", engine, inputs=inputs, answer=ANSWER_TOKENS, warm_up=_warming(warm_up))


def gaps(bench: Bench) -> Result:
    """While a short chat is being answered, one prompt of 8000 tokens arrives, and later two at once."""
    chat, warm_up, first, *others = bench.passages(5, LONG_TOKENS)
    arguments = {"chat": chat[: CHAT_TOKENS[0]], "waves": [[first], others], "warm_up": _warming(warm_up)}
    runs = bench.compare("gaps", Engine(bench.model(), _room_for(4), _STEP), **arguments)
    return _judged(runs, "longest gap", 2, is_ceiling=True)


def _warming(text: list[int]) -> list[list[int]]:
    """Return a prompt that is long enough to be compressed, so that the kernels compile before the clock starts."""
    return [text[:4500]]


# Questions about documents. Their targets are the ratios of an earlier release, with these very settings.


def stored(bench: Bench) -> Result:
    """Eight clients ask about eight documents, all of which both engines hold."""
    prompts = bench.prompts(bench.count(8, smoke=2), DOCUMENT_TOKENS)
    engine = _for_documents(bench.model("float32"), 10 * (DOCUMENT_TOKENS + _SPARE))
    return _judged(bench.compare("stored", engine, prompts=prompts), "tokens a second", 1.56)


def shuffled(bench: Bench) -> Result:
    """16 documents are each asked four questions, and stock vLLM's cache holds two of them."""
    warm_up, *documents = bench.prompts(1 + bench.count(16, smoke=2), DOCUMENT_TOKENS)
    prompts = [prompt for document in documents for prompt in document]
    random.Random(0).shuffle(prompts)
    engine = _for_documents(bench.model("float32"), 2 * (DOCUMENT_TOKENS + _SPARE))
    runs = bench.compare("shuffled", engine, prompts=prompts, warm_up=warm_up[0][-1300:])
    return _judged(runs, "requests a second", 2.1)


def capacity(bench: Bench) -> Result:
    """How many long requests run at once. The memory is the least in which the stock engine runs `room` of them."""
    engine = _for_documents(bench.model_for_counts, _room_for(bench.room))
    runs = bench.compare("capacity", engine, count=bench.count(16 * bench.room, smoke=3), tokens=LONG_TOKENS)
    return _judged(runs, "requests at once", 11)


def soak(bench: Bench) -> Result:
    """500 mixed requests with aborts, in a memory that holds only some of their documents."""
    engine = _for_documents(bench.model_for_counts, 3000)
    return bench.run("ours", "soak", engine, count=bench.count(500, smoke=10)), None


def _for_documents(model: Model, cache_tokens: int) -> Engine:
    return Engine(model, cache_tokens, compression=_DOCUMENTS, has_store=True)


# Arithmetic.


def hybrid(_: Bench) -> Result:
    """The requests at once for the shape of Qwen3.5-9B on an H100, by `kvcompress plan`. No engine runs."""
    config = AutoConfig.for_model("qwen3_5_text", max_position_embeddings=2**18)
    at_once = {}
    for tokens in (LONG_TOKENS, 32_000, 128_000):
        plan = Plan(config, CompressionConfig(), tokens, gpu_bytes("H100"))
        caches = plan.in_vllm.caches
        at_once[f"{tokens} tokens"] = {cache.name: plan.fitting(cache) for cache in caches}
    return {"model": config.model_type, "gpu": "H100", "requests at once, by arithmetic": at_once}, None


SECTIONS: dict[str, Callable[[Bench], Result]] = {
    section.__name__.replace("_", "-"): section
    for section in (hybrid, chats, chats_at_once, agents_tight, agents_roomy, gaps, stored, shuffled, capacity, soak)
}
