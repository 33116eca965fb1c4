"""What the clients do. It uses only what both engines have."""

import random
import time
from collections.abc import Iterable
from itertools import count as count_from
from typing import Any

import psutil
from vllm import SamplingParams

CLIENTS = 8
NEW_TOKENS = 64
SHORT_ANSWER = 16  # tokens

Prompt = list[int]


class Clients:
    """They call the engine directly, so that no time goes to HTTP."""

    def __init__(self, llm: Any, compresses: bool) -> None:
        self.llm = llm
        self.compresses = compresses
        self.open: set[str] = set()
        self.finished: list[Any] = []
        self._numbers = count_from()

    def send(self, prompt: Prompt, new_tokens: int = NEW_TOKENS, **sampling: Any) -> str:
        name = str(next(self._numbers))
        parameters = SamplingParams(**{"temperature": 0, "max_tokens": new_tokens, "ignore_eos": True} | sampling)
        self.llm.llm_engine.add_request(name, {"prompt_token_ids": prompt}, parameters)
        self.open.add(name)
        return name

    def abort(self, name: str) -> None:
        self.llm.llm_engine.abort_request([name])
        self.open.remove(name)

    def step(self) -> int:
        """Run one step of the engine, and return how many requests got a token."""
        outputs = self.llm.llm_engine.step()
        for output in outputs:
            if output.finished:
                if output.outputs[0].finish_reason != "length":
                    raise RuntimeError(f"A request ended early: {output}")
                self.open.remove(output.request_id)
                self.finished.append(output)
        return len(outputs)

    def ask(self, prompts: Iterable[Prompt], new_tokens: int = NEW_TOKENS) -> float:
        """Each client sends the next prompt once it has its answer. Return the seconds that all take."""
        self.finished = []
        start = time.perf_counter()
        for prompt in prompts:
            while len(self.open) == CLIENTS:
                self.step()
            self.send(prompt, new_tokens)
        while self.open:
            self.step()
        return time.perf_counter() - start

    @property
    def new_tokens(self) -> int:
        return sum(len(output.outputs[0].token_ids) for output in self.finished)

    @property
    def cached_share(self) -> float:
        cached = sum(output.num_cached_tokens for output in self.finished)
        return cached / sum(len(output.prompt_token_ids) for output in self.finished)


def stored(clients: Clients, prompts: list[list[Prompt]]) -> dict[str, Any]:
    """The first question stores each document. Each of the others is one timed round."""
    first, *rounds = zip(*prompts, strict=True)
    prefills = clients.ask(first, new_tokens=4)
    speeds = []
    for questions in rounds:
        seconds = clients.ask(questions)
        speeds.append(clients.new_tokens / seconds)
    return {"seconds for the first readings": prefills, "tokens a second": speeds, "cached": clients.cached_share}


def shuffled(clients: Clients, prompts: list[Prompt], warm_up: Prompt) -> dict[str, Any]:
    clients.ask([warm_up], new_tokens=4)
    seconds = clients.ask(prompts, SHORT_ANSWER)
    figures = {"seconds": seconds, "requests a second": len(prompts) / seconds}
    return figures | {"new tokens": clients.new_tokens, "cached": clients.cached_share}


def capacity(clients: Clients, count: int, tokens: int) -> dict[str, Any]:
    """Send all requests at once, and count the most that run together until the first has its answer."""
    prompts = [_random_text(seed, tokens) for seed in range(count)]
    if clients.compresses:  # store their prefixes first; the stock engine would keep only the last few
        clients.ask(prompts, new_tokens=1)
    clients.finished = []
    for prompt in reversed(prompts):
        clients.send(prompt)
    most = 0
    while not clients.finished:
        most = max(most, clients.step())
    return {"requests sent": count, "requests at once": most}


def soak(clients: Clients, count: int) -> dict[str, Any]:
    draw = random.Random(0)
    documents = [_random_text(seed, draw.randint(300, 3000)) for seed in range(24)]
    most = limit = aborted = 0
    resident = []

    def step() -> None:
        nonlocal most, limit
        clients.step()
        clients.finished.clear()
        ((nbytes, limit),) = clients.llm.collective_rpc("page_bytes")
        most = max(most, nbytes)

    for number in range(1, count + 1):
        new_document = _random_text(-number, draw.randint(300, 3000))
        (document,) = draw.choices([draw.choice(documents), new_document, []], weights=[7, 1, 2])
        sampling = {"n": 2, "temperature": 1} if draw.random() < 0.1 else {}
        prompt = document + _random_text(count + number, draw.randint(5, 60))
        name = clients.send(prompt, draw.randint(1, 32), **sampling)
        if draw.random() < 0.2:
            for _ in range(draw.randrange(4)):
                step()
            if name in clients.open:
                clients.abort(name)
                aborted += 1
        while len(clients.open) >= (CLIENTS if number < count else 1):
            step()
        if number % 50 == 0:
            resident.append(round(psutil.Process().memory_info().rss / 2**20, 1))
    sizes = {"limit": limit, "most after a step": most}
    return {"requests": count, "aborted": aborted, "bytes of pages": sizes, "resident MiB after each 50": resident}


def _random_text(seed: int, tokens: int) -> Prompt:
    return random.Random(str(seed)).choices(range(1000, 30_000), k=tokens)
