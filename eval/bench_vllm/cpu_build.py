"""What a CPU build of vLLM 0.35 would have compiled, since there is none to install.

The makers' wheel runs its bookkeeping in Triton's interpreter, which takes longer than the model does. vLLM also has a
model runner that calls a few C++ functions instead. Here they are in plain torch, for the benchmarks and the tests.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any
from unittest.mock import patch

import torch
import vllm
from torch import Tensor
from vllm import _cpu_ops
from vllm.platforms.cpu import CpuPlatform

_multiply = torch.ops.mkldnn._linear_pointwise.default  # noqa: SLF001

# With these, the model itself needs none of vLLM's compiled code.
PLAIN_TORCH = {
    "enforce_eager": True,
    "compilation_config": {"custom_ops": ["none"]},
    "kernel_config": {"enable_jit_warmup": False},
}


def make_llm(model: str, packs_weights: bool = False, **options: Any) -> Any:
    """Return a `vllm.LLM`, which must run in this process. A CPU build `packs_weights` for oneDNN, which torch has."""
    functions = {name: function for name, function in globals().items() if name.endswith(("_cpu", "onednn_mm"))}
    vars(_cpu_ops).update(functions)
    with (
        patch.object(CpuPlatform, "uses_standalone_cpu_model_runner", return_value=True),
        patch.object(_cpu_ops, "_supports_onednn", packs_weights),
    ):
        return vllm.LLM(model, **PLAIN_TORCH | options)


def create_onednn_mm(weight: Tensor, _: int) -> Tensor:
    return torch.ops.mkldnn._reorder_linear_weight(weight.T)  # noqa: SLF001


def onednn_mm(packed: Tensor, inputs: Tensor, bias: Tensor | None) -> Tensor:
    return _multiply(inputs, packed, bias, "none", [], "")


def _requests(indices: Tensor, starts: Tensor) -> Iterator[tuple[int, slice]]:
    """Yield each request's index in the runner's tables, and its tokens in the batch."""
    return zip(indices.tolist(), (slice(*bounds) for bounds in pairwise(starts.tolist())), strict=False)


def gather_block_table_cpu(table: Tensor, output: Tensor, indices: Tensor, *_: Any) -> None:
    output[: len(indices)] = table[indices]


def compute_slot_mapping_cpu(
    table: Tensor, slots: Tensor, indices: Tensor, starts: Tensor, positions: Tensor, size: int, *_: Any
) -> None:
    requests = indices.repeat_interleave(starts.diff())
    positions = positions[: len(requests)]
    slots[: len(requests)] = table[requests, positions // size] * size + positions % size


def prepare_prefill_inputs_cpu(
    ids: Tensor, _: Tensor, indices: Tensor, starts: Tensor, texts: Tensor, prompt_lengths: Tensor, computed: Tensor
) -> None:
    for index, tokens in _requests(indices, starts):
        if computed[index] < prompt_lengths[index]:
            ids[tokens] = texts[index, int(computed[index]) :][: tokens.stop - tokens.start]


def prepare_pos_seq_lens_cpu(
    indices: Tensor, starts: Tensor, computed: Tensor, positions: Tensor, lengths: Tensor
) -> None:
    counts = starts.diff()
    shifts = (computed[indices] - starts[:-1]).repeat_interleave(counts)
    positions[: len(shifts)] = torch.arange(len(shifts)) + shifts
    lengths[: len(indices)] = computed[indices] + counts


def combine_sampled_and_draft_tokens_cpu(
    ids: Tensor, indices: Tensor, last_sampled: Tensor, starts: Tensor, lengths: Tensor, prompt_lengths: Tensor, *_: Any
) -> Tensor:
    lasts = starts[1:].long() - 1
    decodes = lengths > prompt_lengths[indices]
    ids[lasts[decodes]] = last_sampled.view(-1)[indices[decodes]].to(ids.dtype)
    return lasts


def post_update_cpu(
    indices: Tensor,
    computed: Tensor,
    last_sampled: Tensor,
    token_counts: Tensor | None,
    sampled: Tensor,
    has_sampled: Tensor,
    rejected: Tensor,
    starts: Tensor,
    texts: Tensor,
    lengths: Tensor,
) -> None:
    computed[indices] += starts.diff()
    indices = indices[has_sampled > 0]
    tokens = sampled[has_sampled > 0, 0]
    last_sampled.view(-1)[indices] = tokens.to(last_sampled.dtype)
    texts[indices, lengths[indices]] = tokens.to(texts.dtype)
    lengths[indices] += 1


def gumbel_sample_cpu(
    logits: Tensor, indices: Tensor, temperatures: Tensor, seeds: Tensor, positions: Tensor, *_: Any
) -> Tensor:
    """The logits are divided by their temperature already."""
    tokens = torch.from_numpy(logits.float().numpy().argmax(1))
    for row in temperatures[indices].nonzero()[:, 0]:
        generator = torch.Generator().manual_seed(hash((int(seeds[indices[row]]), int(positions[row]))))
        tokens[row] = logits[row].float().softmax(0).multinomial(1, generator=generator)
    return tokens


def get_prompt_logprobs_token_ids_cpu(
    count: int, starts: Tensor, indices: Tensor, computed: Tensor, texts: Tensor
) -> Tensor:
    following = torch.zeros(count, dtype=torch.int64)
    for index, tokens in _requests(indices, starts):
        following[tokens] = texts[index, int(computed[index]) + 1 :][: tokens.stop - tokens.start]
    return following
