"""How often each method and size gives the right answer. Contexts are compressed before any question is known."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.hf.models import check_length
from kvcompress.coresets import Method
from kvcompress.experiments.decoding import read_in_chunks
from kvcompress.experiments.fidelity.sizes import share_of_16_bits
from kvcompress.experiments.fidelity.variants import make_variants
from kvcompress.experiments.harness.experiment import Experiment, Workspace
from kvcompress.experiments.harness.report import Report, grouped
from kvcompress.experiments.harness.results import VERSION, Row, read_rows
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.experiments.tasks.answering import ask, most_tokens, score, with_shared_entries
from kvcompress.experiments.tasks.contexts import KINDS, MOST_QUESTIONS, ContextMaker
from kvcompress.experiments.tasks.questions import Context
from kvcompress.experiments.tasks.report import FULL, label, read_peers, tasks_report
from kvcompress.files import write_text

_MAY_BE_ZERO = {"least": 0}


@dataclass(frozen=True)
class Settings:
    methods: tuple[str | Method, ...] = ("rehearsal",)
    memory: tuple[float | str, ...] = field(default=(), metadata=_MAY_BE_ZERO)  # 1/16 and 1/32, unless `keep` is given
    keep: tuple[float, ...] = field(default=(), metadata=_MAY_BE_ZERO)
    bits: tuple[int, ...] = field(default=(0,), metadata=_MAY_BE_ZERO)  # 0 leaves the config's `bits` unset
    chunk: tuple[int, ...] = field(default=(0,), metadata=_MAY_BE_ZERO)  # 0 reads the context in one pass
    profile: tuple[str, ...] = field(default=(), metadata={"least": 0, "omit_default": True})  # files
    tokens: int = 2048
    contexts: int = 5  # of each kind
    questions: int = MOST_QUESTIONS  # of each task, in each context that carries it
    seed: int = field(default=0, metadata=_MAY_BE_ZERO)  # of the contexts
    peers: tuple[str, ...] = field(default=(), metadata=_MAY_BE_ZERO)  # files of rows from other libraries
    seeds: ClassVar[int] = 1  # of the compression: more contexts tell more than more seeds would

    def __post_init__(self) -> None:
        if self.questions > MOST_QUESTIONS:
            raise ValueError(f"questions is at most {MOST_QUESTIONS} in a context. Raise contexts to ask more.")
        if not self.keep and not self.memory:
            object.__setattr__(self, "memory", (1 / 16, 1 / 32))
        object.__setattr__(self, "bits", self.bits or (0,))
        object.__setattr__(self, "chunk", self.chunk or (0,))


class Tasks(Experiment):
    name = "tasks"
    Settings = Settings
    presets: ClassVar = {
        "smoke": {"tokens": 768, "contexts": 1, "questions": 4},
        "small": {},
        "paper": {"methods": ("rehearsal", "heavy_hitter", "uniform"), "tokens": 4096, "contexts": 25},
    }

    def __init__(self, settings: Any, workspace: Workspace) -> None:
        super().__init__(settings, workspace)
        self.variants = list(make_variants(settings))
        self.peers = read_peers([Path(path) for path in settings.peers])

    @cached_property
    def contexts(self) -> dict[str, Context]:
        settings = self.settings
        workspace = self.workspace
        check_length(workspace.model, settings.tokens)
        maker = ContextMaker(
            workspace.documents, workspace.tokenizer, settings.tokens, settings.questions, settings.seed
        )
        contexts = [maker.make(kind, index) for index in range(settings.contexts) for kind in KINDS]
        for context in contexts:
            lengths = [sum(len(each.ids) + most_tokens(each) for each in dialogue) for dialogue in context.dialogues]
            check_length(workspace.model, settings.tokens + max(lengths), "with its questions up to ")
        return {context.name: context for context in contexts}

    def units(self) -> list[str]:
        self._check_peers()
        return list(self.contexts)

    def prepare(self, folder: Path) -> None:
        digests = {context.digest for context in self.contexts.values()}
        measured = read_rows(folder / "rows.jsonl") if (folder / "rows.jsonl").exists() else []
        if any(row["digest"] not in digests for row in measured):
            raise ValueError(f"{folder} holds answers to other questions. Use another output folder.")
        lines = (json.dumps({"format": VERSION, **asdict(context)}) + "\n" for context in self.contexts.values())
        write_text(folder / "contexts.jsonl", "".join(lines))

    def measure(self, unit: str) -> Iterator[Row]:
        context = self.contexts[unit]
        model = self.workspace.model
        ids = torch.tensor([context.ids])
        shared = SharedPrefill(model, ids, CompressedCache, rounding=self.variants[0].config.quantises)
        yield from self._ask(context, with_shared_entries(shared.full()), {"method": FULL, "share": 1.0})
        for variant in self.variants:
            if variant.chunk:
                cache = read_in_chunks(model, CompressedCache(model, variant.config), shared.ids, variant.chunk)
            else:
                cache = shared.compressed(variant.config)
            yield from self._ask(
                context, cache, variant.row() | {"bytes": cache.nbytes, "share": share_of_16_bits(cache)}
            )

    def report(self, rows: list[Row]) -> Report:
        return tasks_report(rows + self.peers)

    def _ask(self, context: Context, cache: CompressedCache, about: Row) -> Iterator[Row]:
        replies = ask(self.workspace.model, self.workspace.tokenizer, cache, context.dialogues)
        return (about | row for row in score(context, replies))

    def _check_peers(self) -> None:
        """Each must have answered exactly this run's questions."""
        contexts = self.contexts.values()
        asked = Counter(
            (context.digest, context.name, context.kind, question.task)
            for context in contexts
            for dialogue in context.dialogues
            for question in dialogue
            if not question.is_step
        )
        ours = {FULL, *(label(variant.row()) for variant in self.variants)}
        for name, rows in grouped((row | {"cache": label(row)} for row in self.peers), "cache").items():
            if name in ours:
                raise ValueError(f"A peer has the name of one of this run's caches: {name}. Give it another method.")
            answered = Counter(
                (row["digest"], row["context"], row["kind"], row["task"]) for row in rows for _ in row["right"]
            )
            if answered != asked or len(rows) != len(asked):
                raise ValueError(
                    f"The rows of {name} do not cover this run's questions exactly once. "
                    "Score it on all of this run's contexts.jsonl."
                )
