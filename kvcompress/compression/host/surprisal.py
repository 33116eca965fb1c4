"""Measuring each token's surprisal during the prefill. A token that the model can guess need not be retrieved."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kvcompress import tuning
from kvcompress.storage.devices import rough_dtype
from kvcompress.storage.history import BLOCK_TOKENS, NO_SURPRISAL, STEPS_PER_NAT, UNKNOWN
from kvcompress.storage.tensors import upload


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
    device = hidden.device
    dtype = rough_dtype(hidden.dtype, device)
    text = ids.cpu().numpy()  # one wait, where finding the distinct tokens on the device would wait for each window
    for first in range(1, count, tuning.SURPRISAL_WINDOW):
        last = min(first + tuning.SURPRISAL_WINDOW, count)
        end = len(ids) - count + last
        start = max(0, end - tuning.SURPRISAL_WINDOW)
        vocabulary, first_seen, targets = np.unique(text[start:end].clip(0), return_index=True, return_inverse=True)
        logits = hidden[first - 1 : last - 1].to(dtype) @ output_embedding(upload(vocabulary, device)).to(dtype).T
        blocks = torch.arange(end - (last - first), end, device=device)[:, None] // BLOCK_TOKENS
        logits = logits.float().masked_fill_(upload((start + first_seen) // BLOCK_TOKENS, device) > blocks, -torch.inf)
        nats = -logits.log_softmax(1).gather(1, upload(targets[first - last :, None], device))[:, 0]
        steps = (nats.nan_to_num().clamp(max=tuning.MAX_SURPRISAL) * STEPS_PER_NAT).round()
        surprisal[first:last] = steps.masked_fill(ids[end - (last - first) : end] == UNKNOWN, NO_SURPRISAL)
    return surprisal
