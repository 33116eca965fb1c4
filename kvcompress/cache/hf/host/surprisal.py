"""Measuring the surprisal of a forward pass's tokens with the output embedding of a transformers model."""

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.hf.host.weights import resident_weight
from kvcompress.cache.hf.models import warn_of_shortfall
from kvcompress.cache.hf.ranks import whole
from kvcompress.compression.host.surprisal import surprisal_of
from kvcompress.storage.history import NO_SURPRISAL, UNKNOWN, History


def measure_surprisal(model: PreTrainedModel, hidden: Tensor, history: History) -> Tensor:
    """Return one byte for each of the last tokens, from their final hidden states `[B, t, D]`."""
    batch_size, count, _ = hidden.shape
    surprisal = torch.full((batch_size, count), NO_SURPRISAL, dtype=torch.uint8, device=history.ids.device)
    table = resident_weight(model.get_output_embeddings())
    if table is None or table.shape[1:] != hidden.shape[2:]:
        warn_of_shortfall(model, "cannot read the output embedding, so easily guessed tokens count as much as others")
        return surprisal
    table = whole(table.detach())
    for seq in range(batch_size):
        mask = history.mask_of(seq)
        ids = history.ids_in(seq).to(table.device)
        new = torch.arange(count, device=surprisal.device) if mask is None else mask[-count:].nonzero()[:, 0]
        ids = ids.masked_fill(ids >= len(table), UNKNOWN)  # an image's placeholder may have no logit
        states = hidden[seq, new.to(hidden.device)].detach().to(table.device)
        surprisal[seq, new] = surprisal_of(states, ids, table.__getitem__).to(surprisal.device)
    return surprisal
