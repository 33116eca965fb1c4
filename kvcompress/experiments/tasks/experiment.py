"""How often each method and size gives the right answer. It uses no chat template."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from kvcompress.cache.hf.models import check_length
from kvcompress.coresets import Method
from kvcompress.experiments.comparison.variants import FULL, Comparison, label, with_counts
from kvcompress.experiments.harness.experiment import Workspace
from kvcompress.experiments.harness.report import Report, grouped
from kvcompress.experiments.harness.results import Row, read_peer_rows, read_rows
from kvcompress.experiments.harness.settings import setting
from kvcompress.experiments.tasks.contexts import KINDS, MOST_QUESTIONS, ContextMaker
from kvcompress.experiments.tasks.questions import Context, ask, most_tokens, score
from kvcompress.experiments.tasks.report import tasks_report

_PEER_FIELDS = {"context", "digest", "kind", "task", "right", "depths", "method", "share"}


@dataclass(frozen=True)
class Settings:
    methods: tuple[str | Method, ...] = ("rehearsal",)  # A name, or NAME:paper.
    memory: tuple[float | str, ...] = setting((), least=0)  # It is 1/16 and 1/32, unless `keep` is given.
    keep: tuple[float, ...] = setting((), least=0)  # Shares of the entries.
    min_tokens: tuple[int, ...] = setting((), least=0, omit_default=True)  # A shorter text stays exact.
    bits: tuple[int, ...] = setting((0,), least=0)  # 0 leaves the config's `bits` unset.
    chunk: tuple[int, ...] = setting((0,), least=0)  # Tokens that are prefilled at once, where 0 means all.
    profile: tuple[str, ...] = setting((), least=0, omit_default=True)  # Each file adds rehearsal's rows with it.
    tokens: int = 2048  # The length of a context.
    contexts: int = 5  # How many there are of each kind.
    questions: int = MOST_QUESTIONS  # How many each task has, in each context that carries it.
    seed: int = setting(0, least=0)  # It decides the contexts.
    peers: tuple[str, ...] = setting((), least=0, omit=True)  # Files of rows from other libraries.
    seeds: ClassVar[int] = 1  # The compression has one seed, because more contexts tell more than more seeds would.

    def __post_init__(self) -> None:
        if self.questions > MOST_QUESTIONS:
            raise ValueError(f"questions is at most {MOST_QUESTIONS} in a context. Raise contexts to ask more.")
        if not self.keep and not self.memory:
            object.__setattr__(self, "memory", (1 / 16, 1 / 32))


class Tasks(Comparison):
    name = "tasks"
    Settings = Settings
    presets: ClassVar = {
        "smoke": {"tokens": 768, "contexts": 1, "questions": 4},
        "small": {},
        "paper": {"methods": ("rehearsal", "heavy_hitter", "uniform"), "tokens": 4096, "contexts": 25},
    }

    def __init__(self, settings: Any, workspace: Workspace) -> None:
        super().__init__(settings, workspace)
        self.peer_rows = read_peer_rows(settings.peers, _PEER_FIELDS)
        for row in self.peer_rows:
            if problem := _problem(row):
                raise ValueError(f"In the rows of the peer {row['method']}, {problem}.")

    @cached_property
    def contexts(self) -> dict[str, Context]:
        settings = self.settings
        model, tokenizer = self.workspace.loaded
        check_length(model, settings.tokens)
        maker = ContextMaker(self.workspace.documents, tokenizer, settings.tokens, settings.questions, settings.seed)
        contexts = [maker.make(kind, index) for index in range(settings.contexts) for kind in KINDS]
        for context in contexts:
            lengths = [sum(len(each.ids) + most_tokens(each) for each in dialogue) for dialogue in context.dialogues]
            check_length(model, settings.tokens + max(lengths), "with its questions up to ")
        self._check_peers(contexts)
        return {context.name: context for context in contexts}

    def prepare(self, folder: Path) -> None:
        digests = {context.digest for context in self.contexts.values()}
        measured = read_rows(folder / "rows.jsonl") if (folder / "rows.jsonl").exists() else []
        if any(row["digest"] not in digests for row in measured):
            raise ValueError(f"{folder} holds answers to other questions. Use another output folder.")
        super().prepare(folder)

    def units(self) -> list[str]:
        return list(self.contexts)

    def measure(self, unit: str) -> Iterator[Row]:
        context = self.contexts[unit]
        shared = self.shared_prefill(context.ids)
        for variant in (FULL, *self.variants):
            built = variant.build(shared)
            for row in score(context, ask(self.workspace.tokenizer, built.cache, context.dialogues)):
                yield variant.measured(built) | row

    def report(self, rows: list[Row]) -> Report:
        return with_counts(tasks_report(rows + self.peer_rows), rows)

    def _check_peers(self, contexts: list[Context]) -> None:
        """Each peer must have answered exactly this run's questions."""
        asked = Counter(
            (context.digest, context.name, context.kind, question.task)
            for context in contexts
            for dialogue in context.dialogues
            for question in dialogue
            if not question.is_step
        )
        ours = {variant.label for variant in [FULL, *self.variants]}
        for name, rows in grouped((row | {"cache": label(row)} for row in self.peer_rows), "cache").items():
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


def _problem(row: Row) -> str | None:
    """What is wrong with a peer's row, if anything."""
    right = row["right"]
    depths = row["depths"]
    if not all(isinstance(size, int | float) and size > 0 for size in (row["share"], row.get("keep") or 1)):
        return "share and keep must be numbers above 0"
    if not isinstance(right, list) or not all(mark in (0, 1) for mark in right):
        return "right must be a list of 0 and 1"
    if not isinstance(depths, list) or len(depths) != len(right):
        return "depths must be a list as long as right"
    if not all(depth is None or (isinstance(depth, int | float) and 0 <= depth <= 1) for depth in depths):
        return "each depth must be null, or from 0 to 1"
    return None
