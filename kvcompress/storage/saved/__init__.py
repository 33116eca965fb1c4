"""A saved KV cache, which is read and written with no model. This docstring specifies its format, version 5.

It is one safetensors file, with no pickle, and it is written atomically. It holds the prompt's token ids, so treat it
as you would the prompt. A damaged file, or one of a newer version, is refused. Under tensor parallelism each rank has
its own file, such as `cache.rank0of2.safetensors`.

    metadata         content (JSON from `config` on)
    format, version  "kvcompress.cache" and "5", or "4" if the cache has no offloaded copy
    checksum         SHA-256 of the other metadata as `json.dumps(..., sort_keys=True)`, and then, for each tensor in
                     order of name, of a text such as "history.ids torch.int16 [1, 42]" and the tensor's bytes. It
                     leaves out the attachments
    attachments      with a copy: by name, and in the file's order, each attachment's length and SHA-256
    config           the `CompressionConfig`, with only the digest of a profile. A method object is its `name` and its
                     `options`. A user's own method has the name null, and its config must be passed to `load`.
                     It never has `offload` or `offload_limit`
    model            the model's `type`, `layers`, `heads`, `dtype` and `rope`; its `settings` of RoPE and attention; a
                     digest of the active `adapters`; and in `weights`, a digest of a sample of each, offloaded or not
    checksums        by name, one of every bit of each parameter, buffer and packed weight: `body` has those of the
                     model's body, and `rest` those of its head and its computed buffers
    state            `packed`: the tokens seen at the last compression; `intact`: how many of the last of those can be
                     cropped; `sliding`: whether sliding layers are compressed; `heads`: by layer, the KV heads in this
                     file; by sequence, `waiting`: the tokens counted toward the next compression, and `shrunk`: its
                     length at the last one; with a copy, `copies`: the names of its parts
    settings         optional: the `values` of the model's whole config, the release of `transformers` that gave them,
                     and the names of those `chosen` over a default. With it, `constants` and the model's `rope` and
                     `settings` are not read
    constants        optional: more of the model's settings, such as `rms_norm_eps`
    model_name       optional: the model's hub id or folder, for messages
    salt             optional, in `kvcompress-store-1`: a digest of the salt of the call that stored it
    document         optional, from `CompressedDocument.save`: the `system` prompt and the chat template's `options`

In `kvcompress-store-1`, the vLLM plugin's files have a placeholder for `model` and no `checksums`, since their key
identifies the model. They add the plain texts `key`, which is the file's own, and `stamp`, which all ranks' files
share.

B is the batch size, R the number of distinct sequences in it, H the KV heads, D the `head_dim`, and N the entries of a
packed tensor. In a name, L numbers a layer, S one of its states and SEQ a sequence. PACKED is `packed2`, `packed3`,
`packed4` or `packed8` by bit width, or `packed` for unquantised entries. Each exists only if it has entries.

    tensor                         shape         content
    history.ids                    [B, seen]     token ids, or -1 for an embedding
    history.ratings                [B, seen]     uint8: surprisal in sixteenths of a nat, or 255 for none
    history.real                   [B, seen]     optional: false at padding
    history.shift                  [B]           optional: the next position id, less `seen`
    history.positions              [B, n, axes]  optional: M-RoPE's position ids, as far as the last image's pass
    layers.L.keys, .values         [B, H, T, D]  the last T tokens: the uncompressed buffer, or a sliding window
    layers.L.sources               [B]           the distinct sequence whose entries each sequence uses
    layers.L.PACKED.lengths        [R, H]        each head's entries; the heads lie end to end, sequence by sequence
    layers.L.PACKED.keys, .values  [N, bytes]    uint8 codes; unquantised, [N, D] in the model's dtype
    layers.L.PACKED.steps          [N, 2]        float16: the key's step, then the value's; unquantised, [N, 0]
    layers.L.PACKED.log_weights    [N]           float16, added to the logit; unquantised, float32
    layers.L.PACKED.positions      [N]           int16 or int32: the token's position without padding; -1 if merged
    layers.L.key_basis.mean        [R, H, D]     float16, if any entry is quantised; likewise `.scale`, `value_basis`
    layers.L.conv.S, .recurrent.S  [B, ...]      a recurrent layer's states
    layers.L.indexer.pooled        [B, groups, ...]      under sparse attention: the indexer's keys
    layers.L.indexer.unfinished    [B, group size, ...]  the tokens of the indexer's last group
    lessons.SEQ.predictors         [layers, H, 2 D + 1]  optional: the `PeakPredictor` that the last replay gave,
    lessons.SEQ.scales, .tokens    [layers], []          its scales, and the sequence's length at the time
    copy.N                         [bytes]       an attachment: a part of an offloaded copy

A layer with MLA has no `values` and no `value_basis`, because its keys serve as both.

The attachments come after all other tensors, and each is a safetensors file. A sequence's parts hold its compressed
tokens in order and without padding, for each layer that has no window. Dv is 0 under MLA. A damaged part costs the
copies, and the rest of the file still opens.

    L.blocks         [n, H, 68, Dk + Dv]  uint8: blocks of 64 tokens, which `offload/blocks.py` specifies
    L.keys, .values  [H, t, D]            the exact tokens after those: fewer than 64, and only in the last part

At 2, 4 or 8 bits, a vector's codes take n = ceil(D * bits / 8) bytes. Byte j holds the codes of the channels j, j + n,
j + 2n and so on, from its low bits up. At 3 bits, n = ceil(D / 8) words of three bytes do so, and word j is the bytes
j, j + n and j + 2n, from low to high. The codes are decoded with the Hartley matrix T:

    T[j, k] = (cos(2 pi j k / D) + sin(2 pi j k / D)) / sqrt(D)
    vector = mean + scale * (((codes - (2**bits - 1) / 2) * step) @ T)

Older versions keep opening. Version 4 lacks attachments, and version 3 also `packed3`. Version 2 also lacks
`checksums`, so only a sample of each parameter identifies the model, and loading warns if the model has packed weights.
Version 1 also lacks `checksum`, the model's `settings` and `adapters`, the state's `heads` and `sliding`, `sources`,
`steps` and all quantised entries.
"""

from kvcompress.storage.saved.cache import SavedCache
from kvcompress.storage.saved.layer import SavedLayer

__all__ = ["SavedCache", "SavedLayer"]
