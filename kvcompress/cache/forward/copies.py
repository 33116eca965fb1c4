"""Beams and several samples: transformers repeats each sequence of the input, and leaves the KV cache as it was.

We prefill and compress one copy of each prompt, and the copies then share its compressed segments. That is not done
with images, `output_attentions` or `output_hidden_states`, which are there for every copy.
"""

from typing import Any

import torch
from torch import Tensor

from kvcompress.cache.state import CacheState

_BY_SEQ = ("input_ids", "inputs_embeds", "attention_mask", "position_ids")


def repeat_sequences(state: CacheState, batch_size: int) -> None:
    """Repeat the cache's sequences until it has `batch_size` of them."""
    held = state.history.batch_size
    if state.history.seen and batch_size != held:
        state.reorder(torch.arange(held, device="cpu").repeat_interleave(batch_size // held))


def copies_in_prompt(state: CacheState, ids: Tensor, arguments: dict[str, Any]) -> int:
    """Count the neighbouring sequences of this pass that are equal. Returns 1 unless one can stand for all."""
    copies = state.prompt_copies
    if copies == 1 or state.history.seen >= (state.schedule.prompt_end or 0):
        return 1
    if len(ids) % (copies * max(1, state.history.batch_size)):
        return 1
    for name, value in arguments.items():
        if name.startswith("output_") and value:  # such as hidden states, which the caller wants for every copy
            return 1
        if isinstance(value, dict | list | tuple) and value:  # such as encoded images, which are there for every copy
            return 1
        if isinstance(value, Tensor) and name != "cache_position":
            is_by_seq = name in _BY_SEQ and len(value) == len(ids) and (value.ndim == 2 or name == "inputs_embeds")
            if not is_by_seq or not torch.equal(value, value[::copies].repeat_interleave(copies, 0)):
                return 1
    return copies


def one_of_each(arguments: dict[str, Any], copies: int) -> dict[str, Any]:
    if copies == 1:
        return arguments
    return arguments | {name: arguments[name][::copies] for name in _BY_SEQ if arguments.get(name) is not None}


def with_copies(state: CacheState, output: Any, copies: int) -> Any:
    """Repeat the output of a pass on `one_of_each` for every copy. At the prompt's end, repeat the cache too."""
    if copies == 1:
        return output
    if state.history.seen >= (state.schedule.prompt_end or 0):
        repeat_sequences(state, state.history.batch_size * copies)
    hidden_states = output[0].repeat_interleave(copies, 0)
    if isinstance(output, tuple):
        return (hidden_states, *output[1:])
    output[next(iter(output.keys()))] = hidden_states
    return output
