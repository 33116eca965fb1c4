"""How far each method and size moves the model's predictions. It uses no chat template, but for LongBench's questions.

Besides the figures of probes.py, a row has:

    agreement  The share of `steps` greedy tokens that equal the full cache's.
    tracked    How many of those tokens precede the first difference.
    cost       The compression's time over the prefill's.
    f1         For a LongBench row, the word overlap of the reply with its best answer.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import torch

from kvcompress.cache.document import CompressedDocument, document_ids
from kvcompress.cache.hf.models import check_length
from kvcompress.coresets import METHODS, Method
from kvcompress.experiments.comparison.tokens import encode
from kvcompress.experiments.comparison.variants import FULL, Comparison, with_counts
from kvcompress.experiments.corpus import Document, distinct
from kvcompress.experiments.decoding import agreement, closed_loop
from kvcompress.experiments.fidelity.probes import NEXT_TOKENS, Task, make_task, replies_from, score
from kvcompress.experiments.fidelity.report import QUALITY, fidelity_report
from kvcompress.experiments.harness.experiment import Workspace
from kvcompress.experiments.harness.report import Report, grouped
from kvcompress.experiments.harness.results import Row, read_peer_rows
from kvcompress.experiments.harness.settings import setting
from kvcompress.experiments.metrics import f1
from kvcompress.storage.tensors import full_cache_bytes

_WARM_UP_TOKENS = 96
_PEER_FIELDS = {"task", "document", "method", "keep", "seed", "memory", *QUALITY}
_optional = partial(setting, least=0, omit_default=True)


@dataclass(frozen=True)
class Settings:
    methods: tuple[str | Method, ...] = ("rehearsal", "halving", "heavy_hitter", "uniform")  # Or NAME:paper.
    keep: tuple[float, ...] = ()  # Shares of the entries. They are 1/4 and 1/16, unless `memory` is given.
    memory: tuple[float | str, ...] = _optional(())  # Shares of the full cache in 16 bits, or sizes in bytes.
    min_tokens: tuple[int, ...] = _optional(())  # A shorter text stays exact. By default, none does.
    bits: tuple[int, ...] = _optional((0,))  # 0 leaves the config's `bits` unset.
    chunk: tuple[int, ...] = _optional((0,))  # Tokens that are prefilled at once, where 0 means all.
    profile: tuple[str, ...] = _optional(())  # Each file adds rehearsal's rows with that profile.
    tokens: tuple[int, ...] = (2048,)  # Context lengths, which the documents take in turn. Shorter ones are skipped.
    documents: int = 4  # The most documents that are probed.
    questions: int = setting(4, least=0)  # The most documents whose own question is asked.
    seeds: int = 1  # How many seeds each compression is repeated with.
    steps: int = setting(16, least=0)  # Greedy tokens for `agreement` and `tracked`.
    answer_tokens: int = 32  # The length of the longest reply to a question.
    peers: tuple[str, ...] = setting((), least=0, omit=True)  # Files of rows from other libraries.

    def __post_init__(self) -> None:
        if not self.keep and not self.memory:
            object.__setattr__(self, "keep", (1 / 4, 1 / 16))


class Fidelity(Comparison):
    name = "fidelity"
    contexts_file = "tasks.jsonl"
    Settings = Settings
    presets: ClassVar = {
        "smoke": {"methods": ("rehearsal", "uniform"), "tokens": (768,), "documents": 1, "questions": 1, "steps": 8},
        "small": {},
        "paper": {"methods": tuple(METHODS), "tokens": (2048, 4096), "documents": 16, "questions": 50, "seeds": 3},
    }

    def __init__(self, settings: Any, workspace: Workspace) -> None:
        super().__init__(settings, workspace)
        self.peer_rows = [row | {"kind": "probes"} for row in read_peer_rows(settings.peers, _PEER_FIELDS)]
        self._is_warm = False

    @cached_property
    def contexts(self) -> dict[str, Task]:
        tasks: dict[str, Task] = {}
        lengths = self.settings.tokens
        for document in distinct(self.workspace.documents):
            length = lengths[len(tasks) % len(lengths)]
            check_length(self.workspace.model, length + max(NEXT_TOKENS, self.settings.steps))
            if len(tasks) == self.settings.documents:
                break
            task = make_task(document, self.workspace.tokenizer, length)
            if task is not None:
                tasks[f"probes {document.name}"] = task
        return tasks

    @cached_property
    def _asked(self) -> dict[str, Document]:
        """The documents whose own question is asked."""
        asked = [document for document in self.workspace.documents if document.question.strip() and document.answers]
        return {f"question {document.name}": document for document in asked[: self.settings.questions]}

    def units(self) -> list[str]:
        if not self.contexts and not self._asked:
            needed = self.settings.tokens[0] + NEXT_TOKENS
            raise ValueError(f"No document has the {needed} tokens needed. Give longer ones, or lower tokens.")
        digests = {task.digest for task in self.contexts.values()}
        for method, rows in grouped(self.peer_rows, "method").items():
            if {row["task"] for row in rows} != digests:
                raise ValueError(f"The rows of {method} come from other token ids. Score it on this run's tasks.jsonl.")
        return [*self.contexts, *self._asked]

    def measure(self, unit: str) -> Iterator[Row]:
        return self._probe(self.contexts[unit]) if unit in self.contexts else self._ask(self._asked[unit])

    def report(self, rows: list[Row]) -> Report:
        return with_counts(fidelity_report(rows + self.peer_rows, len(self.workspace.documents)), rows)

    def _probe(self, task: Task) -> Iterator[Row]:
        model, steps = self.workspace.model, self.settings.steps
        if not self._is_warm:
            self._warm_up(task.context[:_WARM_UP_TOKENS])
        shared = self.shared_prefill(task.context)
        next_token = torch.tensor([task.probes[0].ids[:1]])  # Greedy decoding starts after the true next token.
        full_cache = shared.full()
        full = replies_from(model, full_cache, task)
        full_tokens = closed_loop(model, full_cache, next_token, steps)[0]
        del full_cache  # The variants need its memory.
        about = {"kind": "probes", "task": task.digest, "document": task.document, "tokens": len(task.context)}
        about["full_needle"] = score(task, full, full)["needle"]
        for variant in self.variants:
            built = variant.build(shared)
            row = {"memory": built.nbytes / full_cache_bytes(built.cache), "cost": built.seconds / shared.seconds}
            row |= score(task, full, replies_from(model, built.cache, task))
            if steps:
                tokens = closed_loop(model, built.cache, next_token, steps)[0]
                row["agreement"], row["tracked"] = agreement(full_tokens, tokens)
            yield variant.measured(built) | about | row

    def _ask(self, document: Document) -> Iterator[Row]:
        model, tokenizer = self.workspace.loaded
        text = self._shortened(document)
        shared = self.shared_prefill(document_ids(model, tokenizer, text)[0].tolist())
        about = {"kind": "question", "document": document.name, "truncated": text != document.text}
        for variant in (FULL, *self.variants):
            built = variant.build(shared)
            row = variant.measured(built) | about
            compressed = CompressedDocument.from_cache(model, tokenizer, built.cache)
            reply = compressed.ask(f"Answer briefly. {document.question}", self.settings.answer_tokens, do_sample=False)
            yield row | {"answer": reply, "f1": max(f1(reply, answer) for answer in document.answers)}

    def _shortened(self, document: Document) -> str:
        """The document's text. By LongBench's rule, one that is longer than `tokens` loses its middle."""
        tokenizer = self.workspace.tokenizer
        limit = max(self.settings.tokens)
        ids = encode(tokenizer, document.text)
        return tokenizer.decode(ids[: limit // 2] + ids[-limit // 2 :]) if len(ids) > limit else document.text

    def _warm_up(self, ids: list[int]) -> None:
        """Run each method once, so that no method's `cost` includes loading its compiled code."""
        shared = self.shared_prefill(ids)
        configs = {(variant.method, variant.config.quantises): variant.config for variant in self.variants}
        for config in configs.values():
            shared.compressed(
                replace(config, keep=0.5, memory=None, min_tokens=0, bits=4 if config.quantises else None)
            )
        self._is_warm = True
