"""Attention straight from the codes, for a few tokens: a softmax within each page, then one over a head's pages.

Products are in the model's precision, and everything between them in float32. Nothing waits for the device.
In the shapes, Q is G t: the queries that read one head.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from kvcompress.attention.buffer import Tail
from kvcompress.attention.portable.masks import hidden_in_tail, in_blocks
from kvcompress.attention.portable.page_table import PageTable, page_tables
from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.storage.packing import unpack_codes
from kvcompress.storage.quantiser import Basis, rotation
from kvcompress.storage.segment import Pages

_BLOCK = 2**24  # logits and partial outputs to hold at once
_HEADROOM = 64  # queries are divided by this power of two, so that no product overflows float16


def attend(
    query: Tensor, pages: Pages, tail: Tail, buffers: tuple[Tensor, Tensor] | None, scaling: float, softmax: Softmax
) -> Tensor:
    """`[B, H G, t, Dv]` in float32, for `query [B, H G, t, Dk]`.

    `buffers` are the tail's keys and values with spare slots after them. If given, they are read in its place.
    """
    group = query.shape[1] // pages.heads
    tables = page_tables(pages, group)
    per_query = tail.keys.shape[:3].numel()
    for table in tables:
        per_query += len(table.heads) * len(table.within) + table.by_head.numel() * pages.value_width
    outputs = []
    for block, seen in in_blocks(query, tail, max(1, _BLOCK // (per_query * group))):
        read = seen if buffers is None else Tail(*buffers, visible=seen.visible)
        hidden = hidden_in_tail(seen, block.shape[2], spare=read.keys.shape[2] - seen.keys.shape[2])
        outputs.append(_attend_block(block, pages, tables, read, hidden, scaling, softmax))
    return _joined(outputs, 2)


def _attend_block(
    query: Tensor,
    pages: Pages,
    tables: list[PageTable],
    tail: Tail,
    hidden: Tensor | None,
    scaling: float,
    softmax: Softmax,
) -> Tensor:
    rows, _, count, width = query.shape
    queries = (query / _HEADROOM).reshape(rows * pages.heads, -1, width)  # [B H, Q, Dk]
    scaling *= _HEADROOM

    # In a head's softmax, each page stands as one key, whose logit is the log of the page's mass.
    logits = [_tail_logits(queries, tail, hidden, count, scaling, softmax)]
    page_outputs = []
    for table in tables:
        outputs, log_mass = _attend_pages(queries, pages, table, tail, scaling, softmax)
        page_outputs.append(outputs)
        logits.append(table.collect(log_mass).mT)
    if softmax.sinks is not None:
        sinks = softmax.sinks.float()[None, :, :, None].expand(rows, -1, -1, count)
        logits.append(sinks.reshape(len(queries), -1, 1))
    tail_weights, *page_weights = torch.cat(logits, 2).softmax(2).split([each.shape[2] for each in logits], 2)

    output = (tail_weights.to(query.dtype) @ tail.values.flatten(0, 1)).float()
    for table, outputs, weights in zip(tables, page_outputs, page_weights, strict=False):  # sinks have no values
        merged = (table.collect(outputs) * weights.mT[..., None]).sum(1)
        if table.rounded:
            basis = _by_head(pages.value_basis, pages)
            output = output.addcmul(merged @ rotation(pages.value_width, query.device), basis.scale)
            output = output.addcmul(weights.sum(2, keepdim=True), basis.mean)
        else:
            output = output + merged
    return output.view(rows, -1, count, pages.value_width)


def _tail_logits(
    queries: Tensor, tail: Tail, hidden: Tensor | None, count: int, scaling: float, softmax: Softmax
) -> Tensor:
    """`[B H, Q, T]`."""
    logits = softmax.capped(_products(queries, tail.keys.flatten(0, 1)) * scaling)
    if hidden is None:
        return logits
    by_token = logits.view(len(tail.keys), -1, count, logits.shape[2])
    return by_token.masked_fill(hidden[:, None], HIDDEN).view_as(logits)


def _attend_pages(
    queries: Tensor, pages: Pages, table: PageTable, tail: Tail, scaling: float, softmax: Softmax
) -> tuple[Tensor, Tensor]:
    """Each page's output `[P, Q, Dv]`, in the basis of its codes, and the log of its mass `[P, Q]`."""
    slots, absent = table.slots()

    def gather(columns: Sequence[Tensor]) -> Tensor:
        parts = [column.index_select(0, index) for column, index in zip(columns, slots, strict=True)]
        return _joined(parts, 0).unflatten(0, absent.shape)

    def gather_codes(columns: Sequence[Tensor], width: int) -> Tensor:
        codes = _centred_codes(columns, [bank.bits for bank in table.banks], slots, width, queries.dtype)
        return codes.unflatten(0, absent.shape)

    keys = [bank.keys for bank in table.banks]
    if table.rounded:
        key_steps, value_steps = gather([bank.steps for bank in table.banks])[:, None].unbind(3)
        basis = _by_head(pages.key_basis, pages)
        exact = queries.float()
        rotated = ((exact * basis.scale) @ rotation(pages.key_width, queries.device)).to(queries.dtype)
        at_mean = (exact * basis.mean).sum(2, keepdim=True)
        products = _products(rotated.index_select(0, table.heads), gather_codes(keys, pages.key_width))
        products = at_mean.index_select(0, table.heads).addcmul(products, key_steps)
    else:
        products = _products(queries.index_select(0, table.heads), gather(keys).to(queries.dtype))

    log_weights = gather([bank.log_weights for bank in table.banks]).masked_fill(absent, -torch.inf)
    logits = softmax.capped(products * scaling) + log_weights[:, None]  # [P, Q, size]
    if tail.visible is not None:
        oldest = tail.visible.oldest_position.repeat_interleave(pages.heads, 0).index_select(0, table.heads)
        expired = gather([bank.positions for bank in table.banks])[:, None] < oldest[:, :, None]
        logits = logits.unflatten(1, (-1, oldest.shape[1])).masked_fill(expired[:, None], HIDDEN).flatten(1, 2)
    logits = logits.clamp(min=HIDDEN)
    log_mass = logits.logsumexp(2)
    weights = logits.softmax(2)
    del products, logits

    values = [bank.values for bank in table.banks]
    if table.rounded:
        weights = (weights * value_steps).to(queries.dtype)
        return weights @ gather_codes(values, pages.value_width), log_mass
    weights = weights.to(queries.dtype)
    return weights @ gather(values).to(queries.dtype), log_mass


def _products(queries: Tensor, keys: Tensor) -> Tensor:
    """`queries @ keys.mT` in float32, from factors in any precision."""
    rough = queries @ keys.mT
    if rough.dtype == torch.float32:
        return rough
    # In bfloat16 a logit of 40 is off by up to 1/8. Devices sum in float32, so a second product recovers what was lost.
    lost = torch.baddbmm(rough, queries, keys.mT, beta=-1)
    return rough.float().add_(lost)


def _centred_codes(
    packed: Sequence[Tensor], bits: Sequence[int], slots: Sequence[Tensor], width: int, dtype: torch.dtype
) -> Tensor:
    """`[slots, width]`: each bank's codes less the middle of its grid. They are exact in both kinds of 16 bits."""
    banks = zip(packed, bits, slots, strict=True)
    parts = [unpack_codes(codes.index_select(0, index), bank_bits, width) for codes, bank_bits, index in banks]
    codes = _joined(parts, 0)
    del parts
    centred = codes.to(dtype)
    for part, bank_bits in zip(centred.split([len(index) for index in slots]), bits, strict=True):
        part.sub_((2**bank_bits - 1) / 2)
    return centred


def _by_head(basis: Basis | None, pages: Pages) -> Basis:
    """`[B H, 1, D]`."""
    assert basis is not None
    if pages.sources != tuple(range(len(basis.mean))):
        basis = Basis(basis.mean.index_select(0, pages.source_index), basis.scale.index_select(0, pages.source_index))
    return Basis(basis.mean.flatten(0, 1)[:, None], basis.scale.flatten(0, 1)[:, None])


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)
