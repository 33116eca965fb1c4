"""Measuring each token's surprisal during the prefill. A token that the model can guess need not be retrieved."""

from collections.abc import Callable

import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.storage.history import BLOCK_TOKENS, NO_SURPRISAL, STEPS_PER_NAT, UNKNOWN


def surprisal_of(hidden: Tensor, ids: Tensor, output_embedding: Callable[[Tensor], Tensor]) -> Tensor:
    """Return one byte for each of the last t of a text's `ids`, from their final hidden states `[t, D]`.

    The softmax runs over the text's own recent tokens, at about a hundredth of the cost of the whole vocabulary.
    It leaves out tokens that first occur after a token's own block. A prefix cache shares each block with other
    requests, so nothing in it may depend on the text that followed.
    """
    count = len(hidden)
    surprisal = torch.full((count,), NO_SURPRISAL, dtype=torch.uint8, device=ids.device)
    if count < tuning.MIN_SURPRISAL_TOKENS:
        return surprisal
    for first in range(1, count, tuning.SURPRISAL_WINDOW):
        last = min(first + tuning.SURPRISAL_WINDOW, count)
        end = len(ids) - count + last
        window = ids[max(0, end - tuning.SURPRISAL_WINDOW) : end]
        vocabulary, targets = window.clamp(min=0).unique(return_inverse=True)
        logits = hidden[first - 1 : last - 1].float() @ output_embedding(vocabulary).float().T
        positions = torch.arange(end - len(window), end, device=ids.device)
        first_seen = torch.full_like(vocabulary, end).scatter_reduce_(0, targets, positions, "amin")
        logits.masked_fill_(first_seen // BLOCK_TOKENS > positions[first - last :, None] // BLOCK_TOKENS, -torch.inf)
        nats = -logits.log_softmax(1).gather(1, targets[first - last :, None])[:, 0]
        steps = (nats.nan_to_num().clamp(max=tuning.MAX_SURPRISAL) * STEPS_PER_NAT).round()
        surprisal[first:last] = steps.masked_fill(window[first - last :] == UNKNOWN, NO_SURPRISAL)
    return surprisal
