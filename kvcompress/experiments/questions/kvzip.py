"""KVzip (Kim et al., 2025): the model repeats its text, and a KV entry scores the most attention that it gets.

Unlike kvpress's implementation, this one also scores the template and the system prompt.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.hf.attention.hook import AttentionCall, intercept_attention
from kvcompress.experiments.questions.contexts import Context

SINKS = 4  # The first tokens, which are always kept.
CHUNK_TOKENS = 2048  # How many tokens are repeated at once.
_CUE = 8  # The request for a later chunk quotes this many tokens before it, to say where it starts.
_QUERY_BLOCK = 256


def kvzip_scores(model: Any, tokenizer: Any, full: CompressedCache, context: Context) -> dict[int, Tensor]:
    """The scores `[H, tokens]` for each layer of full attention."""
    prompt = context.prompt
    layers = full.state.compressed_layers
    scores = {index: torch.zeros(layer.heads, len(prompt)) for index, layer in layers.items() if layer.window is None}
    for start in range(context.text_start, len(prompt), CHUNK_TOKENS):
        end = min(start + CHUNK_TOKENS, len(prompt))
        if start == context.text_start:
            request = tokenizer.encode("\n\nRepeat the previous context exactly.", add_special_tokens=False)
        else:
            words = "\n\nRepeat the part of the previous context exactly, starting with"
            request = tokenizer.encode(words, add_special_tokens=False) + prompt[start - _CUE : start]
        scored = torch.tensor([*range(context.text_start), *range(start, end)])
        _repeat(model, full, request + context.closing + prompt[start:end], scored, scores)
    for layer_scores in scores.values():
        layer_scores[:, :SINKS] = torch.inf
    return scores


def _repeat(model: Any, full: CompressedCache, ids: list[int], scored: Tensor, scores: dict[int, Tensor]) -> None:
    """Feed `ids` after the prompt, and raise the `scores` of the positions `scored`."""
    cache = copy.deepcopy(full)

    def attend(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        index = cache.state.updated[0] if cache.state.updated else None
        if index in scores:
            keys = full.layers[index].entries_of(0, None).keys[:, scored]
            scores[index][:, scored] = scores[index][:, scored].maximum(_peaks(call, keys).cpu())
        return call.stock()

    with intercept_attention(attend):
        prefill(model, cache, torch.tensor([ids], device=model.device))


def _peaks(call: AttentionCall, keys: Tensor) -> Tensor:
    """The largest weight on each of `keys [H, n, Dk]`, in a softmax over them and the call's own earlier tokens."""
    queries = call.queries()[0]
    count = keys.shape[1]
    keys = torch.cat([keys, call.keys[0]], 1).float()
    peaks = keys.new_zeros(len(keys), count)
    for first in range(0, queries.shape[2], _QUERY_BLOCK):
        block = queries[:, :, first : first + _QUERY_BLOCK]
        end = count + first + block.shape[2]
        logits = call.softmax().capped(block @ keys[:, None, :end].mT)
        is_later = torch.ones(logits.shape[2:], dtype=torch.bool, device=logits.device).triu(count + first + 1)
        weights = logits.masked_fill_(is_later, -torch.inf).softmax(3)
        peaks = peaks.maximum(weights[..., :count].amax((1, 2)))
    return peaks
