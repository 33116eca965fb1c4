"""How closely each method and size follows the full cache. Contexts are compressed before any question is known."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.document import CompressedDocument, document_ids
from kvcompress.cache.hf.models import check_length
from kvcompress.coresets import METHODS, Method
from kvcompress.experiments.data.corpus import Document, distinct
from kvcompress.experiments.decoding import agreement, closed_loop, read_in_chunks
from kvcompress.experiments.fidelity.f1 import f1
from kvcompress.experiments.fidelity.probes import NEXT_TOKENS, Task, make_task, replies_from, score
from kvcompress.experiments.fidelity.report import fidelity_report, read_peers
from kvcompress.experiments.fidelity.sizes import share_of_16_bits
from kvcompress.experiments.fidelity.variants import Variant, make_variants
from kvcompress.experiments.harness.experiment import Experiment, Workspace
from kvcompress.experiments.harness.gauges import clock
from kvcompress.experiments.harness.report import Report, grouped
from kvcompress.experiments.harness.results import VERSION, Row
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.files import write_text
from kvcompress.storage.tensors import full_cache_bytes

_WARM_UP_TOKENS = 96
_MAY_BE_ZERO = {"least": 0}
_OPTIONAL = {"least": 0, "omit_default": True}  # so that a run from before this setting existed still resumes


@dataclass(frozen=True)
class Settings:
    methods: tuple[str | Method, ...] = ("rehearsal", "halving", "heavy_hitter", "uniform")
    keep: tuple[float, ...] = ()  # 1/4 and 1/16, unless `memory` is given
    memory: tuple[float | str, ...] = field(default=(), metadata=_OPTIONAL)
    bits: tuple[int, ...] = field(default=(0,), metadata=_OPTIONAL)  # 0 leaves the config's `bits` unset
    chunk: tuple[int, ...] = field(default=(0,), metadata=_OPTIONAL)  # 0 reads the context in one pass
    profile: tuple[str, ...] = field(default=(), metadata=_OPTIONAL)  # files; each adds rows beside those without
    tokens: tuple[int, ...] = (2048,)  # context lengths, which the documents take in turn
    documents: int = 4
    questions: int = field(default=4, metadata=_MAY_BE_ZERO)  # the most documents whose question is asked
    seeds: int = 1
    steps: int = field(default=16, metadata=_MAY_BE_ZERO)  # of the closed loop
    answer_tokens: int = 32
    peers: tuple[str, ...] = field(default=(), metadata=_MAY_BE_ZERO)  # files of rows from other libraries

    def __post_init__(self) -> None:
        if not self.keep and not self.memory:
            object.__setattr__(self, "keep", (1 / 4, 1 / 16))
        object.__setattr__(self, "bits", self.bits or (0,))
        object.__setattr__(self, "chunk", self.chunk or (0,))


class Fidelity(Experiment):
    name = "fidelity"
    Settings = Settings
    presets: ClassVar = {
        "smoke": {"methods": ("rehearsal", "uniform"), "tokens": (768,), "documents": 1, "questions": 1, "steps": 8},
        "small": {},
        "paper": {"methods": tuple(METHODS), "tokens": (2048, 4096), "documents": 16, "questions": 50, "seeds": 3},
    }

    def __init__(self, settings: Any, workspace: Workspace) -> None:
        super().__init__(settings, workspace)
        self.variants = list(make_variants(settings))
        self.peers = read_peers([Path(path) for path in settings.peers])
        self._warm = False

    @cached_property
    def tasks(self) -> dict[str, Task]:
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
    def questions(self) -> dict[str, Document]:
        asked = [document for document in self.workspace.documents if document.question.strip() and document.answers]
        return {f"question {document.name}": document for document in asked[: self.settings.questions]}

    def units(self) -> list[str]:
        if not self.tasks and not self.questions:
            needed = self.settings.tokens[0] + NEXT_TOKENS
            raise ValueError(f"No document has the {needed} tokens needed. Give longer ones, or lower tokens.")
        digests = {task.digest for task in self.tasks.values()}
        for method, rows in grouped(self.peers, "method").items():
            if {row["task"] for row in rows} != digests:
                raise ValueError(f"The rows of {method} come from other token ids. Score it on this run's tasks.jsonl.")
        return [*self.tasks, *self.questions]

    def prepare(self, folder: Path) -> None:
        lines = (json.dumps({"format": VERSION, **asdict(task)}) + "\n" for task in self.tasks.values())
        write_text(folder / "tasks.jsonl", "".join(lines))

    def measure(self, unit: str) -> Iterator[Row]:
        if unit in self.tasks:
            return self._probe(self.tasks[unit])
        return self._ask(self.questions[unit])

    def report(self, rows: list[Row]) -> Report:
        return fidelity_report(rows + self.peers, len(self.workspace.documents))

    def _probe(self, task: Task) -> Iterator[Row]:
        context = torch.tensor([task.context])
        self._warm_up(context[:, :_WARM_UP_TOKENS])
        start = clock(self.workspace.model.device)
        shared = self._prefill(context)
        prefill_seconds = clock(self.workspace.model.device) - start

        full_cache = shared.full()
        full = replies_from(self.workspace.model, full_cache, task)
        reference = self._continue(task, full_cache)
        about = {
            "kind": "probes",
            "task": task.digest,
            "document": task.document,
            "tokens": len(task.context),
            "full_needle": score(task, full, full)["needle"],
        }
        for variant in self.variants:
            cache, seconds = self._compress(shared, variant)
            if variant.chunk:  # its time includes reading the context
                seconds -= prefill_seconds
            row = about | variant.row()
            row["bytes"] = cache.nbytes
            row["memory"] = cache.nbytes / full_cache_bytes(cache)
            row["share"] = share_of_16_bits(cache)
            row["cost"] = seconds / prefill_seconds
            row |= score(task, full, replies_from(self.workspace.model, cache, task))
            if self.settings.steps:
                row["agreement"], row["tracked"] = agreement(reference, self._continue(task, cache))
            yield row

    def _ask(self, document: Document) -> Iterator[Row]:
        model = self.workspace.model
        tokenizer = self.workspace.tokenizer
        limit = max(self.settings.tokens)
        ids = tokenizer.encode(document.text, add_special_tokens=False, verbose=False, split_special_tokens=True)
        text = document.text
        if len(ids) > limit:  # LongBench's rule: a long context loses its middle
            text = tokenizer.decode(ids[: limit // 2] + ids[-limit // 2 :])
        shared = self._prefill(document_ids(model, tokenizer, text))
        about = {"kind": "question", "document": document.name, "truncated": len(ids) > limit}

        def answer_from(cache: CompressedCache) -> Row:
            reader = CompressedDocument.from_cache(model, tokenizer, cache)
            answer = reader.ask(f"Answer briefly. {document.question}", self.settings.answer_tokens, do_sample=False)
            return {"answer": answer, "f1": max(f1(answer, gold) for gold in document.answers)}

        yield about | {"method": "full", "keep": 1.0, "seed": 0} | answer_from(shared.full())
        for variant in self.variants:
            cache, _ = self._compress(shared, variant)
            yield about | variant.row() | answer_from(cache)

    def _prefill(self, ids: Tensor) -> SharedPrefill[CompressedCache]:
        return SharedPrefill(self.workspace.model, ids, CompressedCache, rounding=self.variants[0].config.quantises)

    def _compress(self, shared: SharedPrefill[CompressedCache], variant: Variant) -> tuple[CompressedCache, float]:
        """The variant's cache, and the seconds that it took."""
        if variant.chunk:
            cache = CompressedCache(shared.model, variant.config)
            start = clock(self.workspace.model.device)
            read_in_chunks(shared.model, cache, shared.ids, variant.chunk)
        else:
            cache = shared.uncompressed(variant.config)
            start = clock(self.workspace.model.device)
            cache.compress()
        return cache, clock(self.workspace.model.device) - start

    def _warm_up(self, ids: Tensor) -> None:
        """Run each method once, so that none is charged for loading its compiled code."""
        if self._warm:
            return
        self._warm = True
        shared = self._prefill(ids)
        configs = {(variant.method, variant.config.quantises): variant.config for variant in self.variants}
        for config in configs.values():
            shared.compressed(replace(config, keep=0.5, memory=None, bits=4 if config.quantises else None))

    def _continue(self, task: Task, cache: CompressedCache) -> Tensor:
        """The tokens that the model writes after the context and its true next token."""
        first = torch.tensor([task.probes[0].ids[:1]])
        return closed_loop(self.workspace.model, cache, first, self.settings.steps)[0]
