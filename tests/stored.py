"""Calls of a model that is enabled with a prefix cache."""

import torch
from tiny import continue_text

import kvcompress
from kvcompress import CompressedCache


def call(model, store, ids, config=None, count=1, **options):
    """The output of a `generate()`, with its logits. What it stores may not be written yet."""
    kvcompress.enable(model, config, store)
    return continue_text(model, None, ids, count, return_dict_in_generate=True, output_logits=True, **options)


def cache_of(output):
    return next(part for part in output.values() if isinstance(part, CompressedCache))


def hit(output):
    return cache_of(output).state.reused_tokens


def logits_of(output):
    return torch.stack(output.logits)


def reused(model, store, ids, config=None, **options):
    """How many of the prompt's tokens came from the store. What the call stores is written when this returns."""
    output = call(model, store, ids, config, **options)
    store.flush()
    return hit(output)


def files(folder):
    return sorted(folder.glob("*/*.safetensors"))


def bytes_in(folder):
    return sum(path.stat().st_size for path in files(folder))
