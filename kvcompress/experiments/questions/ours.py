"""Our caches, made as a user's are: by `enable`, and `generate()`."""

from dataclasses import dataclass
from typing import Any

import torch

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.enable import enable
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.cache.store.prefix_store import PrefixStore
from kvcompress.compression.config import CompressionConfig
from kvcompress.experiments.questions.contexts import Context

HISTORIES = ("store", "cache")


@dataclass(frozen=True)
class Ours:
    label: str
    config: CompressionConfig
    history: str | None = None  # what holds a chat from turn to turn: a prefix store, or the user's own cache

    def build(self, model: Any, context: Context) -> CompressedCache:
        store = PrefixStore(max_memory="1024GiB") if self.history == "store" else None
        cache = None
        with enable(model, self.config, store):
            for end in [*context.turn_ends, len(context.prompt)]:
                cache = _read(model, context.prompt[:end], cache if self.history == "cache" else None)
        assert cache is not None
        if any(cache.state.schedule.waiting):  # a chat's last tokens, which would put it over its size
            cache.compress()
        return cache


def _read(model: Any, prompt: list[int], cache: CompressedCache | None) -> CompressedCache:
    """The one token that is generated is never fed, so the cache ends where the prompt does."""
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
