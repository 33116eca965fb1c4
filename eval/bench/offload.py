"""What `offload` costs in time and in transfers, beside the same `memory` without it and beside the full cache.

A long text is prefilled once in each cache. Each question is then asked of a copy, as `CompressedDocument.ask` does.
Every cache is made to write the same answer, so that they all do the same work.
"""

import copy
from collections import defaultdict
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from transformers import LogitsProcessorList

import kvcompress
from eval.bench.calls import STOCK, Call, timed_call
from eval.bench.machine import Machine, Timings, confidence_interval, milliseconds, ratio
from kvcompress import CompressionConfig
from kvcompress.cache.document import document_ids, question_ids
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.storage.offload import bytes_fetched
from kvcompress.storage.tensors import full_cache_bytes

PLAIN = "plain"
OFFLOAD = "offload"
ANSWER_TOKENS = 96
_CUE_TOKENS = 12  # the question names a quote by so many of its first tokens
_WARM_UP = 1100  # tokens: enough for a chunk that reads the copy


def offload(machine: Machine) -> dict[str, Any]:
    model, tokenizer = machine.loaded
    size = machine.sizes[-1]
    configs = {
        OFFLOAD: CompressionConfig(memory=size, min_tokens=0, offload="cpu"),
        STOCK: None,
        PLAIN: CompressionConfig(memory=size, min_tokens=0),
    }
    ids = document_ids(model, tokenizer, tokenizer.decode(machine.ids(machine.tokens)[0]))[:, : machine.tokens]
    _warm_up(machine, configs[OFFLOAD], ids[:, :_WARM_UP])

    prefills = {name: _prefill(machine, config, ids) for name, config in configs.items()}
    caches = {name: call.cache for name, call in prefills.items()}
    figures = {
        "memory": size,
        "tokens": ids.shape[1],
        "the text's first token": _compared({name: call.token_times for name, call in prefills.items()}),
        "bytes": {
            STOCK: full_cache_bytes(caches[STOCK]),
            PLAIN: caches[PLAIN].nbytes,
            "offloaded copy": caches[OFFLOAD].offloaded_bytes,
        },
    }

    prompt = torch.cat([ids, question_ids(model, tokenizer, "Explain at length what this text is about.")], 1)
    prose = _ask(machine, caches[STOCK], prompt).output.sequences[0, prompt.shape[1] :]
    figures["prose"] = _answering(machine, caches, prompt, prose)

    quote = ids[0, ids.shape[1] // 3 :][:ANSWER_TOKENS]
    request = f"Copy the passage that begins with these words: {tokenizer.decode(quote[:_CUE_TOKENS])}"
    prompt = torch.cat([ids, question_ids(model, tokenizer, request)], 1)
    figures["quote"] = _answering(machine, caches, prompt, quote)
    return figures


def _warm_up(machine: Machine, config: CompressionConfig | None, ids: Tensor) -> None:
    """Compress, take back and quote, so that no timed call waits for a kernel to compile or load."""
    prompt = torch.cat([ids, ids[:, :_CUE_TOKENS]], 1)
    _ask(machine, _prefill(machine, config, ids).cache, prompt, ids[0, _CUE_TOKENS : 2 * _CUE_TOKENS])


def _prefill(machine: Machine, config: CompressionConfig | None, ids: Tensor) -> Call:
    with nullcontext() if config is None else kvcompress.enable(machine.model, config):
        return timed_call(machine, ids, 1)


def _ask(machine: Machine, cache: Any, prompt: Tensor, answer: Tensor | None = None) -> Call:
    """Generate the `answer`, or else the model's own, from a copy of the cache."""
    options = cache_kwargs(machine.model, copy.deepcopy(cache))
    if answer is None:
        return timed_call(machine, prompt, ANSWER_TOKENS, **options)

    def force(ids: Tensor, scores: Tensor) -> Tensor:
        return torch.zeros_like(scores).index_fill_(1, answer[ids.shape[1] - prompt.shape[1], None], 1)

    return timed_call(machine, prompt, len(answer), logits_processor=LogitsProcessorList([force]), **options)


def _answering(machine: Machine, caches: dict[str, Any], prompt: Tensor, answer: Tensor) -> dict[str, Any]:
    """A decode step is the mean of the whole answer's, so that those which fetch entries count."""
    measures: dict[str, Timings] = defaultdict(lambda: defaultdict(list))
    for name in machine.alternating(list(caches), 6):
        before = bytes_fetched()
        call = _ask(machine, caches[name], prompt, answer)
        first, *_, last = call.token_times
        measures["question and answer"][name].append(call.seconds)
        measures["first token"][name].append(first)
        measures["decode step"][name].append((last - first) / (len(answer) - 1))
        if name == OFFLOAD:
            moved, nbytes = bytes_fetched() - before, call.cache.nbytes
    theirs = _moved_by_transformers(caches[STOCK], prompt.shape[1], len(answer))
    return {
        "question's tokens": prompt.shape[1] - caches[STOCK].get_seq_length(),
        "answer's tokens": len(answer),
        **{measure: _compared(seconds) for measure, seconds in measures.items()},
        "bytes on the device at the end": nbytes,
        "bytes moved to the device": {OFFLOAD: moved, "transformers, by count": theirs, "ratio": moved / theirs},
    }


def _moved_by_transformers(full: Any, prompt_tokens: int, answer_tokens: int) -> int:
    """Count what `DynamicCache(offloading=True)` would move to the device. It needs a GPU, so it is not run.

    Its `update` fetches all that a layer holds, in every pass, and then sends it all back, which we do not count.
    """
    cached = full.get_seq_length()
    held_before_each_pass = [cached, *range(prompt_tokens, prompt_tokens + answer_tokens - 1)]
    return full_cache_bytes(full) // cached * sum(held_before_each_pass)


def _compared(seconds: Timings) -> dict[str, Any]:
    return {
        "ms": milliseconds(seconds),
        **{f"{OFFLOAD} / {other}": ratio(seconds, OFFLOAD, other) for other in (PLAIN, STOCK)},
        "95%": {other: confidence_interval(seconds, OFFLOAD, other) for other in (PLAIN, STOCK)},
    }
