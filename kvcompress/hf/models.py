"""Which models can be compressed, and which of their layers."""

from typing import Any

from torch import nn
from transformers import DynamicCache, PreTrainedModel
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer

from kvcompress.hf.compat import has_own_cache_class
from kvcompress.hf.layer import CompressedLayer
from kvcompress.storage.window import Window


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


def make_layers(model: PreTrainedModel, sliding_too: bool = False) -> list[Any]:
    """The stock cache's layers, with ours in place of those that keep every token, and perhaps of the sliding ones."""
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
    layers = [CompressedLayer() if type(layer) is DynamicLayer else layer for layer in stock]
    if sliding_too or not any(isinstance(layer, CompressedLayer) for layer in layers):
        layers = take_over_sliding_layers(model, layers)
    if not any(isinstance(layer, CompressedLayer) for layer in layers):
        raise refusal(model, "none of its layers keeps plain keys and values")
    return layers


def take_over_sliding_layers(model: PreTrainedModel, layers: list[Any]) -> list[Any]:
    """Ours in place of each stock sliding layer, holding what that one held."""
    config = text_config(model)
    kinds = getattr(config, "layer_types", None)
    layers = list(layers)
    for index, stock in enumerate(layers):
        if type(stock) is DynamicSlidingWindowLayer:
            chunked = kinds[index] == "chunked_attention" if kinds else not getattr(config, "sliding_window", None)
            layers[index] = ours = CompressedLayer(Window(stock.sliding_window, chunked))
            if stock.get_seq_length():
                ours.update(stock.keys, stock.values)
                ours.packed = stock.get_seq_length() - ours.tail
    return layers


def refusal(model: PreTrainedModel, reason: str) -> ValueError:
    return ValueError(f"kvcompress cannot compress {type(model).__name__}: {reason}. Use the stock cache with it.")


def check_length(model: PreTrainedModel, tokens: int, about: str = "") -> None:
    limit = position_limit(model)
    if limit and tokens > limit:
        raise ValueError(
            f"The prompt has {about}{tokens} tokens, beyond the model's {limit} positions. "
            "Shorten it, or use a model with a longer context."
        )
