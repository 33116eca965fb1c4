"""The full KV cache of one context, its greedy replies, and how another cache's replies compare with them.

No question sees another, and none sets off a compression. The full cache, its replies and KVzip's scores are each made
once, and kept in OUT/questions/full/ for later runs. That folder can be deleted when there are no more rows to add.
"""

import copy
import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from filelock import FileLock
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill
from kvcompress.experiments.comparison.tokens import decode
from kvcompress.experiments.comparison.variants import KEEP_ALL, Built, Variant
from kvcompress.experiments.harness.experiment import digest
from kvcompress.experiments.harness.results import Row
from kvcompress.experiments.harness.shared_prefill import into_segments
from kvcompress.experiments.metrics import f1, kl_divergence
from kvcompress.experiments.questions.contexts import Context
from kvcompress.experiments.questions.languages import LANGUAGES
from kvcompress.experiments.questions.offloading import with_taken_back
from kvcompress.experiments.replies import Forced, Reply, decode_replies, end_token_ids
from kvcompress.files import atomic

_MOST_SAVED_BYTES = 2**31  # A larger cache is recomputed if a later run needs it.
_NEVER = 2**29  # As an `interval`, this lets no later token set off a compression, which would know the question.
_TAKES_SLIDING_LAYERS = replace(KEEP_ALL, bits=8, interval=_NEVER)  # Only a config that quantises does.

ContextType = TypeVar("ContextType", bound=Any)


class FullReply(NamedTuple):
    ids: list[int]  # These include the end token, if the reply ended in time.
    log_probs: Tensor  # [len(ids), vocabulary]


@dataclass(kw_only=True)
class _ComparedReply(Reply):
    """A sequence that is fed the full cache's reply, which gives the KL divergence.

    That is this cache's own reply too, until it would choose another token. There the sequence forks, and the new one
    decodes freely into the same `ids`. So no token is fed twice. If it may not fork, `ids` end with that other token.
    """

    full: FullReply
    may_fork: bool = True
    kl: float = 0.0
    step: int = 0

    def advance(self, logits: Tensor) -> list[Reply]:
        token = self.full.ids[self.step]
        self.kl += float(kl_divergence(self.full.log_probs[self.step], logits))
        has_forked = self.ids != self.full.ids[: self.step]
        forks = []
        if not has_forked and int(logits.argmax()) == token:
            self.ids.append(token)
        elif not has_forked:
            forks = Reply([], self.is_complete, ids=self.ids).advance(logits)
        self.step += 1
        self.unfed = [token]
        return [self] * (self.step < len(self.full.ids)) + forks * self.may_fork


def empty_full_cache(model: Any) -> CompressedCache:
    """It keeps every entry, and holds sliding layers as it does the others."""
    cache = CompressedCache(model, _TAKES_SLIDING_LAYERS)
    cache.config = KEEP_ALL
    return cache


def after_tokens(cache: CompressedCache, ids: list[int]) -> CompressedCache:
    """A copy that has read `ids` as a turn. It compresses no more, because a compression would know the question."""
    cache = copy.deepcopy(cache)
    state = cache.state
    cache.config = KEEP_ALL if state.copies is None else replace(cache.config, interval=_NEVER)
    if ids:
        with state.prefilling(state.history.seen + len(ids)):
            prefill(state.model, cache, torch.tensor([ids], device=state.history.ids.device))
    return cache


class FullCache(ABC, Generic[ContextType]):
    """What the full cache makes of one context. A subclass compares other caches with it, on one kind of context."""

    def __init__(self, model: Any, tokenizer: Any, context: ContextType, folder: Path, batch_size: int) -> None:
        self.model = model
        self.tokenizer = tokenizer
        self.context = context
        self.folder = folder / digest(context.prompt)  # Other questions about the same prompt can use the same cache.
        self.batch_size = batch_size
        self._cache: CompressedCache | None = None

    @abstractmethod
    def measure(self, variant: Variant) -> tuple[Built, Row]:
        """The variant's cache of the context, and its figures."""

    def full_in_segments(self) -> CompressedCache:
        """The full cache. Callers share it, so they must copy it before a change."""
        if self._cache is None:
            path = self.folder / "cache.safetensors"
            self._cache = CompressedCache.load(path, self.model) if path.exists() else self._prefill(path)
        return self._cache

    def _prefill(self, path: Path) -> CompressedCache:
        ids = torch.tensor([self.context.prompt], device=self.model.device)
        cache = into_segments(prefill(self.model, empty_full_cache(self.model), ids))
        cache.config = _TAKES_SLIDING_LAYERS
        if cache.nbytes <= _MOST_SAVED_BYTES:
            cache.save(path)
        return cache

    def stored(self, name: str, make: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        """The tensors of that name in the folder. `make` is called only if no run has saved them yet."""
        path = self.folder / f"{name}.safetensors"
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / ".lock"):  # All shards must compare with the same replies.
            if not path.exists():
                with atomic(path) as scratch:
                    save_file(make(), scratch)
        try:
            return load_file(path)
        except SafetensorError as error:
            raise ValueError(f"{path} is damaged ({error}). Delete it, and it is made again.") from None


class Reference(FullCache[Context]):
    def measure(self, variant: Variant) -> tuple[Built, Row]:
        built = variant.build(self)
        replies = self.compare(built.cache)
        row = score(self.tokenizer, self.context, [each.ids for each in replies], [full.ids for full in self.replies])
        row["kl"] = [reply.kl for reply in replies]
        row["cut"] = [int(reply.ids[-1] not in self._end_ids) for reply in replies]
        if variant.config.offload is None:
            return built, row
        asked = after_tokens(built.cache, self.context.lead + self.context.questions[0].ids)
        built, costs = with_taken_back(built, asked, replies)
        return built, row | costs

    @cached_property
    def replies(self) -> list[FullReply]:
        stored = self.stored(f"replies-{self.context.digest}", self._decode_full_replies)
        count = len(self.context.questions)
        return [FullReply(stored[f"ids.{index}"].tolist(), stored[f"log_probs.{index}"]) for index in range(count)]

    def compare(self, cache: CompressedCache) -> list[_ComparedReply]:
        """For each question, this cache's reply, and its KL divergence summed over the full cache's reply."""
        if cache is self._cache:
            return [_ComparedReply([], self._is_complete, ids=full.ids, full=full) for full in self.replies]
        may_fork = cache.state.copies is None  # Forks share what was taken back, so one's quote would alter the other.
        prompts = [question.ids for question in self.context.questions]
        replies = [
            _ComparedReply(prompt, self._is_complete, full=full, may_fork=may_fork)
            for prompt, full in zip(prompts, self.replies, strict=True)
        ]
        cache = after_tokens(cache, self.context.lead)
        decode_replies(cache, replies, self.batch_size)
        unfinished = []
        for prompt, reply in zip(prompts, replies, strict=True):
            if not self._is_complete(reply.ids):
                unfinished.append(Forced(prompt, self._is_complete, given=reply.ids))
                reply.ids = unfinished[-1].ids
        decode_replies(cache, unfinished, self.batch_size)
        return replies

    def _decode_full_replies(self) -> dict[str, Tensor]:
        replies = [Reply(question.ids, self._is_complete, records=True) for question in self.context.questions]
        decode_replies(after_tokens(self.full_in_segments(), self.context.lead), replies, self.batch_size)
        tensors = {}
        for index, reply in enumerate(replies):
            tensors[f"ids.{index}"] = torch.tensor(reply.ids)
            tensors[f"log_probs.{index}"] = torch.stack(reply.log_probs[-len(reply.ids) :])
        return tensors

    @cached_property
    def _end_ids(self) -> set[int | None]:
        return end_token_ids(self.model, self.tokenizer)

    def _is_complete(self, ids: list[int]) -> bool:
        return ids[-1] in self._end_ids or len(ids) == self.context.reply_tokens


def score(tokenizer: Any, context: Context, replies: list[list[int]], full: list[list[int]]) -> Row:
    """One cache's figures on one context. Each is a list with an item for each question.

    equal    Whether the reply is the full cache's, token for token.
    f1       The word overlap with the best of people's answers. A summary has one only if people saw its whole text.
    overlap  The F1 against the full cache's reply.
    obeyed   Whether the reply begins with the rule's word, which F1 leaves out.
    """
    articles = LANGUAGES[context.language].articles
    row: dict[str, list[Any]] = defaultdict(list)
    for question, ids, full_ids in zip(context.questions, replies, full, strict=True):
        text, full_text = (decode(tokenizer, each, skip_special_tokens=True).strip() for each in (ids, full_ids))
        answer, full_answer = (_after_rule_word(each, context.rule_word) for each in (text, full_text))
        row["replies"].append(text)
        row["f1"].append(max((f1(answer, right, articles) for right in question.answers), default=None))
        row["overlap"].append(1.0 if answer == full_answer else f1(answer, full_answer, articles))
        row["equal"].append(int(ids == full_ids))
        row["kl_tokens"].append(len(full_ids))
        if context.rule_word is not None:
            row["obeyed"].append(int(answer != text))
    return row


def _after_rule_word(text: str, word: str | None) -> str:
    """Strip the word from the start of the text. Case, and marks such as asterisks, do not matter."""
    return text if word is None else re.sub(rf"^\W*{word}(?![a-z])\W*", "", text, flags=re.IGNORECASE)
