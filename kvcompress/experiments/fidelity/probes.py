"""The probes that follow a compressed context, as token ids, and their figures. Each gets its own copy of the cache.

    next    The KL divergence from the full cache, per token, over the document's next 96 tokens.
    recall  The same over 4 quotes of 40 tokens from the first three quarters of the context, less a cue of 5 tokens.
    needle  The negative log-likelihood of 2 planted five-digit numbers, when their sentences are begun again.
    top1    How often the likeliest token on `next` is the full cache's.

Nothing here depends on the kind of KV cache, so eval/peers.py scores other libraries with the same code.
"""

import copy
import random
from collections import defaultdict
from dataclasses import asdict, dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from kvcompress.experiments.comparison.tokens import encode
from kvcompress.experiments.corpus import Document
from kvcompress.experiments.decoding import open_loop
from kvcompress.experiments.harness.experiment import digest
from kvcompress.experiments.metrics import kl_divergence

NEXT_TOKENS = 96
QUOTES = 4
QUOTE_TOKENS = 40
CUE_TOKENS = 5
MIN_CONTEXT = 128
_SUBJECTS = ("red door", "old lighthouse")


@dataclass(frozen=True)
class Probe:
    kind: str  # "next", "recall" or "needle"
    ids: list[int]  # These are fed after the context.
    cue: int  # How many leading tokens are given, and not scored.


@dataclass(frozen=True)
class Task:
    """One document's context and its probes."""

    document: str
    context: list[int]
    probes: list[Probe]

    @property
    def digest(self) -> str:
        """It shows whether rows from another library come from the same token ids."""
        return digest(asdict(self), sort_keys=False)


def make_task(document: Document, tokenizer: Any, length: int) -> Task | None:
    """A context of exactly `length` tokens with its probes, or None if the document is too short.

    The name and the length alone decide where needles and quotes fall, so all methods and seeds meet the same task.
    """
    if length < MIN_CONTEXT:
        raise ValueError(f"A context of {length} tokens is too short for the probes. Use at least {MIN_CONTEXT}.")
    rng = random.Random(f"{document.name} {length}")
    ids = encode(tokenizer, document.text[: 16 * (length + NEXT_TOKENS)], add_special_tokens=True)
    needles = []
    for subject in _SUBJECTS:
        lead = f"The secret code of the {subject} is"
        number = rng.randrange(10000, 100000)
        place = rng.randrange(length // 10, 3 * length // 4)
        cue = encode(tokenizer, f"\n\n{lead}")
        sentence = encode(tokenizer, f" {lead} {number}.")
        probe = Probe("needle", encode(tokenizer, f"\n\n{lead} {number}"), len(cue))
        needles.append((place, sentence, probe))
    for place, sentence, _ in sorted(needles, key=lambda needle: -needle[0]):
        ids[place:place] = sentence
    if len(ids) < length + NEXT_TOKENS:
        return None

    starts = [rng.randrange(32, 3 * length // 4 - QUOTE_TOKENS) for _ in range(QUOTES)]
    probes = [Probe("next", ids[length : length + NEXT_TOKENS], 1)]
    probes += [Probe("recall", ids[start : start + QUOTE_TOKENS], CUE_TOKENS) for start in starts]
    return Task(document.name, ids[:length], probes + [probe for *_, probe in needles])


def replies_from(model: Any, cache: Any, task: Task) -> list[Tensor]:
    """The logits at each probe's scored tokens. The cache holds the context, and is left as it was."""
    return [
        open_loop(model, copy.deepcopy(cache), torch.tensor([probe.ids[:-1]]), chunk=None)[0, probe.cue - 1 :]
        for probe in task.probes
    ]


def score(task: Task, full: list[Tensor], compressed: list[Tensor]) -> dict[str, float]:
    """The four figures, from two results of `replies_from`."""
    scores = defaultdict(list)
    for probe, reference, logits in zip(task.probes, full, compressed, strict=True):
        if probe.kind == "needle":
            answer = torch.tensor(probe.ids[probe.cue :], device=logits.device)
            scores["needle"].append(cross_entropy(logits.float(), answer, reduction="sum").item())
        else:
            scores[probe.kind].append(kl_divergence(reference, logits).mean().item())
        if probe.kind == "next":
            scores["top1"].append((reference.argmax(-1) == logits.argmax(-1)).float().mean().item())
    return {name: fmean(values) for name, values in scores.items()}
