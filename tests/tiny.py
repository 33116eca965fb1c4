"""Small random models of each family."""

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText

from kvcompress import CompressionConfig
from kvcompress.cache.generation.prefill import cache_kwargs

VOCABULARY = 260
QUARTER = CompressionConfig(keep=0.25)  # unlike the default size, it compresses the shortest of texts
RECENT = hasattr(transformers.Cache, "activate_past_recording")
NEWEST = tuple(map(int, transformers.__version__.split(".")[:2])) >= (5, 25)  # 5.17 is RECENT, but not this
COMMON = {
    **{"vocab_size": VOCABULARY, "hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 2},
    **{"num_attention_heads": 4, "max_position_embeddings": 4096, "initializer_range": 0.15},
    **{"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": None},
}
GROUPED = {"num_key_value_heads": 2, "head_dim": 16}
MIXED = {
    **GROUPED,
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "num_hidden_layers": 4,
    "sliding_window": 8,
}
EXPERTS = {"num_local_experts": 2, "num_experts_per_tok": 2}
FAMILIES = {
    "llama": GROUPED,
    "mistral": {**GROUPED, "sliding_window": None},
    "qwen2": GROUPED,
    "qwen3": GROUPED,
    "mixtral": {**GROUPED, **EXPERTS},
    "phi3": {"num_key_value_heads": 2, "partial_rotary_factor": 0.5},
    "gemma2": {**MIXED, "attn_logit_softcapping": 2.0, "query_pre_attn_scalar": 9, "attn_implementation": "eager"},
    "gemma3_text": {**MIXED, "query_pre_attn_scalar": 9},
    "gpt_oss": {**MIXED, **EXPERTS, "attn_implementation": "eager"},
    "gpt2": {"scale_attn_by_inverse_layer_idx": RECENT},
    "gpt_neox": {},
    "qwen3_next": {
        **{**GROUPED, "layer_types": ["linear_attention", "full_attention"], "mlp_only_layers": [0, 1]},
        **{
            "linear_key_head_dim": 8,
            "linear_value_head_dim": 8,
            "linear_num_key_heads": 2,
            "linear_num_value_heads": 2,
        },
    },
}
SUPPORTED = [family for family in FAMILIES if RECENT or family != "qwen3_next"]


def tiny(family="llama", dtype=torch.float32, seed=0, **overrides):
    options = {**COMMON, **FAMILIES.get(family, {}), **overrides}
    attention = options.pop("attn_implementation", "sdpa")
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model(family, **options), attn_implementation=attention)
    for name, weight in model.named_parameters():
        if name.endswith("sinks"):
            weight.data = torch.linspace(1, 4, len(weight))  # large enough to matter
    return model.to(dtype).eval()


GEMMA4 = {**MIXED, "vocab_size_per_layer_input": VOCABULARY, "hidden_size_per_layer_input": 8, "global_head_dim": 32}
LATENT = {
    **{"num_key_value_heads": 4, "head_dim": 8, "kv_lora_rank": 24, "q_lora_rank": 16, "first_k_dense_replace": 2},
    **{"qk_rope_head_dim": 8, "qk_nope_head_dim": 8, "v_head_dim": 16},
}
MAMBA = {"mamba_n_heads": 4, "mamba_d_head": 32, "mamba_d_state": 8, "mamba_chunk_size": 32, "mamba_d_ssm": 128}
IMAGE = VOCABULARY - 1  # the id of an image's tokens


def _with_vision(family, **options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return AutoModelForImageTextToText.from_config(AutoConfig.for_model(family, **options)).eval()


def tiny_qwen_vl():
    rope = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 3, 3]}
    vision = {"depth": 1, "hidden_size": 32, "intermediate_size": 32, "num_heads": 2, "patch_size": 4}
    vision |= {"out_hidden_size": 64, "deepstack_visual_indexes": [0], "num_position_embeddings": 64}
    ids = {"image_token_id": IMAGE, "video_token_id": 258, "vision_start_token_id": 257, "vision_end_token_id": 256}
    text = COMMON | GROUPED | {"rope_parameters": rope}
    return _with_vision("qwen3_vl", text_config=text, vision_config=vision, **ids)


def tiny_gemma_vl():
    vision = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    vision |= {"image_size": 16, "patch_size": 4}
    ids = {"image_token_index": IMAGE, "boi_token_index": 257, "eoi_token_index": 256}
    model = _with_vision("gemma3", text_config=COMMON | MIXED, vision_config=vision, mm_tokens_per_image=16, **ids)
    weight = model.model.multi_modal_projector.mm_input_projection_weight
    weight.data.normal_(0, 0.2, generator=torch.Generator().manual_seed(0))
    return model


def tokens(count, rows=1, seed=0):
    return torch.randint(3, VOCABULARY, (rows, count), generator=torch.Generator().manual_seed(seed))


def feed(model, cache, ids, **options):
    return model(ids, **cache_kwargs(model, cache), **options).logits


def continue_text(model, cache, ids, count=6, **options):
    options = {"attention_mask": torch.ones_like(ids), "do_sample": False, **options}
    return model.generate(ids, max_new_tokens=count, **({} if cache is None else cache_kwargs(model, cache)), **options)


def close(ours, theirs, tolerance=2e-4):
    torch.testing.assert_close(ours, theirs, atol=tolerance, rtol=0)


def byte_tokenizer():
    alphabet = ["<pad>", "<s>", "</s>", "<turn>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    backend = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(alphabet)}, []))
    backend.pre_tokenizer, backend.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=backend, pad_token="<pad>", bos_token="<s>", eos_token="</s>", extra_special_tokens=["<turn>"]
    )
    tokenizer.chat_template = (
        "<s>{% for m in messages %}<turn>{{ m.role }}\n{{ m.content | trim }}</s>{% endfor %}"
        "{% if add_generation_prompt %}<turn>assistant\n{% endif %}"
    )
    return tokenizer


def save_tiny(folder, **overrides):
    tiny(**overrides).save_pretrained(folder)
    byte_tokenizer().save_pretrained(folder)
    return folder
