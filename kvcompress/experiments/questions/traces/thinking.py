"""A model's own long thinking on hard problems. It is generated once, with the full KV cache, and saved."""

from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor
from tqdm import tqdm
from transformers import LogitsProcessorList, TemperatureLogitsWarper, TopPLogitsWarper

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.hf.models import check_length
from kvcompress.experiments.comparison.tokens import decode, encode
from kvcompress.experiments.comparison.variants import KEEP_ALL
from kvcompress.experiments.harness.experiment import digest
from kvcompress.experiments.harness.results import VERSION, json_lines, read_rows
from kvcompress.experiments.questions.contexts import around_messages
from kvcompress.experiments.replies import Reply, decode_replies, end_token_ids
from kvcompress.files import write_text

PROBLEMS = (
    "How many ways are there to fill a grid of 4 rows and 5 columns with zeros and ones so that no two ones share a "
    "side, and every row holds at least one 1? Check your count by a second method.",
    "Find every triple of whole numbers 1 < a < b < c such that a divides bc + 5, b divides ac + 5 and c divides "
    "ab + 5. Prove that there are no others.",
    "A workshop has two identical machines and eight jobs, A to H, which take 7, 4, 9, 3, 6, 8, 5 and 2 hours. C needs "
    "A to be finished, D needs A and B, F needs D, G needs C and E, and H needs F. A job that runs on another machine "
    "than one that it needs waits 2 more hours for it. Find the shortest schedule, and prove that none is shorter.",
    "A fair die is rolled until the last three rolls are strictly increasing. What is the expected number of rolls, as "
    "an exact fraction? Verify the result.",
)
_WARPERS = LogitsProcessorList([TemperatureLogitsWarper(0.6), TopPLogitsWarper(0.95)])  # Greedy thinking loops.


@dataclass(frozen=True)
class Thinking:
    prompt: list[int]
    ids: list[int]  # What the model generated.
    kind: ClassVar = "reasoning"
    source: ClassVar = "built-in"

    @cached_property
    def digest(self) -> str:
        return digest(asdict(self))

    @property
    def length(self) -> int:
        return len(self.prompt + self.ids)


def read_thinking(tokenizer: Any, path: Path, tokens: int) -> list[Thinking]:
    """The first `tokens` tokens of each trace in the file. One from another vocabulary is tokenised again."""
    traces = []
    for index, record in enumerate(read_rows(path)):
        prompt, ids, text = (record.get(name) for name in ("prompt", "ids", "text"))
        if not (isinstance(prompt, list) and isinstance(ids, list) and isinstance(text, str) and text):
            raise ValueError(f"{path}, row {index + 1} is no trace. Name the thinking-*.jsonl of an earlier run.")
        if max(ids) >= len(tokenizer) or decode(tokenizer, ids) != text:
            prompt, ids = _prompt(tokenizer, index), encode(tokenizer, text)
        traces.append(Thinking(prompt, ids[:tokens]))
    if not traces:
        raise ValueError(f"{path} holds no trace. Name the thinking-*.jsonl of an earlier run.")
    return traces


def _prompt(tokenizer: Any, index: int) -> list[int]:
    before, after = around_messages(tokenizer, 1, thinking=True)
    return before + encode(tokenizer, PROBLEMS[index % len(PROBLEMS)]) + after


@dataclass(kw_only=True)
class _Sampled(Reply):
    generator: torch.Generator
    progress: Any

    def choose(self, logits: Tensor) -> int:
        self.progress.update()
        chances = _WARPERS(torch.tensor([self.ids]), logits[None].float().cpu()).softmax(1)
        return int(chances.multinomial(1, generator=self.generator))


def think(model: Any, tokenizer: Any, path: Path, count: int, tokens: int, seed: int) -> None:
    """Sample at most `tokens` tokens on each of `count` problems, in one batch, and write them to `path`."""
    ends = end_token_ids(model, tokenizer)
    prompts = [_prompt(tokenizer, index) for index in range(count)]
    check_length(model, max(map(len, prompts)) + tokens, "with its thinking up to ")
    with tqdm(desc="Thinking", total=count * tokens, unit="token", leave=False) as progress:
        replies = [
            _Sampled(
                prompt,
                lambda ids: ids[-1] in ends or len(ids) == tokens,
                generator=torch.Generator().manual_seed(seed * count + index),
                progress=progress,
            )
            for index, prompt in enumerate(prompts)
        ]
        decode_replies(CompressedCache(model, KEEP_ALL), replies, count)
    records = (
        {"format": VERSION, "seed": seed, "prompt": prompt, "ids": reply.ids, "text": decode(tokenizer, reply.ids)}
        for prompt, reply in zip(prompts, replies, strict=True)
    )
    write_text(path, json_lines(records))
