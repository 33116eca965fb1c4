"""The sizes of a tiny model. Each applies to a config that has a setting of that name."""

from typing import Any

VOCABULARY = 300
LAYERS = 4


def _each(size: Any, names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), size)


SIZES: dict[str, Any] = {
    **_each(VOCABULARY, "vocab_size vocab_size_per_layer_input unpadded_vocab_size"),
    **_each(LAYERS, "num_hidden_layers num_layers decoder_layers encoder_layers"),
    **_each(64, "hidden_size d_model embed_dim embedding_size word_embed_proj_dim out_hidden_size projection_dim"),
    **_each(64, "intermediate_size ffn_dim decoder_ffn_dim encoder_ffn_dim ffn_hidden_size intermediate_size_mlp dff"),
    **_each(32, "moe_intermediate_size shared_expert_intermediate_size shared_intermediate_size"),
    **_each(32, "expert_ffn_hidden_size"),
    **_each(32, "dense_intermediate_size moe_shared_expert_intermediate_size prefix_dense_intermediate_size"),
    **_each(4, "num_attention_heads decoder_attention_heads encoder_attention_heads swa_num_attention_heads"),
    **_each(2, "num_key_value_heads kv_n_heads swa_num_key_value_heads"),
    **_each(16, "head_dim v_head_dim swa_head_dim kv_channels"),
    **_each(4, "num_experts num_local_experts n_routed_experts moe_num_experts zero_expert_num"),
    **_each(2, "num_experts_per_tok moe_topk moe_k moe_top_k top_k_experts"),
    **_each(1, "n_group topk_group first_k_dense_replace"),
    **_each(64, "sliding_window attention_chunk_size sliding_window_size"),
    **_each(16, "kv_lora_rank q_lora_rank o_lora_rank index_head_dim"),
    **_each(8, "qk_rope_head_dim qk_nope_head_dim rotary_dim hidden_size_per_layer_input laurel_rank"),
    # Recurrent layers.
    **_each(8, "linear_key_head_dim linear_value_head_dim linear_head_dim mamba_d_state ssm_state_size state_size"),
    **_each(2, "linear_num_key_heads linear_num_value_heads linear_num_heads"),
    **_each(4, "mamba_n_heads mamba_num_heads"),
    **_each(32, "mamba_d_head mamba_head_dim mamba_chunk_size chunk_size"),
    **_each(1, "mamba_n_groups n_groups"),
    "mamba_d_ssm": 128,
    "num_kv_shared_layers": 2,
    "max_position_embeddings": 1024,
    "is_decoder": True,
    **_each(0.1, "initializer_range init_std"),  # large enough for a wrong key to show in the logits
}

# Vision and audio towers are built, but get no input.
OF_TOWERS: dict[str, Any] = {
    **_each(1, "num_hidden_layers num_layers depth encoder_layers"),
    **_each(4, "num_heads num_key_value_heads"),
    **_each(64, "output_dim text_hidden_size mlp_dim projection_intermediate_size"),
}

OF_FAMILY: dict[str, dict[str, Any]] = {
    "latent": {"num_key_value_heads": 4, "head_dim": 8},
    "bamba": {"attn_layer_indices": [1, 3]},
    "chameleon": {"vocabulary_map": {"<image>": VOCABULARY - 1}},
    "dbrx": {"attn_config": {"kv_n_heads": 2, "rope_theta": 1e4, "clip_qkv": 8}},
    "dots1": {"n_shared_experts": 1},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1, "use_mamba_kernels": False},
    "granitemoehybrid": {"layer_types": ["linear_attention", "full_attention"] * 2},
    "lfm2": {"layer_types": ["conv", "full_attention"] * 2},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
}
