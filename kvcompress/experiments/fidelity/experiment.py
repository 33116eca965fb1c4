"""How closely each method and size follows the full cache. Contexts are compressed before any question is known."""

import copy
import json
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.compression.config import CompressionConfig
from kvcompress.coresets import METHODS, Method, Rehearsal, method_name
from kvcompress.experiments.data.corpus import Document
from kvcompress.experiments.decoding import agreement, closed_loop, open_loop
from kvcompress.experiments.fidelity.f1 import f1
from kvcompress.experiments.fidelity.probes import NEXT_TOKENS, Task, make_task, replies, score
from kvcompress.experiments.fidelity.report import fidelity_report, read_peers
from kvcompress.experiments.harness.experiment import Bench, Experiment
from kvcompress.experiments.harness.report import Report
from kvcompress.experiments.harness.results import VERSION, Row
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.files import write_text
from kvcompress.hf.models import check_length
from kvcompress.serving.document import CompressedDocument, document_ids
from kvcompress.storage.tensors import stock_bytes

_FULL = CompressionConfig(keep=1)
_VARIANTS = {"rehearsal:subset": Rehearsal(subset=True), "rehearsal:all": Rehearsal(tokens=None)}


@dataclass(frozen=True)
class Settings:
    methods: tuple[str | Method, ...] = ("rehearsal", "halving", "heavy_hitter", "uniform")
    keep: tuple[float, ...] = (1 / 4, 1 / 16)
    tokens: tuple[int, ...] = (2048,)  # context lengths, which the documents take in turn
    documents: int = 4
    questions: int = field(default=4, metadata={"least": 0})  # the most documents whose question is asked
    seeds: int = 1
    steps: int = 16  # of the closed loop
    answer_tokens: int = 32
    peers: tuple[str, ...] = field(default=(), metadata={"least": 0})  # files of rows from other libraries


class Fidelity(Experiment):
    Settings = Settings
    presets: ClassVar = {
        "smoke": {"methods": ("rehearsal", "uniform"), "tokens": (768,), "documents": 1, "questions": 1, "steps": 8},
        "small": {},
        "paper": {"methods": tuple(METHODS), "tokens": (2048, 4096), "documents": 16, "questions": 50, "seeds": 3},
    }

    def __init__(self, settings: Any, bench: Bench) -> None:
        super().__init__(settings, bench)
        self.configs = dict(_config(method) for method in settings.methods)
        self.peers = read_peers([Path(path) for path in settings.peers])
        self._warm = False

    @cached_property
    def tasks(self) -> dict[str, Task]:
        tasks: dict[str, Task] = {}
        lengths = self.settings.tokens
        for document in self.bench.documents:
            length = lengths[len(tasks) % len(lengths)]
            check_length(self.bench.model, length + max(NEXT_TOKENS, self.settings.steps))
            if len(tasks) < self.settings.documents and (task := make_task(document, self.bench.tokenizer, length)):
                tasks[f"probes {document.name}"] = task
        return tasks

    @cached_property
    def questions(self) -> dict[str, Document]:
        asked = [document for document in self.bench.documents if document.question.strip() and document.answers]
        return {f"question {document.name}": document for document in asked[: self.settings.questions]}

    def units(self) -> list[str]:
        if not self.tasks and not self.questions:
            needed = self.settings.tokens[0] + NEXT_TOKENS
            raise ValueError(f"No document has the {needed} tokens needed. Give longer ones, or lower tokens.")
        digests = {task.digest for task in self.tasks.values()}
        if self.peers and {row["task"] for row in self.peers} != digests:
            raise ValueError("The peers' rows come from other token ids. Score them on this run's tasks.jsonl.")
        return [*self.tasks, *self.questions]

    def prepare(self, folder: Path) -> None:
        lines = (json.dumps({"format": VERSION, **asdict(task)}) + "\n" for task in self.tasks.values())
        write_text(folder / "tasks.jsonl", "".join(lines))

    def measure(self, unit: str) -> Iterator[Row]:
        return self._probe(self.tasks[unit]) if unit in self.tasks else self._ask(self.questions[unit])

    def report(self, rows: list[Row]) -> Report:
        return fidelity_report(rows + self.peers, len(self.bench.documents))

    def _caches(self, shared: SharedPrefill[CompressedCache]) -> Iterator[tuple[Row, CompressedCache, float]]:
        for name, settings in self.configs.items():
            for keep in self.settings.keep:
                for seed in range(self.settings.seeds):
                    cache = shared.uncompressed(CompressionConfig(keep=keep, seed=seed, **settings))
                    start = self._clock()
                    cache.compress()
                    yield {"method": name, "keep": keep, "seed": seed}, cache, self._clock() - start

    def _clock(self) -> float:
        if self.bench.model.device.type != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter()

    def _probe(self, task: Task) -> Iterator[Row]:
        model, context = self.bench.model, torch.tensor([task.context])
        if not self._warm:  # so that no method is charged for loading its compiled code
            warm_up, self._warm = SharedPrefill(model, context[:, :96], CompressedCache), True
            for settings in self.configs.values():
                warm_up.compressed(CompressionConfig(keep=0.5, **settings))
        start = self._clock()
        shared = SharedPrefill(model, context, CompressedCache)
        prefill_seconds = self._clock() - start

        def follow(cache: CompressedCache) -> tuple[list[Tensor], Tensor]:
            scored = replies(task, lambda ids: open_loop(model, copy.deepcopy(cache), torch.tensor([ids]), None)[0])
            return scored, closed_loop(model, cache, torch.tensor([task.probes[0].ids[:1]]), self.settings.steps)[0]

        full, reference = follow(shared.compressed(_FULL))
        about = {"kind": "probes", "task": task.digest, "document": task.document, "tokens": len(task.context)}
        about["full_needle"] = score(task, full, full)["needle"]
        for row, cache, seconds in self._caches(shared):
            row |= {
                "bytes": cache.nbytes,
                "memory": cache.nbytes / stock_bytes(cache),
                "cost": seconds / prefill_seconds,
            }
            scored, tokens = follow(cache)
            row["agreement"], row["tracked"] = agreement(reference, tokens)
            yield about | row | score(task, full, scored)

    def _ask(self, document: Document) -> Iterator[Row]:
        model, tokenizer, limit = self.bench.model, self.bench.tokenizer, max(self.settings.tokens)
        ids = tokenizer.encode(document.text, add_special_tokens=False, verbose=False)
        # LongBench's rule: a long context loses its middle.
        text = document.text if len(ids) <= limit else tokenizer.decode(ids[: limit // 2] + ids[-limit // 2 :])
        shared = SharedPrefill(model, document_ids(model, tokenizer, text), CompressedCache)

        def answered(row: Row, cache: CompressedCache) -> Row:
            reader = CompressedDocument.from_cache(model, tokenizer, cache)
            answer = reader.ask(f"Answer briefly. {document.question}", self.settings.answer_tokens, do_sample=False)
            about = {"kind": "question", "document": document.name, "truncated": len(ids) > limit}
            return about | row | {"answer": answer, "f1": max(f1(answer, gold) for gold in document.answers)}

        yield answered({"method": "full", "keep": 1.0, "seed": 0}, shared.compressed(_FULL))
        yield from (answered(row, cache) for row, cache, _ in self._caches(shared))


def _config(method: str | Method) -> tuple[str, dict[str, Any]]:
    """A method's label and its settings. `NAME:paper` is the paper's protocol."""
    if isinstance(method, Method):
        return repr(method), {"method": method}
    typed, _, variant = method.lower().partition(":")
    name = method_name(typed)
    if (label := f"{name}:{variant}") in _VARIANTS:
        return label, {"method": _VARIANTS[label]}
    if variant == "paper":
        config = CompressionConfig.paper(name)
        return label, {f.name: getattr(config, f.name) for f in fields(config) if f.name not in ("keep", "seed")}
    if variant:
        raise ValueError(f"Unknown variant {method!r}. There are NAME:paper, {' and '.join(_VARIANTS)}.")
    return name, {"method": name}
