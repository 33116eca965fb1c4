"""Measuring how unexpected each token of a pass was."""

from collections.abc import Callable

import torch
from torch import Tensor

from kvcompress.storage.history import NO_SURPRISAL, STEPS_A_NAT, UNKNOWN

SHORTEST_MEASURED = 32  # a shorter pass, such as a decode step, is not worth the time
_MOST_NATS = 8
_WINDOW = 2048


def surprisal_of(hidden: Tensor, ids: Tensor, output_embedding: Callable[[Tensor], Tensor]) -> Tensor:
    """One byte for each of the last t of a text's `ids`, from their final hidden states `[t, D]`.

    The softmax runs over the text's own recent tokens, at about a hundredth of the cost of the whole vocabulary.
    """
    count = len(hidden)
    surprisal = torch.full((count,), NO_SURPRISAL, dtype=torch.uint8, device=ids.device)
    if count < SHORTEST_MEASURED:
        return surprisal
    for first in range(1, count, _WINDOW):
        last = min(first + _WINDOW, count)
        end = len(ids) - count + last
        window = ids[max(0, end - _WINDOW) : end]
        vocabulary, words = window.clamp(min=0).unique(return_inverse=True)
        logits = hidden[first - 1 : last - 1].float() @ output_embedding(vocabulary).float().T
        nats = -logits.log_softmax(1).gather(1, words[first - last :, None])[:, 0]
        steps = (nats.nan_to_num().clamp(max=_MOST_NATS) * STEPS_A_NAT).round()
        surprisal[first:last] = steps.masked_fill(window[first - last :] == UNKNOWN, NO_SURPRISAL)
    return surprisal
