"""What the fidelity harness asks of a compressed context, as token ids, and how the replies are scored.

Nothing here depends on the kind of cache, so the scripts in eval/ score other libraries with the same code.
"""

import copy
import hashlib
import json
import random
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from kvcompress.experiments.data.corpus import Document
from kvcompress.experiments.decoding import open_loop
from kvcompress.experiments.harness.results import read_rows

NEXT_TOKENS = 96
QUOTES = 4
QUOTE_TOKENS = 40
CUE_TOKENS = 5
MIN_CONTEXT = 128
_SUBJECTS = ("red door", "old lighthouse")


@dataclass(frozen=True)
class Probe:
    kind: str  # "next", "recall" or "needle"
    ids: list[int]  # fed after the context
    cue: int  # leading tokens that are given, not scored


@dataclass(frozen=True)
class Task:
    document: str
    context: list[int]
    probes: list[Probe]

    @property
    def digest(self) -> str:
        """Names the token ids, so that rows from elsewhere can be shown to come from the same task."""
        return hashlib.sha256(json.dumps(asdict(self)).encode()).hexdigest()[:16]


def read_tasks(path: Path) -> list[Task]:
    """The tasks in a run's tasks.jsonl."""
    tasks = []
    for row in read_rows(path):
        probes = [Probe(**probe) for probe in row["probes"]]
        tasks.append(Task(row["document"], row["context"], probes))
    return tasks


def make_task(document: Document, tokenizer: Any, length: int) -> Task | None:
    """A context of exactly `length` tokens with its probes, or None if the document is too short.

    The name and the length alone decide where needles and quotes fall, so all methods and seeds meet the same task.
    """
    if length < MIN_CONTEXT:
        raise ValueError(f"A context of {length} tokens is too short for the probes. Use at least {MIN_CONTEXT}.")

    def encode(text: str) -> list[int]:
        return list(tokenizer.encode(text, add_special_tokens=False, split_special_tokens=True, verbose=False))

    rng = random.Random(f"{document.name} {length}")
    ids = list(tokenizer.encode(document.text[: 16 * (length + NEXT_TOKENS)], split_special_tokens=True, verbose=False))
    needles = []
    for subject in _SUBJECTS:
        lead = f"The secret code of the {subject} is"
        number = rng.randrange(10000, 100000)
        place = rng.randrange(length // 10, 3 * length // 4)
        cue = encode(f"\n\n{lead}")
        sentence = encode(f" {lead} {number}.")
        probe = Probe("needle", encode(f"\n\n{lead} {number}"), len(cue))
        needles.append((place, sentence, probe))
    for place, sentence, _ in sorted(needles, key=lambda needle: -needle[0]):
        ids[place:place] = sentence
    if len(ids) < length + NEXT_TOKENS:
        return None

    starts = [rng.randrange(32, 3 * length // 4 - QUOTE_TOKENS) for _ in range(QUOTES)]
    probes = [Probe("next", ids[length : length + NEXT_TOKENS], 1)]
    probes += [Probe("recall", ids[start : start + QUOTE_TOKENS], CUE_TOKENS) for start in starts]
    return Task(document.name, ids[:length], probes + [probe for *_, probe in needles])


def replies(task: Task, feed: Callable[[list[int]], Tensor]) -> list[Tensor]:
    """The log-probabilities at each probe's scored tokens. `feed` gives the logits of ids fed after the context."""
    log_probabilities = []
    for probe in task.probes:
        logits = feed(probe.ids[:-1])[probe.cue - 1 :]
        log_probabilities.append(logits.float().log_softmax(-1))
    return log_probabilities


def replies_from(model: Any, cache: Any, task: Task) -> list[Tensor]:
    """`replies`, each from its own copy of a cache that holds the context."""

    def feed(ids: list[int]) -> Tensor:
        return open_loop(model, copy.deepcopy(cache), torch.tensor([ids]), chunk=None)[0]

    return replies(task, feed)


def score(task: Task, full: list[Tensor], compressed: list[Tensor]) -> dict[str, float]:
    """KL per token for next and recall, the needle's negative log-likelihood, and top-1 agreement on next."""
    scores: dict[str, list[float]] = {"next": [], "recall": [], "needle": [], "top1": []}
    for probe, reference, reply in zip(task.probes, full, compressed, strict=True):
        if probe.kind == "needle":
            answer = torch.tensor(probe.ids[probe.cue :], device=reply.device)
            scores["needle"].append(-reply.gather(1, answer[:, None]).sum().item())
        else:
            scores[probe.kind].append((reference.exp() * (reference - reply)).sum(-1).mean().item())
        if probe.kind == "next":
            scores["top1"].append((reference.argmax(-1) == reply.argmax(-1)).float().mean().item())
    return {name: fmean(values) for name, values in scores.items()}
