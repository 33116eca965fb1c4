"""Greedy replies to a context's questions, in batches that share one copy of the cache's pairs.

A compressed cache is fed the full cache's replies, which gives the KL. Until it would choose another token, that is
its own reply too. At that token its row splits in two, and the new row goes on freely. So no token is fed twice.
"""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs, prefill
from kvcompress.experiments.questions.contexts import Context

_NEVER = 2**29  # tokens between compressions


@dataclass
class Reply:
    ids: list[int] = field(default_factory=list)  # with the token that ends it, if it ended in time
    log_probs: list[Tensor] = field(default_factory=list)  # the full cache's: `[vocabulary]` for each of `ids`
    kl: float = 0.0  # another cache's: the sum over the full cache's reply


@dataclass
class _Row:
    unfed: list[int]
    reply: Reply
    script: Reply | None = None  # the full cache's reply, if this row is fed that
    records: bool = False  # whether this is the full cache
    step: int = 0  # of the script
    has_split: bool = False


def freeze(cache: CompressedCache) -> CompressedCache:
    """Let no later token set off a compression, which would know the question."""
    cache.config = replace(cache.config, interval=_NEVER)
    return cache


class Replier:
    def __init__(self, model: Any, tokenizer: Any, context: Context, batch: int) -> None:
        self.model = model
        self.context = context
        self.batch = batch
        ends = model.generation_config.eos_token_id
        self.ends = {tokenizer.eos_token_id, *(ends if isinstance(ends, list | tuple) else [ends])}

    @torch.no_grad()
    def replies(self, cache: CompressedCache, full: list[Reply] | None = None) -> list[Reply]:
        """`cache` holds the prompt, and is left as it was. With no `full` replies, it is the full cache itself."""
        cache = freeze(copy.deepcopy(cache))
        if self.context.lead:
            prefill(self.model, cache, torch.tensor([self.context.lead], device=self.model.device))
        rows = [
            _Row(list(question.ids), Reply(), script=full[index] if full else None, records=not full)
            for index, question in enumerate(self.context.questions)
        ]
        for first in range(0, len(rows), self.batch):
            self._decode_together(copy.deepcopy(cache), rows[first : first + self.batch])
        return [row.reply for row in rows]

    def _decode_together(self, cache: CompressedCache, rows: list[_Row]) -> None:
        """Some rows still read their question while others reply, so none needs padding. A finished row leaves."""
        cache.reorder_cache(torch.zeros(len(rows), dtype=torch.long))
        while rows:
            count = min(len(row.unfed) for row in rows)
            ids = torch.tensor([row.unfed[:count] for row in rows], device=self.model.device)
            logits = self.model(ids, use_cache=True, logits_to_keep=1, **cache_kwargs(self.model, cache)).logits
            sources: list[int] = []
            next_rows: list[_Row] = []
            for index, row in enumerate(rows):
                del row.unfed[:count]
                heirs = [row] if row.unfed else self._advance(row, logits[index, -1])
                next_rows += heirs
                sources += [index] * len(heirs)
            if sources and sources != list(range(len(rows))):
                cache.reorder_cache(torch.tensor(sources))
            rows = next_rows

    def _advance(self, row: _Row, logits: Tensor) -> list[_Row]:
        """The rows that go on from this one: none, one or two."""
        log_probs = logits.float().log_softmax(0).cpu()
        if log_probs.isnan().any():
            raise ValueError("The model's logits are not numbers. Load it with --dtype float32 or bfloat16.")
        choice = int(log_probs.argmax())
        if row.script is None:
            if row.records:
                row.reply.log_probs.append(log_probs)
            return self._write(row, choice)

        token = row.script.ids[row.step]
        row.reply.kl += _kl(row.script.log_probs[row.step], log_probs)
        heirs = []
        if not row.has_split and choice == token:
            row.reply.ids.append(token)
        elif not row.has_split:
            row.has_split = True
            heirs = self._write(_Row([], row.reply), choice)
        row.step += 1
        row.unfed = [token]
        return [row, *heirs] if row.step < len(row.script.ids) else heirs

    def _write(self, row: _Row, token: int) -> list[_Row]:
        row.reply.ids.append(token)
        row.unfed = [token]
        return [] if token in self.ends or len(row.reply.ids) == self.context.reply_tokens else [row]


def _kl(full: Tensor, other: Tensor) -> float:
    """In float64, and normalised again: the rounding of a float32 softmax is as large as a small KL."""
    full = full.double().log_softmax(0)
    terms = full.exp() * (full - other.double().log_softmax(0))
    return max(0.0, float(terms[full > -torch.inf].sum()))
