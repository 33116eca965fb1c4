"""Attention over a layer's pages and tail, in plain torch, for any device and dtype."""

import torch
from torch import Tensor

from kvcompress.attention.call import Tail
from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.pairs import Pairs


def attend(query: Tensor, layer: LayerStore, tail: Tail, scaling: float, softmax: Softmax) -> Tensor:
    assert layer.pages is not None
    count, length = query.shape[2], tail.keys.shape[2]
    slots = torch.arange(length, device=query.device)
    outputs = []
    for row in range(len(query)):
        queries = (query[row].float() * scaling).unflatten(0, (layer.heads, -1))
        new = Pairs.plain(tail.keys[row].float(), tail.values[row].float())
        pairs = Pairs.join([*layer.pages.unpack(row, torch.float32), new])
        hidden = slots > slots[length - count :, None]
        if tail.mask is not None:
            hidden = hidden | ~tail.mask[row]
        logits = softmax.logits(queries.flatten(1, 2), pairs).unflatten(1, (-1, count))
        old = len(pairs) - length
        if tail.visible is not None:
            hidden = hidden | (slots < tail.visible.first_slot[row, :, None])
            expired = pairs.positions[:, None, None, :old] < tail.visible.oldest_position[row, :, None]
            logits[..., :old].masked_fill_(expired, HIDDEN)
        logits[..., old:].masked_fill_(hidden, HIDDEN)
        weights = logits.softmax(3)
        if softmax.sinks is not None:
            weights = weights * (logits.logsumexp(3) - softmax.sinks[:, :, None]).sigmoid()[..., None]
        outputs.append((weights.flatten(1, 2) @ pairs.values).unflatten(1, (-1, count)).flatten(0, 1))
    return torch.stack(outputs).transpose(1, 2).to(query.dtype).contiguous()
