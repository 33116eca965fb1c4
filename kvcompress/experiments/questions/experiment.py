"""A unit of work is one cache on one context, so a later run can add either without repeating the rest."""

import json
import logging
from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import islice, product
from pathlib import Path
from typing import Any, ClassVar

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.hf.models import check_length, check_supported
from kvcompress.compression.config import CompressionConfig
from kvcompress.coresets import Method
from kvcompress.experiments.fidelity.sizes import full_cache_bytes_in_16_bits, share_of_16_bits
from kvcompress.experiments.fidelity.variants import make_variants
from kvcompress.experiments.harness.experiment import Experiment, Workspace
from kvcompress.experiments.harness.gauges import clock, counting_tokens
from kvcompress.experiments.harness.report import Report
from kvcompress.experiments.harness.results import VERSION, Row
from kvcompress.experiments.questions.contexts import KINDS, Context, ContextMaker
from kvcompress.experiments.questions.ours import HISTORIES, Ours
from kvcompress.experiments.questions.passages import SPLITS, passages_of
from kvcompress.experiments.questions.peers import PEERS, KVzip, Peer, make_peers
from kvcompress.experiments.questions.reference import Reference
from kvcompress.experiments.questions.replies import Replier
from kvcompress.experiments.questions.report import questions_report
from kvcompress.experiments.questions.scoring import score
from kvcompress.experiments.tasks.report import FULL, label
from kvcompress.files import write_text
from kvcompress.files.notices import counted

logger = logging.getLogger(__name__)


def _setting(default: Any, least: int = 1) -> Any:
    """None is in settings.json: a unit's name says all that its row depends on."""
    return field(default=default, metadata={"omit": True, "least": least})


@dataclass(frozen=True)
class Settings:
    kinds: tuple[str, ...] = _setting(("answers",))
    split: str = _setting("all")
    tokens: int = _setting(2048)
    contexts: int = _setting(4)  # of each kind, from each file
    questions: int = _setting(25)  # the most in a context
    turns: int = _setting(6)  # of a chat
    answer_tokens: int = _setting(24)
    summary_tokens: int = _setting(128)
    methods: tuple[str | Method, ...] = _setting(("rehearsal",), 0)
    memory: tuple[float | str, ...] = _setting((1 / 8, 1 / 16))
    bits: tuple[int, ...] = _setting((0,), 0)  # 0 leaves the config's `bits` unset
    profile: tuple[str, ...] = _setting((), 0)
    without_profile: int = _setting(1, 0)  # 0 leaves out our rows that have no profile
    history: tuple[str, ...] = _setting(("store",))
    tag: str = _setting("")  # names our rows apart from those of earlier code
    peers: tuple[str, ...] = _setting(PEERS, 0)
    batch: int = _setting(32)  # questions that are answered together
    keep: ClassVar = ()
    chunk: ClassVar = (0,)  # `enable` decides
    seeds: ClassVar = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "bits", self.bits or (0,))
        chosen = {"kinds": self.kinds, "split": [self.split], "history": self.history, "peers": self.peers}
        for (name, values), known in zip(chosen.items(), (KINDS, SPLITS, HISTORIES, PEERS), strict=True):
            for value in values:
                if value not in known:
                    raise ValueError(f"{name} cannot be {value!r}. Choose from {', '.join(known)}.")


class Questions(Experiment):
    name = "questions"
    Settings = Settings
    presets: ClassVar = {
        "smoke": {"tokens": 512, "contexts": 1, "questions": 4, "answer_tokens": 12, "memory": (1 / 16,)},
        "small": {},
        "paper": {"kinds": KINDS, "tokens": 4096, "contexts": 8, "questions": 50, "memory": (1 / 8, 1 / 16, 1 / 32)},
    }

    def __init__(self, settings: Any, workspace: Workspace) -> None:
        super().__init__(settings, workspace)
        if not workspace.corpus_sources:
            raise ValueError("questions needs passages with questions. Give --corpus a file in SQuAD's layout.")
        if "summary" not in settings.kinds and not any(document.answers for document in workspace.documents):
            raise ValueError(
                "The corpus has no questions with answers. Give a file in SQuAD's layout, or set kinds=summary."
            )
        self.variants = [each for each in make_variants(settings) if settings.without_profile or each.config.profile]
        self.peers = make_peers(settings.peers, settings.memory)
        self._reference: Reference | None = None  # of the context at hand

    def fit_defaults(self, given: Collection[str]) -> None:
        layers = CompressedCache(self.workspace.model, CompressionConfig(bits=8)).state.compressed_layers.values()
        unfit = []
        if any(layer.keys_are_values or layer.indexer is not None for layer in layers):
            unfit = self.peers
        elif all(layer.window is not None for layer in layers):
            unfit = [peer for peer in self.peers if isinstance(peer, KVzip)]
        if unfit:
            problem = f"This model's attention does not suit {', '.join(dict.fromkeys(peer.name for peer in unfit))}"
            if "peers" in given:
                raise ValueError(f"{problem}. Change the setting peers.")
            logger.warning("%s, so the run goes without.", problem)
            self.peers = [peer for peer in self.peers if peer not in unfit]

    def inputs(self) -> dict[str, Any]:
        return self.workspace.model_identity

    @cached_property
    def contexts(self) -> list[Context]:
        settings = self.settings
        contexts = []
        for source, documents in self.workspace.files.items():
            maker = ContextMaker(source, passages_of(documents, settings.split), self.workspace.tokenizer, settings)
            for kind in settings.kinds:
                made = list(islice(maker.make(kind), settings.contexts))
                if len(made) < settings.contexts:
                    logger.warning("%s gives %s of the kind %s.", source, counted(len(made), "context"), kind)
                contexts += made
        if not contexts:
            raise ValueError(
                f"No file fills {settings.tokens} tokens with passages that have questions and fit whole (split="
                f"{settings.split}). Change the setting tokens, or give a file in SQuAD's layout with more passages."
            )
        return contexts

    @cached_property
    def plan(self) -> dict[str, tuple[Context, Ours | Peer | None]]:
        """By unit. None stands for the full cache."""
        for variant in self.variants:
            check_supported(self.workspace.model, variant.config)
        plan: dict[str, tuple[Context, Ours | Peer | None]] = {}
        for context in self.contexts:
            longest = len(context.lead) + max(len(question.ids) for question in context.questions)
            length = len(context.prompt) + longest + context.reply_tokens
            check_length(self.workspace.model, length, "with its question and reply up to ")
            plan[f"{context.digest} {FULL}"] = context, None
            caches: list[Ours | Peer] = [*self.peers, *self._ours(context)]
            plan |= {f"{context.digest} {cache.label}": (context, cache) for cache in caches}
        return plan

    def _ours(self, context: Context) -> Iterator[Ours]:
        for variant, history in product(self.variants, self.settings.history if context.kind == "chat" else [None]):
            parts = [label(variant.row()), history and f"in a {history}", self.settings.tag]
            yield Ours(", ".join(part for part in parts if part), variant.config, history)

    def units(self) -> list[str]:
        return list(self.plan)

    def prepare(self, folder: Path) -> None:
        records = ({"format": VERSION, "digest": context.digest, **asdict(context)} for context in self.contexts)
        write_text(folder / "contexts.jsonl", "".join(json.dumps(record) + "\n" for record in records))

    def measure(self, unit: str) -> Iterator[Row]:
        context, maker = self.plan[unit]
        model = self.workspace.model
        reference = self._reference_for(context)
        start = clock(model.device)
        with counting_tokens(model) as fed:
            if maker is None:
                size, share = full_cache_bytes_in_16_bits(reference.cache), 1.0
            elif isinstance(maker, Peer):
                cache, size = maker.build(reference)
                share = size / full_cache_bytes_in_16_bits(reference.cache)
            else:
                cache = maker.build(model, context)
                size, share = cache.nbytes, share_of_16_bits(cache)
            replies = reference.replies if maker is None else reference.replier.replies(cache, reference.replies)
        yield {
            "context": context.digest,
            "source": context.source,
            "kind": context.kind,
            "tokens": len(context.prompt),
            "cache": FULL if maker is None else maker.label,
            "peer": isinstance(maker, Peer),
            "bytes": size,
            "share": share,
            "fed": sum(fed),
            "seconds": round(clock(model.device) - start, 1),
            **score(self.workspace.tokenizer, context, replies, reference.replies),
        }

    def _reference_for(self, context: Context) -> Reference:
        if self._reference is None or self._reference.context is not context:
            workspace = self.workspace
            replier = Replier(workspace.model, workspace.tokenizer, context, self.settings.batch)
            folder = workspace.out / self.name / "full" / workspace.model_identity["model_digest"]
            self._reference = Reference(replier, workspace.tokenizer, folder)
        return self._reference

    def report(self, rows: list[Row]) -> Report:
        chosen = {context.digest for context in self.contexts}
        return questions_report([row for row in rows if row["context"] in chosen])
