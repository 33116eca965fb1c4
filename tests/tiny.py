"""Small random models of each family."""

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM

from kvcompress.cache.generation import cache_kwargs

VOCABULARY = 260
RECENT = hasattr(transformers.Cache, "activate_past_recording")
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
