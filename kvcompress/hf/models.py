"""Which models can be compressed, and which of their layers."""

from typing import Any

from torch import nn
from transformers import DynamicCache, PreTrainedModel
from transformers.cache_utils import DynamicLayer

from kvcompress.hf.compat import has_own_cache_class
from kvcompress.hf.layer import CompressedLayer


def unwrap(model: Any) -> PreTrainedModel:
    """The transformers model itself, inside any wrapper such as torch.compile's."""
    modules = model.modules() if isinstance(model, nn.Module) else []
    for module in modules:
        if isinstance(module, PreTrainedModel):
            return module
    raise TypeError(f"Expected a loaded transformers model, not {type(model).__name__}. See load_model().")


def bodies(model: PreTrainedModel) -> list[nn.Module]:
    """The modules whose `forward` may start a pass, outermost first. They are one module in most models."""
    return list(dict.fromkeys([model.base_model, model.get_decoder()]))


def text_config(model: PreTrainedModel) -> Any:
    return model.config.get_text_config(decoder=True)


def head_count(model: PreTrainedModel) -> int:
    config = text_config(model)
    return getattr(config, "num_key_value_heads", None) or config.num_attention_heads


def position_limit(model: PreTrainedModel) -> int | None:
    return getattr(text_config(model), "max_position_embeddings", None)


def make_layers(model: PreTrainedModel) -> list[Any]:
    """The stock cache's layers, with ours in place of those that keep every token."""
    config = text_config(model)
    if model.config.is_encoder_decoder or getattr(config, "add_cross_attention", False):
        raise refusal(model, "it is an encoder-decoder")
    if getattr(config, "kv_lora_rank", None):
        raise refusal(model, "its latent attention shares one cached vector between all heads")
    if getattr(config, "num_kv_shared_layers", 0) or "reuse" in (getattr(config, "kv_sharing_modes", None) or ()):
        raise refusal(model, "it has shared key-value layers")
    if not model._can_set_attn_implementation():
        raise refusal(model, "its attention does not go through AttentionInterface, so it cannot be hooked")
    if has_own_cache_class(config):
        raise refusal(model, "in this release of transformers a hybrid model needs its own cache class")
    stock = DynamicCache(config=model.config).layers
    if not any(type(layer) is DynamicLayer for layer in stock):
        raise refusal(model, "all its layers have a sliding window or a recurrent state, with no full attention")
    return [CompressedLayer() if type(layer) is DynamicLayer else layer for layer in stock]


def refusal(model: PreTrainedModel, reason: str) -> ValueError:
    return ValueError(f"kvcompress cannot compress {type(model).__name__}: {reason}. Use the stock cache with it.")


def check_length(model: PreTrainedModel, tokens: int, about: str = "") -> None:
    limit = position_limit(model)
    if limit and tokens > limit:
        raise ValueError(
            f"The prompt has {about}{tokens} tokens, beyond the model's {limit} positions. "
            "Shorten it, or use a model with a longer context."
        )
