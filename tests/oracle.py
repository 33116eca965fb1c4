"""Brute-force attention over the whole text, with no cache, in double precision. It shares no code with ours."""

import copy
import uuid

import torch
from transformers import AttentionInterface

from kvcompress.cache.hf.layer import CompressedLayer


def snapshot(cache, seq=0):
    """Return what each compressed head holds, and for how many tokens."""
    state = getattr(cache, "state", cache)
    heads = {
        (index, head): copy.deepcopy(layer.head(seq, head, state.history.mask_of(seq)))
        for index, layer in enumerate(cache.layers)
        if isinstance(layer, CompressedLayer)
        for head in range(layer.keys.shape[1])
    }
    return state.history.tokens_in(seq), heads


def oracle(model, ids, *snapshots, subset=True):
    """Return the logits of one sequence when each token sees the latest snapshot before it, and the tokens since.

    For a `subset` method only positions and log-weights are taken from a snapshot, and keys and values are the
    model's own, so a cache that stored the wrong entry fails.
    """

    def attention(module, query, key, value, mask, scaling=None, softcap=None, s_aux=None, sliding_window=None, **_):
        count, group, outputs = query.shape[2], query.shape[1] // key.shape[1], []
        age = torch.arange(count)[:, None] - torch.arange(count)
        for index in range(query.shape[1]):
            keys, values = key[0, index // group].double(), value[0, index // group].double()
            bias = (
                torch.zeros(count, count)
                .double()
                .masked_fill((age < 0) | (age >= (sliding_window or count)), -torch.inf)
            )
            for start, heads in snapshots:
                if (entries := heads.get((module.layer_idx, index // group))) is None:
                    continue
                bias[start:, :start] = bias[start:, count:] = -torch.inf
                if subset:
                    bias[start:, entries.positions] = entries.log_weights.double()
                else:
                    keys, values = (
                        torch.cat([keys, entries.keys.double()]),
                        torch.cat([values, entries.values.double()]),
                    )
                    bias = torch.cat([bias, torch.full((count, len(entries)), -torch.inf)], 1)
                    expired = torch.arange(start, count)[:, None] - entries.positions >= (sliding_window or torch.inf)
                    bias[start:, bias.shape[1] - len(entries) :] = entries.log_weights.where(~expired, -torch.inf)
            logits = query[0, index].double() @ keys.T * (scaling or query.shape[3] ** -0.5)
            weights = ((softcap * torch.tanh(logits / softcap) if softcap else logits) + bias).exp()
            total = weights.sum(1, keepdim=True) + (0 if s_aux is None else s_aux[index].double().exp())
            outputs.append(weights @ values / total)
        return torch.stack(outputs, 1)[None].to(query.dtype), None

    name = f"brute_force_{uuid.uuid4().hex}"  # kvpress, on import, shadows the names that exist by then
    AttentionInterface.register(name, attention)
    brute_force = copy.deepcopy(model)
    brute_force.config._attn_implementation = name
    return brute_force(ids, use_cache=False).logits
