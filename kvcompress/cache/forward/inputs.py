"""The arguments of a forward pass: checking them before the KV cache changes, and dropping repeated sequences.

For beams and several samples, transformers repeats each sequence of the input, and leaves the cache as it was. We
prefill and compress one copy of each prompt, and the copies then share its compressed segments. That is not done with
images, `output_attentions` or `output_hidden_states`, which are there for every copy.
"""

import logging
from typing import Any

import torch
from torch import Tensor

from kvcompress.cache.hf.models import position_limit, refusal, restarts_its_recurrence, rope_modules, text_config
from kvcompress.cache.state import CacheState
from kvcompress.storage.history import UNKNOWN
from kvcompress.storage.tensors import narrowest

_BY_SEQ = ("input_ids", "inputs_embeds", "attention_mask", "position_ids")

logger = logging.getLogger(__name__)


def new_token_ids(state: CacheState, arguments: dict[str, Any]) -> Tensor:
    """Return the pass's token ids `[B, t]`, as a copy in the history's dtype."""
    ids = arguments.get("input_ids")
    embeddings = arguments.get("inputs_embeds")
    if ids is None and embeddings is not None:
        ids = embeddings.new_full(embeddings.shape[:2], UNKNOWN, dtype=torch.long)
    if ids is None or ids.numel() == 0:
        raise ValueError("The prompt is empty. Pass at least one token.")
    if ids.ndim != 2:
        raise ValueError(f"input_ids must be [batch, tokens], not {list(ids.shape)}.")
    return ids.to(narrowest(text_config(state.model).vocab_size), copy=True)


def check_inputs(state: CacheState, ids: Tensor, arguments: dict[str, Any]) -> None:
    batch_size, count = ids.shape
    if state.history.seen and batch_size % state.history.batch_size:
        raise ValueError(
            f"The cache holds {state.history.batch_size} sequences, but the input has {batch_size}. "
            "Pass the same sequences, or choose some with cache.batch_select_indices(indices)."
        )
    if arguments.get("use_cache") is False:
        raise ValueError("use_cache=False would feed the cached tokens again. Drop it, or pass no cache.")
    if state.num_compressed and arguments.get("output_attentions"):
        raise ValueError("Compressed heads differ in length, so there is no attention matrix. Drop output_attentions.")
    if count > 1 and state.history.seen and restarts_its_recurrence(state.model):
        raise refusal(state.model, "its recurrent layers forget the cached text when several tokens follow it at once")
    _check_position_limit(state, count)
    if arguments.get("attention_mask") is not None:
        _check_mask(state, arguments["attention_mask"], count)


def _check_position_limit(state: CacheState, count: int) -> None:
    """Eviction frees memory, but does not extend the positions that the model was trained for."""
    seen = state.history.seen
    limit = position_limit(state.model)
    if limit and seen <= limit < seen + count:
        message = f"{seen + count} tokens are beyond the model's {limit} positions. Shorten the input."
        if not rope_modules(state.model):  # learned positions end there
            raise ValueError(message)
        logger.warning(message)


def _check_mask(state: CacheState, mask: Any, count: int) -> None:
    history = state.history
    if not isinstance(mask, Tensor) or mask.ndim != 2:
        raise ValueError("A compressed cache takes only a 2D attention_mask, [batch, tokens], that marks padding.")
    if mask.shape[1] != history.seen + count:
        raise ValueError(
            f"attention_mask covers {mask.shape[1]} tokens, but there are {history.seen} cached and {count} new. "
            "Pass only tokens that are not cached yet, with a mask over all of them; or call cache.reset()."
        )
    may_read = count > 1 or mask.is_cpu  # reading a tensor would stall an accelerator's decode step
    if not state.num_compressed or not may_read:
        return
    given = mask[:, : state.num_compressed].bool()
    if history.attention_mask is None:
        unchanged = given.all()
    else:
        before = history.attention_mask[:, : state.num_compressed].to(mask.device)
        unchanged = (given == before.repeat_interleave(max(1, len(mask) // history.batch_size), 0)).all()
    if not unchanged:
        raise ValueError("attention_mask changes which compressed tokens are padding. Pass their mask as before.")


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
        state.repeat(copies)
    hidden_states = output[0].repeat_interleave(copies, 0)
    if isinstance(output, tuple):
        return (hidden_states, *output[1:])
    output[next(iter(output.keys()))] = hidden_states
    return output
