"""The full cache of one context, and all that is worked out from it. Each part is made once, and kept on disk."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill
from kvcompress.compression.config import CompressionConfig
from kvcompress.experiments.harness.experiment import digest
from kvcompress.experiments.questions.kvzip import kvzip_scores
from kvcompress.experiments.questions.replies import Replier, Reply, freeze
from kvcompress.experiments.tasks.answering import with_shared_entries
from kvcompress.files import atomic

_MOST_SAVED = 2**31  # bytes; a larger cache is read again if a later run needs it
_KEEP_ALL = CompressionConfig(keep=1)


class Reference:
    def __init__(self, replier: Replier, tokenizer: Any, folder: Path) -> None:
        self.replier = replier
        self.model = replier.model
        self.context = replier.context
        self.tokenizer = tokenizer
        self.folder = folder / digest(self.context.prompt)  # so that other questions can use the same pairs

    @cached_property
    def cache(self) -> CompressedCache:
        """Every pair, unrounded, in pages that the rows of a batch share."""
        path = self.folder / "cache.safetensors"
        if path.exists():
            return CompressedCache.load(path, self.model)
        rounding = replace(_KEEP_ALL, bits=8)  # only under such a config are sliding layers ours too
        cache = CompressedCache(self.model, rounding)
        cache.config = _KEEP_ALL
        with_shared_entries(prefill(self.model, cache, torch.tensor([self.context.prompt], device=self.model.device)))
        cache.config = rounding
        freeze(cache)
        if cache.nbytes <= _MOST_SAVED:
            cache.save(path)
        return cache

    @cached_property
    def replies(self) -> list[Reply]:
        stored = self._stored(f"replies-{self.context.digest}", self._reply)
        return [
            Reply(stored[f"ids.{index}"].tolist(), list(stored[f"log_probs.{index}"]))
            for index in range(len(self.context.questions))
        ]

    @cached_property
    def kvzip_scores(self) -> dict[int, Tensor]:
        def score() -> dict[str, Tensor]:
            scores = kvzip_scores(self.model, self.tokenizer, self.cache, self.context)
            return {str(layer): tensor for layer, tensor in scores.items()}

        stored = self._stored("kvzip", score)
        return {layer: stored[str(layer)] for layer in sorted(map(int, stored))}

    def _reply(self) -> dict[str, Tensor]:
        tensors = {}
        for index, reply in enumerate(self.replier.replies(self.cache)):
            tensors[f"ids.{index}"] = torch.tensor(reply.ids)
            tensors[f"log_probs.{index}"] = torch.stack(reply.log_probs)
        return tensors

    def _stored(self, name: str, make: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        path = self.folder / f"{name}.safetensors"
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / ".lock"):  # all shards must compare with the same replies
            if not path.exists():
                with atomic(path) as scratch:
                    save_file(make(), scratch)
        try:
            return load_file(path)
        except SafetensorError as error:
            raise ValueError(f"{path} is damaged ({error}). Delete it, and it is made again.") from None
