"""Tiny models with recurrent layers, sliding windows, sink logits, capped logits or vision."""

from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from compiled_ops import standing_in
from engines import answer_of, greedy, running
from safetensors.torch import load_file, save_file
from tiny import COMMON, GEMMA4, GROUPED, IMAGE, _with_vision, byte_tokenizer, close, feed, tiny
from vllm.distributed import cleanup_dist_env_and_memory

from kvcompress import CompressedCache, CompressionConfig

LOSSLESS = CompressionConfig(keep=1.0)
LOSSY = CompressionConfig(memory="1/4")

WINDOW = {"sliding_window": 40}  # more than a block, and not a multiple of one
DELTA_NET = GROUPED | {"layer_types": ["linear_attention", "full_attention"] * 2, "num_hidden_layers": 4}
DELTA_NET |= {"linear_key_head_dim": 8, "linear_value_head_dim": 8}
DELTA_NET |= {"linear_num_key_heads": 2, "linear_num_value_heads": 4}
M_ROPE = {"rope_type": "default", "rope_theta": 1e4, "partial_rotary_factor": 0.5}
M_ROPE |= {"mrope_section": [2, 1, 1], "mrope_interleaved": True}
EXPERTS = {"num_experts": 2, "num_experts_per_tok": 2, "mlp_only_layers": [0, 1, 2]}
EXPERTS |= {"moe_intermediate_size": 32, "shared_expert_intermediate_size": 32}
TEXT_MODELS = {
    "qwen3_next": DELTA_NET | EXPERTS,
    "nemotron_h": {
        **GROUPED,
        **{"hybrid_override_pattern": "M*-M*", "num_hidden_layers": 5, "chunk_size": 32},
        **{"mamba_num_heads": 4, "mamba_head_dim": 16, "ssm_state_size": 8, "n_groups": 1},
    },
    "granitemoehybrid": {  # Its attention layers outnumber the others, so vLLM puts them into two KV cache groups.
        **{"num_key_value_heads": 2, "layer_types": ["attention", "mamba", "attention"], "num_hidden_layers": 3},
        **{"mamba_n_heads": 4, "mamba_d_head": 32, "mamba_d_state": 8, "mamba_chunk_size": 32},
        **{"num_local_experts": 0, "shared_intermediate_size": 64, "position_embedding_type": "nope"},
    },
    "gemma2": WINDOW,  # It caps its logits.
    "gemma3_text": WINDOW | {"layer_types": ["sliding_attention"] * 2 + ["full_attention"], "num_hidden_layers": 3},
    "gpt_oss": WINDOW,  # It has sink logits.
    "gemma4_text": {  # Its last two layers read earlier ones' entries, and its windows have smaller heads.
        **GEMMA4 | WINDOW,
        **{"layer_types": ["sliding_attention", "full_attention"] * 3, "num_hidden_layers": 6},
        "num_kv_shared_layers": 2,
    },
}
FAMILIES = ["qwen3_5", *TEXT_MODELS]


def qwen3_5():
    """Its checkpoints come with vision, and it has M-RoPE."""
    vision = {"depth": 1, "hidden_size": 32, "intermediate_size": 32, "num_heads": 2, "out_hidden_size": 64}
    vision |= {"patch_size": 4, "num_position_embeddings": 64}
    ids = {"image_token_id": IMAGE + 1, "video_token_id": IMAGE + 2}  # so that no random text has them
    text = COMMON | DELTA_NET | {"rope_parameters": M_ROPE, "mtp_num_hidden_layers": 1}
    return _with_vision("qwen3_5", text_config=text, vision_config=vision, **ids)


def _add_drafter(model, path):
    """Qwen3.5's checkpoints have an MTP layer, which transformers ignores. This one is a copy of the last layer."""
    size = model.config.text_config.hidden_size
    last = model.model.language_model.layers[-1]
    weights = {f"mtp.layers.0.{name}": weight.clone() for name, weight in last.state_dict().items()}
    weights |= {
        f"mtp.{name}.weight": torch.zeros(size) for name in ("norm", "pre_fc_norm_embedding", "pre_fc_norm_hidden")
    }
    weights["mtp.fc.weight"] = torch.eye(size).repeat(1, 2)
    save_file(load_file(path) | weights, path)


def saved(family, folder):
    """Return the model, which is also saved in `folder`."""
    model = qwen3_5() if family == "qwen3_5" else tiny(family, **TEXT_MODELS[family])
    for name, weight in model.named_parameters():
        if name.endswith("A_log"):  # a random recurrence forgets within a few tokens, so a lost state would not show
            weight.data = torch.linspace(-7, -2, len(weight))
    model.save_pretrained(folder)
    if family == "qwen3_5":
        _add_drafter(model, folder / "model.safetensors")
    byte_tokenizer().save_pretrained(folder)
    return model


class Family(NamedTuple):
    model: Any
    folder: Any

    @classmethod
    @contextmanager
    def made(cls, name, folder):
        cleanup_dist_env_and_memory()  # a dense model's process groups have none for experts
        with standing_in(), torch.no_grad():
            yield cls(saved(name, folder), folder)

    @contextmanager
    def engine(self, config, store=None, **options):
        options = {"pool_tokens": 16384, "max_model_len": 2048, "enable_prefix_caching": True} | options
        with running(self.folder, config, store, language_model_only=True, **options) as engine:
            yield engine

    def prefilled(self, ids):
        """Return a `CompressedCache` in which nothing is compressed yet."""
        cache = CompressedCache(self.model, LOSSLESS)
        feed(self.model, cache, torch.tensor([ids]))
        return cache


def scores(output):
    """A wrong state or window need not change a token, but it changes these."""
    answer = output.outputs[0]
    return torch.tensor([each[token].logprob for token, each in zip(answer.token_ids, answer.logprobs, strict=True)])


def assert_is_transformers(output, model, prompt, cache=None):
    answer = answer_of(output)
    seen = 0 if cache is None else cache.get_seq_length()
    logits = feed(model, cache, torch.tensor([[*prompt, *answer][seen:-1]]))[0, -len(answer) :]
    theirs = logits.log_softmax(1).max(1)
    assert answer == theirs.indices.tolist()
    close(scores(output), theirs.values, 1e-3)


def assert_same(output, other):
    assert answer_of(output) == answer_of(other)
    close(scores(output), scores(other), 1e-3)


def scored(count=6):
    return greedy(count, logprobs=0)
