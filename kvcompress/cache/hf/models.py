"""Which models' KV caches can be compressed, and which of their layers."""

import copy
import logging
import sys
from functools import cache
from typing import Any

from torch import nn
from transformers import DynamicCache, PreTrainedModel
from transformers.cache_utils import CacheLayerMixin, DynamicLayer, DynamicSlidingWindowLayer

from kvcompress.cache.hf import compat
from kvcompress.cache.hf.indexer import IndexerKeys
from kvcompress.cache.hf.layer import CompressedLayer, HybridLayer, LatentLayer, SlidingLayer
from kvcompress.compression.config import CompressionConfig
from kvcompress.storage.layer import Window

logger = logging.getLogger(__name__)


def unwrap(model: Any) -> PreTrainedModel:
    """Return the transformers model itself, inside any wrapper such as torch.compile's."""
    refuse_prefix_tuning(model)
    modules = model.modules() if isinstance(model, nn.Module) else []
    for module in modules:
        if isinstance(module, PreTrainedModel):
            return module
    raise TypeError(f"Expected a loaded transformers model, not {type(model).__name__}. See load_model().")


def refuse_prefix_tuning(model: Any) -> None:
    """Refuse a PEFT model that tunes a prefix. A cartridge is a kind of prefix."""
    if getattr(getattr(model, "active_peft_config", None), "peft_type", None) in ("PREFIX_TUNING", "CARTRIDGE"):
        raise refusal(model, "prefix tuning puts a cache of its own in the place of ours")


def learns_a_prompt(model: Any) -> bool:
    """Whether this is a PEFT model whose adapter adds virtual tokens."""
    return getattr(getattr(model, "active_peft_config", None), "is_prompt_learning", False)


def modules_in(root: nn.Module) -> list[Any]:
    """Return `root.modules()`, several times sooner. Each `generate()` walks the model before its first token."""
    found: dict[int, Any] = {}
    waiting = [root]
    while waiting:
        module = waiting.pop()
        if module is not None and id(module) not in found:
            found[id(module)] = module
            waiting.extend(reversed(vars(module)["_modules"].values()))
    return list(found.values())


def modules_with(root: nn.Module, attribute: str) -> list[Any]:
    """Return the modules whose class has this attribute."""
    modules = modules_in(root)
    classes = {kind for kind in set(map(type, modules)) if hasattr(kind, attribute)}
    return [module for module in modules if type(module) in classes] if classes else []


def adapted_modules(root: nn.Module) -> dict[str, Any]:
    """Return the modules that hold PEFT adapters, by name."""
    adapted = set(map(id, modules_with(root, "adapter_layer_names")))
    return {name: module for name, module in root.named_modules() if id(module) in adapted} if adapted else {}


def bodies(model: PreTrainedModel) -> list[nn.Module]:
    """Return the modules whose `forward` may start a pass, outermost first. Most models have only one."""
    found = [model.base_model, model.get_decoder()]
    if isinstance(found[1], nn.Linear):  # ModernBERT calls its output layer the decoder
        found = found[:1]
    elif found[0] is model and model.main_input_name == "pixel_values":  # Kosmos-2 and BLIP-2 take no text alone
        found = found[1:]
    # Llama 4 gives its whole language model for both, and that ends in logits.
    found = [getattr(part, "model", part) if hasattr(part, "lm_head") else part for part in found]
    return list(dict.fromkeys(found))


def text_config(model: PreTrainedModel) -> Any:
    return model.config.get_text_config(decoder=True)


def head_count(model: PreTrainedModel, layer: int | None = None) -> int:
    """Count the KV heads in that layer, or in the layer that has most."""
    configs = compat.layer_configs(text_config(model))
    if layer is not None and layer < len(configs):
        configs = [configs[layer]]
    if getattr(configs[0], "kv_lora_rank", None) and latent_attentions(model):
        return 1
    return max(getattr(config, "num_key_value_heads", None) or config.num_attention_heads for config in configs)


def latent_attentions(model: PreTrainedModel) -> dict[int, Any]:
    """Return the MLA modules by layer. They cache a latent, and expand it on each pass."""
    return {module.layer_idx: module for module in modules_with(bodies(model)[-1], "expand_kv")}


def shared_sources(model: PreTrainedModel) -> dict[int, int]:
    """Map each layer that reads another's KV entries to that other, which is the latest of its type to store any.

    Shared entries are stored once, and chosen for all the layers that read them.
    """
    config = text_config(model)
    modes = getattr(config, "kv_sharing_modes", None) or ()
    kinds = getattr(config, "layer_types", None) or [None] * len(modes)
    latest = {}
    sources = {}
    for index, (mode, kind) in enumerate(zip(modes, kinds, strict=False)):
        if mode != "reuse":
            latest[kind] = index
        elif kind in latest:
            sources[index] = latest[kind]
    return sources


def restarts_its_recurrence(model: PreTrainedModel) -> bool:
    """Whether a pass of several tokens ignores the cached recurrent state, as Mamba 1's scan does.

    Such a model can take one prompt in one pass, and decode. Chunks and second turns would lose the cached text.
    """
    return hasattr(sys.modules[type(bodies(model)[-1]).__module__], "mamba_selective_scan")


def has_compiled_parts(model: PreTrainedModel) -> bool:
    for module in modules_in(bodies(model)[-1]):
        attributes = vars(module)
        if "forward" not in attributes and "_compiled_call_impl" not in attributes:
            continue
        forward = attributes.get("forward")
        wrapped = getattr(forward, "__wrapped__", None)  # our own wrapper may hide a compiled one
        is_compiled = hasattr(forward, "get_compiler_config") or hasattr(wrapped, "get_compiler_config")
        if is_compiled or attributes.get("_compiled_call_impl"):
            return True
    return False


def rope_modules(model: PreTrainedModel) -> dict[str, nn.Module]:
    """Return the RoPE modules by their names in the decoder. Most models have one."""
    modules = bodies(model)[-1].named_modules()
    return {name: module for name, module in modules if "RotaryEmb" in type(module).__name__}


def mrope_axes(module: nn.Module) -> int:
    """Count the axes of a RoPE module's positions: mostly three under M-RoPE (time, height and width), and else 0."""
    sections = getattr(module, "mrope_section", None) or ()
    return max(map(len, sections.values())) if isinstance(sections, dict) else len(sections)


def rope_settings(config: Any) -> list[dict[str, Any]]:
    """Return the RoPE parameters of each layer type, or the one set that all layers share."""
    settings = getattr(config, "rope_parameters", None) or {}
    return [nested for nested in settings.values() if isinstance(nested, dict)] or [settings]


def position_limit(model: PreTrainedModel) -> int | None:
    """Return how many positions the model takes, with any RoPE scaling.

    Users add YaRN, dynamic NTK or linear scaling to a config and leave `max_position_embeddings` as it was. Other
    configs have extended that already, so the factor multiplies the original length wherever one is given.
    """
    config = text_config(model)
    stated = getattr(config, "max_position_embeddings", None)
    if not stated:
        return getattr(config, "max_target_positions", None)  # Whisper
    limit = stated
    for scaling in rope_settings(config):
        kind = scaling.get("rope_type")
        # Gemma 3 has extended its length by a linear factor, and gives no original one.
        if kind in ("yarn", "dynamic") or (kind == "linear" and "gemma" not in config.model_type):
            original = scaling.get("original_max_position_embeddings") or stated
            if stated >= original:  # a length below the original one is a limit that somebody chose
                limit = max(limit, int(original * (scaling.get("factor") or 1)))
    return limit


def check_supported(model: PreTrainedModel, config: CompressionConfig) -> list[Any]:
    """Refuse a model that cannot be compressed, or a config that does not fit it. Returns the cache's empty layers."""
    if not isinstance(config, CompressionConfig):
        raise TypeError(f"Expected a CompressionConfig, such as CompressionConfig(keep=0.25), not {config!r}.")
    _check_architecture(model)
    layers = make_layers(model, sliding_too=config.quantises)
    for layer, head in config.heads or ():
        count = head_count(model, layer)
        if layer >= len(layers) or head >= count:
            raise ValueError(
                f"Head ({layer}, {head}) does not exist: the model has layers 0-{len(layers) - 1} "
                f"and KV heads 0-{count - 1}."
            )
        if not isinstance(layers[layer], CompressedLayer):
            usable = [index for index, other in enumerate(layers) if isinstance(other, CompressedLayer)]
            raise ValueError(f"Layer {layer} has no full attention, so it is not compressed. Choose from {usable}.")
    return layers


def _check_architecture(model: PreTrainedModel) -> None:
    config = text_config(model)
    if model.config.is_encoder_decoder or getattr(config, "add_cross_attention", False):
        raise refusal(model, "it is an encoder-decoder")
    if not getattr(config, "is_causal", True):
        raise refusal(model, "its attention is not causal")
    if getattr(config, "cross_attention_layers", None):
        raise refusal(model, "some of its layers attend to an image, and cache that in place of the text")
    decoder = bodies(model)[-1]  # a vision tower may attend as it likes
    if not (decoder if isinstance(decoder, PreTrainedModel) else model)._can_set_attn_implementation():
        raise refusal(model, "it has no attention that goes through AttentionInterface, so it cannot be hooked")
    if compat.has_own_cache_class(config):
        raise refusal(model, "in this release of transformers a hybrid model needs its own cache class")
    if compat.rejects_standard_caches(model):
        raise refusal(model, "it needs a cache class of its own")
    if any("recurrent_states" in vars(module) for module in modules_in(decoder)):
        raise refusal(model, "it keeps its recurrent state on the model, where a cache cannot copy, save or replay it")
    if getattr(config, "recurrent_kv_cache_mode", None) == "last_loop":
        raise refusal(model, "its early loops read the cache through layers of their own")
    if any(getattr(config, "kv_sharing_modes", None) or ()) and latent_attentions(model):
        raise refusal(model, "some of its layers expand the latents that another layer caches")
    if getattr(config, "num_kv_shared_layers", 0) and not compat.HAS_DUMMY_LAYERS:
        raise refusal(model, "in this release of transformers its layers that share KV entries bypass the cache")


def make_layers(model: PreTrainedModel, sliding_too: bool = False) -> list[Any]:
    """Make the full cache's layers, with ours in place of those that are compressed.

    Plain sliding layers are compressed only with `sliding_too` (under `memory` or `bits`), or if the model has no other
    kind. Otherwise `keep` and `budget` apply to the full layers alone, and save less than they suggest.
    """
    config = text_config(model)
    latent = latent_attentions(model)
    layers = DynamicCache(config=model.config).layers
    for index, stock in enumerate(layers):
        window = _window(model, index, stock)
        if compat.is_hybrid(stock):
            layers[index] = HybridLayer(window, stock.number_of_states)
            if hasattr(config, "rel_extent"):  # Inkling
                layers[index].bias_reach = config.rel_extent if window is None else window.size
        elif type(stock) is compat.StockIndexedLayer:
            layers[index] = LatentLayer() if index in latent else CompressedLayer()
            layers[index].indexer = IndexerKeys()
        elif type(stock) in (DynamicLayer, DynamicSlidingWindowLayer) and index in latent:
            layers[index] = LatentLayer(window)
        elif type(stock) is DynamicLayer:
            layers[index] = CompressedLayer()
        elif type(stock) is DynamicSlidingWindowLayer:
            layers[index] = SlidingLayer(stock.sliding_window)
        elif isinstance(stock, compat.StockIndexedLayer):
            raise refusal(model, "beyond a short window it attends only to summaries, which it pools itself")
        elif isinstance(stock, CacheLayerMixin):
            raise refusal(model, f"it needs a cache layer of its own, {type(stock).__name__}")
    layers += [copy.deepcopy(layers[index]) for index in _layers_run_again(config)]
    if sliding_too or not any(isinstance(layer, CompressedLayer) for layer in layers):
        layers = take_over_sliding_layers(model, layers)
    if not any(isinstance(layer, CompressedLayer) for layer in layers):
        raise refusal(model, "none of its layers keeps keys and values")
    return layers


def _layers_run_again(config: Any) -> list[int]:
    """A looped model caches each later run of a layer after its own layers. It would add those in its first pass."""
    if hasattr(config, "loop_num_passes"):  # Inkling 2 Loop
        return list(range(config.loop_layer_index_start, config.loop_layer_index_end)) * (config.loop_num_passes - 1)
    if getattr(config, "recurrent_kv_cache_mode", None) == "per_loop":  # Dory
        looped = range(config.n_input_layers, config.n_input_layers + config.n_recurrent_layers)
        return list(looped) * (config.n_recurrent_loops - 1)
    return []


def take_over_sliding_layers(model: PreTrainedModel, layers: list[Any]) -> list[Any]:
    """Replace each plain sliding layer with one that can be compressed, and that holds the same entries."""
    layers = list(layers)
    for index, plain in enumerate(layers):
        if isinstance(plain, SlidingLayer):
            if _builds_only_causal_masks(model):
                raise refusal(model, "its config gives the cache a window that its attention mask ignores")
            layers[index] = ours = CompressedLayer(_window(model, index, plain))
            if plain.get_seq_length():
                ours.update(plain.keys, plain.values)
                ours.num_compressed = plain.get_seq_length() - ours.num_buffered
    return layers


def _builds_only_causal_masks(model: PreTrainedModel) -> bool:
    """Whether the model's masks ignore the window. It then sees a whole prompt, but only a window as it decodes."""
    names = vars(sys.modules[type(bodies(model)[-1]).__module__])
    builders = ("create_sliding_window_causal_mask", "create_chunked_causal_mask", "create_masks_for_generate")
    return "create_causal_mask" in names and not any(name in names for name in (*builders, "sliding_window_overlay"))


def _window(model: PreTrainedModel, index: int, layer: Any) -> Window | None:
    if not isinstance(layer, DynamicSlidingWindowLayer):
        return None
    config = text_config(model)
    kinds = getattr(config, "layer_types", None)
    if index >= config.num_hidden_layers and _layers_run_again(config):
        index = _layers_run_again(config)[index - config.num_hidden_layers]
    chunked = kinds[index] == "chunked_attention" if kinds else not getattr(config, "sliding_window", None)
    limit = position_limit(model)
    return Window(layer.sliding_window, chunked, limit is not None and layer.sliding_window >= limit)


def refusal(model: PreTrainedModel, reason: str) -> ValueError:
    return ValueError(f"kvcompress cannot compress {type(model).__name__}: {reason}. Use the full cache with it.")


def warn_of_shortfall(model: PreTrainedModel, shortfall: str) -> None:
    """Warn that compression has to do without something on this model."""
    warn_once(f"kvcompress, on {type(model).__name__}: {shortfall}. Compression still works, but loses more.")


@cache
def warn_once(message: str) -> None:
    """Log each distinct warning once in the life of the process."""
    logger.warning(message)


def check_length(model: PreTrainedModel, tokens: int, about: str = "") -> None:
    """Refuse a prompt that is longer than the model's positions, which eviction does not extend."""
    limit = position_limit(model)
    if limit and tokens > limit:
        raise ValueError(
            f"The prompt has {about}{tokens} tokens, beyond the model's {limit} positions. "
            "Shorten it, or use a model with a longer context."
        )
