"""How close each cache's replies to people's questions stay to the full cache's, through the chat template.

An agent's trace and the model's own thinking are two more kinds of context, which traces/ describes.

A unit of work is one cache on one context. So a run that is repeated with other settings or files, and the same
folder, measures only the rows that are missing. Another model or dtype needs another folder.
"""

import logging
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, ClassVar

import torch
from filelock import FileLock

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.enable import enable
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.cache.hf.models import check_length, check_supported
from kvcompress.cache.prefix_store import PrefixStore
from kvcompress.compression.config import CompressionConfig, for_serving
from kvcompress.coresets import Method
from kvcompress.experiments.comparison.sizes import share_of_16_bits
from kvcompress.experiments.comparison.variants import FULL, Built, Comparison, Variant, with_counts
from kvcompress.experiments.harness.experiment import Workspace, digest
from kvcompress.experiments.harness.gauges import clock, counting_tokens
from kvcompress.experiments.harness.report import Report
from kvcompress.experiments.harness.results import Row, read_rows
from kvcompress.experiments.harness.settings import setting
from kvcompress.experiments.questions.contexts import KINDS, SPLITS, Context, ContextMaker, passages_of
from kvcompress.experiments.questions.offloading import SameBytes
from kvcompress.experiments.questions.peers import PEERS, KVzip, Peer, make_peers
from kvcompress.experiments.questions.reference import FullCache, Reference
from kvcompress.experiments.questions.report import questions_report
from kvcompress.experiments.questions.traces.agent import Trace, agent_trace
from kvcompress.experiments.questions.traces.following import Following
from kvcompress.experiments.questions.traces.quoting import Quoting, Read
from kvcompress.experiments.questions.traces.thinking import Thinking, read_thinking, think
from kvcompress.experiments.questions.traces.tools import Tools
from kvcompress.files.notices import counted

logger = logging.getLogger(__name__)

TRACES = (Trace.kind, Thinking.kind)  # These kinds need no corpus.
_REFERENCES = {Context: Reference, Trace: Quoting, Thinking: Following}
AnyContext = Context | Trace | Thinking
HISTORIES = ("store", "cache")
_setting = partial(setting, omit=True)  # No setting is stored, because a unit's name says all that its row depends on.


@dataclass(frozen=True)
class Settings:
    kinds: tuple[str, ...] = _setting(("answers",))  # contexts.py describes four, and traces/ the other two.
    split: str = _setting("all")  # Or "tune", the last quarter of a file's passages, or "report", the rest.
    tokens: int = _setting(2048)  # The length of a prompt.
    contexts: int = _setting(4)  # How many there are of each kind, from each file.
    questions: int = _setting(25)  # The most in a context.
    turns: int = _setting(6)  # The messages of a chat.
    answer_tokens: int = _setting(24)  # The length of the longest answer.
    summary_tokens: int = _setting(128)  # The length of the longest summary.
    agent_tokens: int = _setting(8000)  # The length of an agent's trace.
    quotes: int = _setting(100)  # The most that are asked of it.
    thinking_tokens: int = _setting(3000)  # The length of the longest thinking.
    thinking: str = _setting("")  # An earlier run's file of thinking, to feed in place of this run's own.
    methods: tuple[str | Method, ...] = _setting(("rehearsal",), least=0)  # With none, only the peers are measured.
    memory: tuple[float | str, ...] = _setting((1 / 8,))  # The sizes of our caches and of KVzip's.
    min_tokens: tuple[int, ...] = _setting((), least=0)  # By default, `enable`'s for an agent, and otherwise 0.
    bits: tuple[int, ...] = _setting((0,), least=0)  # 0 leaves the config's `bits` unset.
    profile: tuple[str, ...] = _setting((), least=0)  # Each file adds rehearsal's rows with that profile.
    without_profile: int = _setting(1, least=0)  # 0 leaves out those of our rows that have no profile.
    history: tuple[str, ...] = _setting(("store",))  # A chat goes through a prefix "store", or through one "cache".
    by_turns: tuple[int, ...] = _setting((1, 0), least=0)  # An agent's trace comes turn by turn (1), or at once (0).
    offload: str = _setting("")  # With "cpu" or a folder, our caches offload there.
    same_bytes: int = _setting(1, least=0)  # 0 leaves out the plain cache that gets each offloading one's bytes.
    tag: str = _setting("")  # It is added to our caches' names, to measure changed code beside earlier rows.
    peers: tuple[str, ...] = _setting(PEERS, least=0)  # peers.py describes the three.
    batch: int = _setting(32)  # How many questions are answered together.
    keep: ClassVar = ()
    chunk: ClassVar = (0,)  # `enable` decides on chunks.
    seeds: ClassVar = 1

    def __post_init__(self) -> None:
        chosen = {"kinds": self.kinds, "split": [self.split], "history": self.history, "peers": self.peers}
        for (name, values), known in zip(chosen.items(), (KINDS + TRACES, SPLITS, HISTORIES, PEERS), strict=True):
            for value in values:
                if value not in known:
                    raise ValueError(f"{name} cannot be {value!r}. Choose from {', '.join(known)}.")
        if self.offload and Thinking.kind in self.kinds:
            raise ValueError(
                "offload cannot be measured on reasoning, whose thinking is fed in long passes and not decoded. "
                "Leave reasoning out of the setting kinds."
            )


@dataclass(frozen=True)
class Enabled(Variant):
    """One of our caches, made as a user's is: by `enable`, and a `generate()` at every turn."""

    history: str | None = None  # What holds a chat from turn to turn: a prefix cache, or the user's own KV cache.

    def row(self) -> Row:
        return super().row() | ({"path": f"in a {self.history}"} if self.history else {})

    def build(self, reference: Reference) -> Built:
        model, context = reference.model, reference.context
        store = PrefixStore(max_memory="1024GiB") if self.history == "store" else None
        cache = None
        with enable(model, replace(self.config, min_tokens=self.config.min_tokens or 0), store):
            for end in [*context.turn_ends, len(context.prompt)]:
                cache = _generate_one_token(model, context.prompt[:end], cache if self.history == "cache" else None)
        assert cache is not None
        if any(cache.state.schedule.waiting):  # A chat's last tokens would put it over its size.
            cache.compress()
        return Built(cache, cache.nbytes, share_of_16_bits(cache))


def _generate_one_token(model: Any, prompt: list[int], cache: CompressedCache | None) -> CompressedCache:
    """That token is never fed, so the returned cache ends where the prompt does."""
    ids = torch.tensor([prompt], device=model.device)
    output = model.generate(
        ids,
        attention_mask=torch.ones_like(ids),
        max_new_tokens=1,
        do_sample=False,
        num_beams=1,
        return_dict_in_generate=True,
        **({} if cache is None else cache_kwargs(model, cache)),
    )
    return next(part for part in output.values() if isinstance(part, CompressedCache))


class Questions(Comparison):
    name = "questions"
    Settings = Settings
    presets: ClassVar = {
        "smoke": {"tokens": 512, "contexts": 1, "questions": 4, "answer_tokens": 12}
        | {"agent_tokens": 1024, "quotes": 8, "thinking_tokens": 320},
        "small": {},
        "paper": {"kinds": KINDS, "tokens": 4096, "contexts": 8, "questions": 50, "memory": (1 / 8, 1 / 16, 1 / 32)},
    }

    def __init__(self, settings: Any, workspace: Workspace) -> None:
        kinds = set(settings.kinds) - set(TRACES)
        if kinds and not workspace.corpus_sources:
            raise ValueError("questions needs passages with questions. Give --corpus a file in SQuAD's layout.")
        if kinds and "summary" not in kinds and not any(document.answers for document in workspace.documents):
            raise ValueError(
                "The corpus has no questions with answers. Give a file in SQuAD's layout, or set kinds=summary."
            )
        super().__init__(settings, workspace)
        self.variants = [each for each in self.variants if settings.without_profile or each.config.profile]
        if settings.offload:
            self.variants = [
                replace(each, config=replace(each.config, offload=settings.offload)) for each in self.variants
            ]
        self.peers = make_peers(settings.peers, settings.memory)
        self._reference: FullCache[Any] | None = None  # Successive units of one context share it.

    def fit_defaults(self, given: Collection[str]) -> None:
        """No peer suits MLA or sparse attention, and KVzip needs a layer of full attention."""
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
    def contexts(self) -> dict[str, AnyContext]:
        settings = self.settings
        kinds = [kind for kind in settings.kinds if kind in KINDS]
        contexts: list[AnyContext] = [*self._from_corpus(kinds)] if kinds else []
        if Trace.kind in settings.kinds:
            tools = [Tools(settings.split, seed) for seed in range(settings.contexts)]
            tokenizer = self.workspace.tokenizer
            contexts += [agent_trace(tokenizer, each, settings.agent_tokens, settings.quotes) for each in tools]
        if Thinking.kind in settings.kinds:
            contexts += self._thinking()
        return {context.digest: context for context in contexts}

    def _thinking(self) -> list[Thinking]:
        """The splits differ only in their seed. The file's name says all that its traces depend on."""
        settings = self.settings
        model, tokenizer = self.workspace.loaded
        path = Path(settings.thinking).expanduser()
        if not settings.thinking:
            seed = int(settings.split == "tune")
            about = [self.workspace.model_identity["model_digest"], settings.contexts, settings.thinking_tokens, seed]
            path = self.workspace.out / self.name / f"thinking-{digest(about)}.jsonl"
            path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(path.with_name(".thinking.lock")):  # All shards must feed the same traces.
                if not path.exists():
                    think(model, tokenizer, path, settings.contexts, settings.thinking_tokens, seed)
        return read_thinking(tokenizer, path, settings.thinking_tokens)[: settings.contexts]

    def _from_corpus(self, kinds: list[str]) -> list[Context]:
        settings = self.settings
        contexts = []
        for source, documents in self.workspace.files.items():
            maker = ContextMaker(source, passages_of(documents, settings.split), self.workspace.tokenizer, settings)
            for kind in kinds:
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
    def plan(self) -> dict[str, tuple[AnyContext, Variant]]:
        """The context and the cache of each unit of work."""
        for variant in self.variants:
            check_supported(self.workspace.model, variant.config)
        plan: dict[str, tuple[AnyContext, Variant]] = {}
        for name, context in self.contexts.items():
            check_length(self.workspace.model, context.length, "with its question and reply up to ")
            plan |= {f"{name} {variant.label}": (context, variant) for variant in self._caches_for(context)}
        return plan

    def _caches_for(self, context: AnyContext) -> list[Variant]:
        """Of the peers, a trace gets only the 4-bit cache, since KVzip does not compress a text as it grows."""
        tag = self.settings.tag
        peers = [peer for peer in self.peers if isinstance(context, Context) or not isinstance(peer, KVzip)]
        ours: list[Variant] = []
        for variant in self.variants:
            method, config = variant.method, variant.config
            if isinstance(context, Trace):
                config = for_serving(config)
                ours += [Read(method, config, tag=tag, by_turns=bool(each)) for each in self.settings.by_turns]
            elif isinstance(context, Thinking):
                ours.append(replace(variant, tag=tag))
            else:
                histories = self.settings.history if context.kind == "chat" else [None]
                ours += [Enabled(method, config, tag=tag, history=history) for history in histories]
        if self.settings.offload and self.settings.same_bytes:
            ours += [SameBytes.beside(variant) for variant in ours]
        return [FULL, *peers, *ours]

    def units(self) -> list[str]:
        return list(self.plan)

    def measure(self, unit: str) -> Iterator[Row]:
        context, variant = self.plan[unit]
        name = variant.label
        if isinstance(variant, SameBytes):
            variant = variant.sized(self._row_of(f"{context.digest} {variant.offloaded.label}")["share"])
        model, tokenizer = self.workspace.loaded
        if self._reference is None or self._reference.context is not context:
            folder = self.workspace.out / self.name / "full" / self.workspace.model_identity["model_digest"]
            self._reference = _REFERENCES[type(context)](model, tokenizer, context, folder, self.settings.batch)
        start = clock(model.device)
        with counting_tokens(model) as fed:
            built, scores = self._reference.measure(variant)
        seconds = round(clock(model.device) - start, 1)
        row = {"cache": name, "peer": isinstance(variant, Peer), "fed": sum(fed), "seconds": seconds}
        about = {"context": context.digest, "source": context.source, "kind": context.kind}
        yield row | variant.measured(built) | about | {"tokens": built.cache.get_seq_length(), **scores}

    def _row_of(self, unit: str) -> Row:
        """It is measured here only if it is the work of another shard, which has not come to it yet."""
        paths = (self.workspace.out / self.name).rglob("rows.jsonl")
        saved = (row for path in paths if path.stat().st_size for row in read_rows(path) if row["unit"] == unit)
        return next(chain(saved, self.measure(unit)))

    def report(self, rows: list[Row]) -> Report:
        rows = [row for row in rows if row["context"] in self.contexts]
        return with_counts(questions_report(rows), rows)
