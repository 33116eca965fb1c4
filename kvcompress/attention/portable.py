"""Attention over a layer's pages and tail, in plain torch, for any device and dtype."""

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.storage.pages import PAGE, Pages

_QUERY_BLOCK = 512  # bounds the mask and the logits of a long input


def attend(
    queries: Tensor, pages: Pages, keys: Tensor, values: Tensor, real: Tensor | None, softmax: Softmax
) -> Tensor:
    """`[B, H, G, t, Dv]` for scaled float32 `queries [B, H, G, t, Dk]`, the last t tokens of the tail.

    `keys` and `values` are the tail, `[B, H, T, D]`, and `real [B, T]` marks its tokens that are not padding.
    """
    tail_bias = None if real is None else torch.where(real.to(keys.device), 0.0, HIDDEN)
    if queries.shape[3] > 1:
        return attend_many(queries, pages, keys, values, tail_bias, softmax)
    return attend_one(queries[:, :, :, 0], pages, keys, values, tail_bias, softmax)[:, :, :, None]


def attend_one(
    queries: Tensor, pages: Pages, keys: Tensor, values: Tensor, tail_bias: Tensor | None, softmax: Softmax
) -> Tensor:
    """A decode step: one product over all pages, then a softmax by owner. Nothing loops or waits for the device."""
    rows, heads, group, _ = queries.shape
    slots, owners = pages.slots, pages.owners.long()
    page_keys, page_values = (x.unflatten(0, (-1, PAGE)).float() for x in (slots.keys, slots.values))

    paged = softmax.capped(queries.flatten(0, 1)[owners] @ page_keys.mT) + slots.log_weights.view(-1, 1, PAGE)
    tail = softmax.capped(queries @ keys.float().mT)
    tail = (tail if tail_bias is None else tail + tail_bias[:, None, None]).flatten(0, 1)  # [B H, G, T]

    top = tail.amax(2).scatter_reduce(0, owners[:, None].expand(-1, group), paged.amax(2), "amax").detach()
    paged, tail = (paged - top[owners, :, None]).exp(), (tail - top[:, :, None]).exp()
    total = tail.sum(2).index_add(0, owners, paged.sum(2))
    if softmax.sinks is not None:
        total = total + (softmax.sinks.repeat(rows, 1) - top).exp()
    output = (tail @ values.flatten(0, 1).float()).index_add(0, owners, paged @ page_values)
    return (output / total[:, :, None]).unflatten(0, (rows, heads))


def attend_many(
    queries: Tensor, pages: Pages, keys: Tensor, values: Tensor, tail_bias: Tensor | None, softmax: Softmax
) -> Tensor:
    """Many tokens at once: a head at a time, since each is then a product large enough to fill the device."""
    rows, heads, group, count, _ = queries.shape
    output = queries.new_empty(rows, heads, group, count, values.shape[3])
    for first in range(0, count, _QUERY_BLOCK):
        block = slice(first, min(first + _QUERY_BLOCK, count))
        visible = keys.shape[2] - count + block.stop
        causal = queries.new_full((block.stop - first, visible), HIDDEN).triu_(keys.shape[2] - count + first + 1)
        for row in range(rows):
            tail = causal if tail_bias is None else causal + tail_bias[row, :visible]
            for head in range(heads):
                held = pages.head(row * heads + head)
                output[row, head, :, block] = attend_head(
                    queries[row, head, :, block],
                    torch.cat([held.keys, keys[row, head, :visible]]).float(),
                    torch.cat([held.values, values[row, head, :visible]]).float(),
                    torch.cat([held.log_weights.expand(len(tail), -1), tail], 1),
                    softmax.of_head(head),
                )
    return output


def attend_head(queries: Tensor, keys: Tensor, values: Tensor, bias: Tensor, softmax: Softmax) -> Tensor:
    """`[G, t, Dv]` for one head's queries `[G, t, Dk]`, with `bias [t, n]` added to the logits."""
    if softmax.cap is not None or softmax.sinks is not None:
        return softmax.normalise(softmax.capped(queries @ keys.T) + bias) @ values
    keys, values = (x.expand(1, len(queries), -1, -1) for x in (keys, values))  # a view: nothing is repeated
    return scaled_dot_product_attention(queries[None], keys, values, bias, scale=1.0)[0]
