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
    # Sparse attention, and a bias by distance. Both reach less far than the sweep's prompts.
    **_each(48, "index_topk indexer_budget rel_extent"),
    "index_block_size": 8,
    "index_topk_blocks": 6,
    **_each(16, "indexer_head_dim indexer_n_heads"),  # with fewer heads, many tokens tie at the score 0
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


def _rope(*sections: int) -> dict[str, Any]:
    return {"rope_type": "default", "rope_theta": 1e4, "mrope_section": list(sections)}


OF_FAMILY: dict[str, dict[str, Any]] = {
    "MLA": {"num_key_value_heads": 4, "head_dim": 8},
    "sparse MLA": {"kv_lora_rank": 64},  # an indexer's keys are then 18% of the cache, as in DeepSeek V3.2
    "bamba": {"attn_layer_indices": [1, 3]},
    "chameleon": {"vocabulary_map": {"<image>": VOCABULARY - 1}},
    "dbrx": {"attn_config": {"kv_n_heads": 2, "rope_theta": 1e4, "clip_qkv": 8}},
    "cohere_compass_text": {"rope_parameters": {"full_attention": _rope(2, 3, 3)}},
    "cosmos3_edge_text": {"rope_parameters": _rope(2, 3, 3)},
    "deepseek_ocr2_text": {"mlp_layer_types": ["dense", "sparse"] * 2},
    "dory": {"n_input_layers": 1, "n_output_layers": 1, "layer_types": ["sliding_attention", "full_attention"] * 2},
    "dots1": {"n_shared_experts": 1},
    "dots3_note_vision_encoder": {"mlp_layer_types": ["dense"], "adapter_in_dim": 64, "adapter_out_dim": 64},
    "dots3_note_audio_encoder": {"adapter_input_size": 64, "adapter_out_dim": 64, "downsample_hidden_size": 8},
    "emu3": {"vocabulary_map": {"<image>": VOCABULARY - 1, "<|extra_200|>": VOCABULARY - 2}},
    "ernie4_5_vl_moe_text": {"moe_intermediate_size": [32, 32]},
    "gpt_neo": {"attention_types": [[["global", "local"], 2]]},
    "granite4_vision": {"deepstack_layer_map": [[-1, 0]], "spatial_target_layers": [1], "downsample_rate": "1/2"},
    "hunyuan_vl_text": {"rope_parameters": _rope(2, 2, 2, 2)},
    "hy_v4_vl_text": {"rope_parameters": _rope(2, 1, 1)},
    "dots3_note_text": {
        **{"shared_experts_intermediate_size": 32, "swa_num_attention_heads": 4, "swa_num_key_value_heads": 4},
        **{"swa_q_lora_rank": 16, "swa_kv_lora_rank": 32, "swa_head_dim": 16, "swa_qk_nope_head_dim": 8},
        **{"swa_v_head_dim": 16, "head_dim": 16},
    },
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1, "use_mamba_kernels": False},
    "granitemoehybrid": {"layer_types": ["linear_attention", "full_attention"] * 2},
    "inkling2_loop_text": {"loop_layer_index_start": 1, "loop_layer_index_end": 3, "n_layers_per_attn_res_block": 1},
    "minimax_m3_vl_text": {"index_n_heads": 2, "layer_types": ["full_attention", "indexed_attention"] * 2},
    "qwen4_exp_text": {
        **{"indexer_n_heads": 16, "indexer_kv_heads": 1, "indexer_head_dim": 16},
        **{"indexer_budget": 48, "indexer_compress_ratio": 4},
    },
    "kolibri1_1": {"kv_source_layers": None, "index_num_heads": 2},
    "florence_vision": {"embed_dim": [16] * 4, "num_heads": [2] * 4, "num_groups": [2] * 4, "depths": [1] * 4},
    "janus_vqgan": {"base_channels": 32, "latent_channels": 32, "channel_multiplier": [1], "num_embeddings": 8},
    "mamba2": {"num_heads": 8},
    "mistral4": {"head_dim": 16},
    "mistral_large4_text": {"kv_source_layers": None},
    "molmo2_adapter": {"vision_feature_layer": [0]},
    "molmo3_adapter": {"vision_feature_layer": [0]},
    "nemotron": {"num_key_value_heads": 2},
    "qwen2_5_omni_thinker": {"vision_start_token_id": 280},
    "qwen3_omni_moe_thinker": {"vision_start_token_id": 280},
    "step3p5": {"sliding_window": 64},
    "xmod": {"default_language": "en_XX"},
    "zaya": {"num_experts_per_tok": 1},
    "lfm2": {"layer_types": ["conv", "full_attention"] * 2},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
}
