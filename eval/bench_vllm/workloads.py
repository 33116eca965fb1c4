"""What the clients do. It uses only what both engines have."""

import random
import time
from collections.abc import Iterable
from itertools import count as count_from
from itertools import pairwise
from statistics import median
from typing import Any

import psutil
from vllm import SamplingParams

CLIENTS = 8
NEW_TOKENS = 64
SHORT_ANSWER = 16  # tokens
_ENDLESS = 3000  # tokens; a chat with such an answer is still under the default `min_tokens`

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

    def step(self) -> list[Any]:
        """Run one step of the engine, and return the outputs of the requests that got a token."""
        outputs = self.llm.llm_engine.step()
        for output in outputs:
            if output.finished:
                if output.outputs[0].finish_reason != "length":
                    raise RuntimeError(f"A request ended early: {output}")
                self.open.remove(output.request_id)
                self.finished.append(output)
        return outputs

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


def chats(clients: Clients, rounds: list[list[Prompt]], warm_up: list[Prompt]) -> dict[str, Any]:
    clients.ask(warm_up, SHORT_ANSWER)
    speeds = [len(prompts) / clients.ask(prompts) for prompts in rounds]
    return {"requests a second": median(speeds), "by round": speeds, "cached": clients.cached_share}


def agents(clients: Clients, inputs: list[list[Prompt]], answer: int, warm_up: list[Prompt]) -> dict[str, Any]:
    """All agents start at once. Each then sends its whole conversation and its next input, once it has its answer."""
    clients.ask(warm_up, SHORT_ANSWER)
    clients.finished = []
    start = time.perf_counter()
    to_come = {clients.send(first, answer): later for first, *later in inputs}  # by open request
    while to_come:
        for output in clients.step():
            if output.finished and (later := to_come.pop(output.request_id)):
                conversation = [*output.prompt_token_ids, *output.outputs[0].token_ids]
                to_come[clients.send(conversation + later[0], answer)] = later[1:]
    seconds = time.perf_counter() - start
    turns = len(clients.finished)
    return {"turns": turns, "seconds": seconds, "turns a second": turns / seconds, "cached": clients.cached_share}


def gaps(clients: Clients, chat: Prompt, waves: list[list[Prompt]], warm_up: list[Prompt]) -> dict[str, Any]:
    """Time each token of one endless answer. Each wave of prompts arrives at once, when the last has its answers."""
    clients.ask(warm_up, SHORT_ANSWER)
    watched = clients.send(chat, _ENDLESS)
    times: list[float] = []

    def step() -> None:
        if any(output.request_id == watched for output in clients.step()):
            times.append(time.perf_counter())
        if watched not in clients.open:
            raise RuntimeError(f"The long prompts were not answered within {_ENDLESS} tokens of the running answer.")

    def run_alone() -> None:
        """Work that an engine has put off would fall here."""
        end = len(times) + NEW_TOKENS
        while len(times) < end:
            step()

    run_alone()
    seconds = []
    for prompts in waves:
        start = time.perf_counter()
        names = {clients.send(prompt) for prompt in prompts}
        while names & clients.open:
            step()
        seconds.append(time.perf_counter() - start)
        run_alone()
    clients.abort(watched)
    lengths = sorted((later - earlier for earlier, later in pairwise(times)), reverse=True)
    figures = {"longest gap": lengths[0], "next gaps": lengths[1:8], "median gap": median(lengths)}
    return figures | {"seconds for each wave": seconds}


def stored(clients: Clients, prompts: list[list[Prompt]]) -> dict[str, Any]:
    """The first question stores each document. Each of the others is one timed round."""
    first, *rounds = zip(*prompts, strict=True)
    prefills = clients.ask(first, new_tokens=4)
    speeds = []
    for questions in rounds:
        seconds = clients.ask(questions)
        speeds.append(clients.new_tokens / seconds)
    figures = {"seconds for the first readings": prefills, "tokens a second": median(speeds)}
    return figures | {"by round": speeds, "cached": clients.cached_share}


def shuffled(clients: Clients, prompts: list[Prompt], warm_up: Prompt) -> dict[str, Any]:
    clients.ask([warm_up], new_tokens=4)
    seconds = clients.ask(prompts, SHORT_ANSWER)
    figures = {"seconds": seconds, "requests a second": len(prompts) / seconds}
    return figures | {"new tokens": clients.new_tokens, "cached": clients.cached_share}


def at_once(clients: Clients, prompts: list[Prompt]) -> dict[str, Any]:
    """Send all requests at once, and count the most that run together until the first has its answer."""
    clients.finished = []
    for prompt in prompts:
        clients.send(prompt)
    most = 0
    while not clients.finished:
        most = max(most, len(clients.step()))
    return {"requests sent": len(prompts), "requests at once": most}


def capacity(clients: Clients, count: int, tokens: int) -> dict[str, Any]:
    prompts = [_random_text(seed, tokens) for seed in range(count)]
    if clients.compresses:  # store their prefixes first; the stock engine would keep only the last few
        clients.ask(prompts, new_tokens=4)
    return at_once(clients, prompts[::-1])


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
