"""Joining a KV head's splits by log-sum-exp, for a tile of its queries and some channels of their output."""

import triton
import triton.language as tl

from kvcompress.kernels.triton import tiles

_VARYING = [
    *("log_masses", "sources", "value_means", "value_scales", "sinks"),
    *("has_sinks", "heads", "group", "tokens", "quantised_splits", "splits"),
]


@triton.jit(do_not_specialize=_VARYING)
def merge_splits(
    outputs,  # [B H, splits, Q, Dv], from `attend_split`
    log_masses,  # [B H, splits, Q]
    sources,  # [B]
    value_means,  # [stored sequences * H, Dv]
    value_scales,
    value_rotation,  # [Dv, Dv]
    has_sinks,
    sinks,  # [H, G]
    result,  # [B, t, H G, Dv]
    heads,
    group,
    tokens,
    quantised_splits,
    splits,
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
    M: tl.constexpr,
    CHANNELS: tl.constexpr,  # that one program writes
    CODED: tl.constexpr,
):
    batch_head = tl.program_id(2).to(tl.int64)
    seq = batch_head // heads
    head = batch_head % heads
    count = tokens * group
    indices = tl.program_id(0) * M + tl.arange(0, M)
    real = indices < count
    channels = tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS)
    in_head = channels < VALUE
    wanted = real[:, None] & in_head[None, :]
    first_split = batch_head * splits * count + indices
    query_head = head * group + indices % group

    # Quantised splits are joined in the basis of their codes, and leave it once.
    top, total, coordinates = tiles.empty_softmax(M, VALUE_PADDED)
    for split in range(quantised_splits):
        rows = first_split + split * count
        log_mass = tl.load(log_masses + rows, mask=real, other=0.0)
        top, total, coordinates, weight = tiles.add_logits(top, total, coordinates, log_mass[:, None])
        coordinates += weight * tiles.load_vectors(outputs, rows, real, VALUE, VALUE_PADDED)
    output = tl.zeros([M, CHANNELS], tl.float32)
    if quantised_splits > 0:
        every = tl.arange(0, VALUE_PADDED)[:, None]
        rotation = tl.load(
            value_rotation + every * VALUE + channels[None, :], mask=(every < VALUE) & in_head[None, :], other=0.0
        )
        output = tiles.product((coordinates / total[:, None]).to(CODED), rotation.to(CODED))
        basis = (tl.load(sources + seq) * heads + head) * VALUE + channels
        output *= tl.load(value_scales + basis, mask=in_head, other=0.0)[None, :]
        output += tl.load(value_means + basis, mask=in_head, other=0.0)[None, :]
        output *= total[:, None]

    for split in range(quantised_splits, splits):
        rows = first_split + split * count
        log_mass = tl.load(log_masses + rows, mask=real, other=0.0)
        top, total, output, weight = tiles.add_logits(top, total, output, log_mass[:, None])
        output += weight * tl.load(outputs + rows[:, None] * VALUE + channels[None, :], mask=wanted, other=0.0)
    if has_sinks:
        sink = tl.load(sinks + query_head).to(tl.float32)
        top, total, output, _ = tiles.add_logits(top, total, output, sink[:, None])

    places = ((seq * tokens + indices // group) * heads * group + query_head) * VALUE
    output = tiles.saturated(output / total[:, None], result.dtype.element_ty)
    tl.store(result + places[:, None] + channels[None, :], output, mask=wanted)
