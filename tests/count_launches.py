"""Count what the compressions of a prompt of 32k tokens ask of an H100, for Llama-3.1-8B's attention, with no GPU.

    python tests/count_launches.py 1/16 1/8

The prompt goes through `generate()` on the fake device, and the launches that the stock model needs for the same
chunks with no cache are subtracted. So the counts include the replays, and all that we add to a chunk's forward pass.
The waits are all of the call's, blocking uploads included. A torch operation is
one launch, although CUDA runs a few, such as a sort, as several kernels.

The model's residual stream is narrow, which changes no count of launches or waits. The attention kernels are counted
as the Triton back end launches them, and return made-up numbers. The bytes and FLOPs are those of torch's operations
and of `sum_attention`, so they leave out the model's weights.
"""

import sys
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

import fake_device
import torch
from fake_device import DEVICE, DeviceTensor
from tiny import continue_text, tiny, tokens

import kvcompress
from kvcompress import CompressionConfig
from kvcompress.storage.devices import WorkSizes, gpu_work_sizes

LAYERS, HEADS, GROUP, HEAD_DIM, TOKENS = 32, 8, 4, 128, 2**15
H100 = 80 * 10**9
ATTEND_LAUNCHES = 4 + 1  # with the upload of a new segment's layout
SUM_LAUNCHES = 2


def count(memory, heads=HEADS, shorter=1):
    """Return the counts, and the entries that each head keeps.

    With fewer `heads`, or a prompt that is so many times `shorter`, the device's sizes shrink in proportion. So there
    are as many chunks, stacks, blocks and replay passes, and no loop runs over heads or entries. The data still decide
    a few branches, such as which bit widths a stack has, so the counts agree to a few percent.
    """
    sizes = gpu_work_sizes(H100)
    chunk = sizes.chunk_tokens // shorter
    stack_numbers = sizes.stack_numbers * heads // HEADS // shorter
    scaled = WorkSizes(chunk, stack_numbers, sizes.block_entries // shorter, stays_in_bfloat16=True)
    model = ragged_model(heads)
    with ExitStack() as stack:
        usage = stack.enter_context(fake_device.running())
        for name, value in {
            "kvcompress.storage.devices.gpu_work_sizes": lambda memory: scaled,
            "kvcompress.tuning.SURPRISAL_WINDOW": kvcompress.tuning.SURPRISAL_WINDOW // shorter,
            "kvcompress.attention.attend": attend,
            "kvcompress.attention.stats.sum_attention": sum_attention,
            "fake_device._ATTENTION_ON_CPU": lambda query, *_, **__: torch.zeros_like(query),
        }.items():
            stack.enter_context(patch(name, value))
        ids = tokens(TOKENS // shorter).to(DEVICE)
        fake_device.move(model)

        usage.reset()
        for part in ids.split(chunk, 1):
            model.model(part, use_cache=False)
        stock = totals(usage)

        usage.reset()
        with kvcompress.enable(model, CompressionConfig(memory=memory)):
            output = continue_text(model, None, ids, 1, return_dict_in_generate=True)
        counts = totals(usage) - stock
        counts["waits"] = usage.waits + usage.uploads
        counts["peak bytes"] = usage.peak_bytes
        return counts, output["cache" if "cache" in output else "past_key_values"].kept()


def totals(usage):
    flops = {f"FLOPs in {dtype}": number for dtype, number in usage.flops.items()}
    return Counter(launches=usage.operations, bytes=usage.moved_bytes, **flops)


def ragged_model(heads):
    """Make a model in which a few heads matter so much that they keep most of their entries, as retrieval heads do."""
    shape = {"num_key_value_heads": heads, "num_attention_heads": GROUP * heads, "head_dim": HEAD_DIM}
    model = tiny(dtype=torch.bfloat16, num_hidden_layers=LAYERS, max_position_embeddings=2**17, **shape)
    gains = (1.5 * torch.randn(LAYERS, heads, 1, generator=torch.Generator().manual_seed(0))).exp()
    gains[-1, 0] = 1e3  # this head keeps all, so the stacks are as small and as many as they can be
    for block, gain in zip(model.model.layers, gains, strict=True):
        block.self_attn.o_proj.weight.data.view(-1, heads, GROUP * HEAD_DIM).mul_(gain)
    return model


def attend(query, layer, buffer, scaling, softmax):
    for _ in range(ATTEND_LAUNCHES):
        output = fake_device.launch("attend", lambda query: torch.zeros_like(query).transpose(1, 2), query)
    return DeviceTensor(output)


def sum_attention(queries, entries, softmax, other_log_mass, oldest):
    def kernel(queries, log_weights):
        noise = torch.randn(len(queries), 1, len(entries), generator=torch.Generator().manual_seed(len(entries)))
        weights = (1.5 * noise).exp() * log_weights[:, None].exp().clamp(max=1) / len(entries)
        total = weights * queries.shape[1]
        return (
            torch.zeros_like(queries),
            torch.full(queries.shape[:2], 10.0),
            torch.cat([weights, total, weights * total, total], 1),
        )

    for _ in range(SUM_LAUNCHES - 1):
        fake_device.launch("sum_attention", lambda: None)
    flops = 5 * 2 * queries.numel() * len(entries)  # the logits twice, each from a query's two halves, and the values
    return tuple(
        map(DeviceTensor, fake_device.launch("sum_attention", kernel, queries, entries.log_weights, flops=flops))
    )


if __name__ == "__main__":
    for memory in sys.argv[1:] or ["1/16"]:
        counts, kept = count(memory)
        print(f"memory={memory}: a head keeps {kept.min()} to {kept.max()} entries, mean {kept.float().mean():.0f}")
        for name, number in counts.items():
            print(f"{number:>22,} {name}")
