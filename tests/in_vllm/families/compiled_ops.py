"""Plain torch in place of the C++ that vLLM's CPU build has for recurrences, experts and M-RoPE.

Only the arithmetic is replaced. vLLM's own code still decides which states each token reads and writes.
"""

import sys
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from unittest.mock import MagicMock, patch

import torch
from torch.nn.functional import linear, silu, softplus
from transformers.models.qwen3_next.modeling_qwen3_next import torch_chunk_gated_delta_rule
from vllm import _cpu_ops
from vllm.forward_context import get_forward_context
from vllm.model_executor.layers.fused_moe.experts import cpu_moe
from vllm.model_executor.layers.mamba.checkpoint import MambaPrefillCheckpointExporter
from vllm.model_executor.layers.mamba.ops import ssd_combined
from vllm.model_executor.layers.mamba.ops.cpu import causal_conv1d, gdn_attention

# vLLM imports these with a checkpoint that has vision, even for text alone, and they need torchvision.
IMAGE_PROCESSING = (
    *("qwen2_vl.image_processing_qwen2_vl", "qwen2_vl.video_processing_qwen2_vl", "qwen3_vl.video_processing_qwen3_vl"),
    *("gemma3.image_processing_gemma3", "pixtral.image_processing_pixtral"),
)


@contextmanager
def standing_in():
    for name in IMAGE_PROCESSING:
        sys.modules.setdefault(f"transformers.models.{name}", MagicMock())
    gdn_attention.register_cpu_gdn_attention_ops()
    replacements = [
        (torch.cpu, "_is_avx512_bf16_supported", lambda: False),  # or vLLM would pack the convolutions' weights
        (torch.cpu, "_is_amx_tile_supported", lambda: False),
        (torch.ops.vllm, "cpu_gdn_attention_core", delta_net_in_any_dtype),
        (causal_conv1d, "causal_conv1d_update_cpu_vec", convolve_one_token),
        (_cpu_ops, "fused_gdn_gating_cpu", gates),
        (_cpu_ops, "chunk_gated_delta_rule_cpu", delta_rule),
        (_cpu_ops, "fused_sigmoid_gating_delta_rule_update_cpu", delta_rule_with_gates),
        (_cpu_ops, "fused_sigmoid_gating_delta_rule_update_spec_cpu", delta_rule_with_drafts),
        (ssd_combined, "_mamba_chunk_scan_combined_fwd", scan_prompts),
        (MambaPrefillCheckpointExporter, "export", export_states),
        (_cpu_ops, "selective_state_update_cpu", scan_one_token),
        (_cpu_ops, "prepare_mrope_positions_cpu", mrope_positions),
        (cpu_moe, "cpu_prepack_moe_weight", lambda weight, isa: weight),
        (cpu_moe, "cpu_fused_moe", experts),
    ]
    with ExitStack() as stack:
        for replacement in replacements:
            stack.enter_context(patch.object(*replacement))
        yield


def spans(starts):
    return [slice(*ends) for ends in pairwise(starts.tolist())]


def delta_net_in_any_dtype(vectors, b, a, output, name):
    context = get_forward_context()
    if context.attn_metadata is not None:
        layer = context.no_compile_layers[gdn_attention._resolve_layer_name(name)]
        sizes = layer.conv_kernel_size, layer.conv_kernel_size - 1 + layer.num_spec
        gdn_attention._cpu_gdn_attention_spec_aware(
            layer, context.attn_metadata[layer.prefix], vectors, b, a, output, *sizes
        )


def convolve_one_token(inputs, pool, weight, bias, activation, blocks, *_):
    states = pool[blocks.view(-1)]
    outputs = causal_conv1d.causal_conv1d_update_torch(inputs[..., None], states, weight, bias, activation)
    pool[blocks.view(-1)] = states
    return outputs[..., 0]


def gates(A_log, a, b, dt_bias):
    return -softplus(a[None] + dt_bias) * A_log.exp(), b[None].sigmoid()


def delta_rule(query, key, value, g, beta, initial_state, cu_seqlens, initial_state_indices, **_):
    query, key = (each.repeat_interleave(value.shape[2] // each.shape[2], 2) for each in (query, key))
    outputs = []
    for tokens, block in zip(spans(cu_seqlens), initial_state_indices.tolist(), strict=True):
        output, initial_state[block, None] = torch_chunk_gated_delta_rule(
            *(each[:, tokens] for each in (query, key, value, g, beta)),
            chunk_size=min(32, tokens.stop - tokens.start),
            initial_state=initial_state[block, None],
            output_final_state=True,
            use_qk_l2norm_in_kernel=True,
        )
        outputs.append(output)
    return torch.cat(outputs, 1), None


def delta_rule_with_gates(A_log, dt_bias, q, k, v, a, b, initial_state_source, **more):
    output, _ = delta_rule(q, k, v, *gates(A_log, a, b, dt_bias), initial_state_source, **more)
    return output.transpose(0, 1)


def delta_rule_with_drafts(A_log, dt_bias, q, k, v, a, b, initial_state_source, **more):
    """A request goes on from the state of its last accepted token, and leaves one state for each new token."""
    pool, output = initial_state_source, torch.empty_like(v)
    for tokens, blocks, accepted in zip(
        spans(more["cu_seqlens"]), more["spec_state_indices"], more["num_accepted_tokens"], strict=True
    ):
        state = pool[blocks[accepted - 1], None].clone()
        for token, block in zip(range(tokens.start, tokens.stop), blocks, strict=False):
            inputs = (each[None, token, None] for each in (q, k, v))
            own_gates = gates(A_log, a[token, None], b[token, None], dt_bias)
            output[token] = delta_rule(*inputs, *own_gates, state, torch.arange(2), torch.arange(1))[0]
            pool[block] = state[0]
    return output


def scan(state, inputs, steps, rates, writes, reads, skips):
    """Mamba 2 over `inputs [t, H, P]` in closed form, with one group. It advances `state [H, P, N]`."""
    inputs, steps, writes, reads = (each.float() for each in (inputs, steps, writes, reads))
    decays = (steps * rates).double().cumsum(0)  # [t, H]
    weighted = inputs * steps[..., None]
    between = (decays.T[:, :, None] - decays.T[:, None]).float().clamp(max=0).exp().tril()
    outputs = torch.einsum("hts,shp->thp", between * (reads[:, 0] @ writes[:, 0].T), weighted)
    outputs += torch.einsum("hpn,tn,th->thp", state, reads[:, 0], decays.exp().float())
    state *= decays[-1, :, None, None].exp()
    state += torch.einsum("hs,shp,sn->hpn", between[:, -1], weighted, writes[:, 0])
    return outputs + inputs * skips.view(len(state), -1)


def scan_prompts(inputs, steps, rates, writes, reads, chunk_size, outputs, *, initial_states, seq_idx, **more):
    """Like a GPU's kernel, and unlike the CPU's own, it can return the state after each chunk, for the prefix cache."""
    steps = softplus(steps + more["dt_bias"])
    last_chunks = more["last_chunk_indices"]
    zeros = torch.zeros(len(last_chunks), *inputs.shape[1:], writes.shape[2])
    states = zeros if initial_states is None else initial_states.clone()
    after = []
    for seq, chunk in zip(seq_idx.tolist(), spans(more["cu_chunk_seqlens"]), strict=True):
        outputs[chunk] = scan(states[seq], inputs[chunk], steps[chunk], rates, writes[chunk], reads[chunk], more["D"])
        after.append(states[seq].clone())
    return torch.stack(after) if more["return_intermediate_states"] else states


def export_states(
    _, checkpoint, *, raw_qkv, conv_state, cu_seqlens, recurrent_checkpoint, recurrent_state, recurrent_rows
):
    """vLLM's own is a Triton kernel that the interpreter cannot run."""
    for seq, (block, offset) in enumerate(zip(checkpoint.state_indices.tolist(), checkpoint.offsets, strict=True)):
        if block and offset:
            conv_state[block] = raw_qkv[: cu_seqlens[seq] + offset][-conv_state.shape[2] :].T
            recurrent_state[block] = recurrent_checkpoint[recurrent_rows[seq]]


def scan_one_token(
    pool, inputs, steps, rates, writes, reads, skips, gate, bias, _, sources, targets, __, outputs, *___
):
    steps = softplus(steps + bias)[..., 0]
    for row, (source, target) in enumerate(zip(sources, sources if targets is None else targets, strict=True)):
        state, token = pool[int(source)].clone(), slice(row, row + 1)
        outputs[token] = scan(state, inputs[token], steps[token], rates[:, 0, 0], writes[token], reads[token], skips)
        pool[int(target)] = state


def mrope_positions(positions, of_prompts, deltas, indices, starts, prompt_lengths, computed):
    axes = len(positions)
    for index, tokens in zip(indices.tolist(), spans(starts), strict=False):
        first, count = int(computed[index]), tokens.stop - tokens.start
        if first < prompt_lengths[index]:
            positions[:, tokens] = of_prompts.view(-1, axes, of_prompts.shape[-1])[index, :, first : first + count]
        else:
            positions[:, tokens] = torch.arange(first, first + count) + deltas[index]


def experts(outputs, inputs, first, second, first_bias, second_bias, weights, chosen, activation, *_):
    """Every expert takes every token, and those that were not chosen weigh nothing."""
    shares = inputs.new_zeros(len(inputs), len(first)).scatter(1, chosen.long(), weights.to(inputs.dtype))
    total = 0
    for expert, share in enumerate(shares.T):
        if activation == "silu":
            gate, up = linear(inputs, first[expert]).chunk(2, 1)
            output = linear(silu(gate) * up, second[expert])
        else:  # gpt-oss
            gate, up = linear(inputs, first[expert], first_bias[expert]).unflatten(1, (-1, 2)).clamp(max=7).unbind(2)
            output = linear(silu(1.702 * gate) / 1.702 * (up.clamp(min=-7) + 1), second[expert], second_bias[expert])
        total = total + share[:, None] * output
    outputs.copy_(total)
