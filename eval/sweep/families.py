"""Builds a tiny random model of any family, from its default config with every size cut down."""

import copy
from typing import Any

import torch
import transformers
from transformers import CONFIG_MAPPING, PreTrainedConfig, PreTrainedModel
from transformers.models.auto import modeling_auto

from eval.sweep.sizes import LAYERS, OF_FAMILY, OF_TOWERS, SIZES, VOCABULARY

CLASSES = modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES | modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES
_MOST_WEIGHTS = 30_000_000


def model_class(family: str) -> Any:
    return getattr(transformers, CLASSES[family])


def tiny_model(family: str) -> PreTrainedModel:
    default = CONFIG_MAPPING[family]()
    config = type(default)(**_shrunk(default, is_tower=False))
    with torch.device("meta"):
        weights = model_class(family)(copy.deepcopy(config)).num_parameters()
    if weights > _MOST_WEIGHTS:
        raise ValueError(f"{weights} weights are left after shrinking")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = model_class(family)(config).eval()
        for weight in model.parameters():
            if not weight.any():  # a gate that starts shut would hide the attention
                weight.data.normal_(0, 0.1)
    for module in model.modules():
        if len(getattr(module, "mrope_section", None) or ()) == 3 and hasattr(module, "inv_freq"):
            frequencies = len(module.inv_freq)  # to be shared between the three axes of a position
            third = frequencies // 3
            module.mrope_section = [third, third, frequencies - 2 * third]
    if family == "paligemma":
        model.model.register_forward_pre_hook(_mark_a_prefix, with_kwargs=True)
    if family == "kosmos-2":
        model.register_forward_pre_hook(_give_an_empty_image, with_kwargs=True)
    if model.can_generate():
        start = 2 if config.is_encoder_decoder else None
        model.generation_config = transformers.GenerationConfig(pad_token_id=0, decoder_start_token_id=start)
    return model


def _mark_a_prefix(body: Any, args: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """PaliGemma's processor always says which tokens see each other both ways. Here they are the first 16."""
    mask = inputs.get("attention_mask")
    mask = torch.ones_like(inputs["input_ids"]) if mask is None else mask
    return args, inputs | {"token_type_ids": (mask.cumsum(1) > 16).long()}


def _give_an_empty_image(model: Any, args: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Kosmos-2 generates from text alone, but its `forward` asks for an image."""
    nowhere = torch.zeros_like(inputs["input_ids"])
    return args, inputs | {"image_embeds": torch.empty(0, SIZES["embed_dim"]), "image_embeds_position_mask": nowhere}


def _shrunk(default: PreTrainedConfig, is_tower: bool) -> dict[str, Any]:
    """The arguments for a tiny config like `default`."""
    own = default.to_dict()
    sizes = SIZES | OF_TOWERS if is_tower else SIZES
    arguments = {}
    for name, size in sizes.items():
        stored = default.attribute_map.get(name, name)
        is_derived = isinstance(getattr(type(default), stored, None), property)
        if stored in own and not is_derived and (own[stored] or _is_needed(name, own[stored])):
            arguments[stored] = [size] * LAYERS if _is_by_layer(own[stored], own) else size
    special = [name for name in own if name.endswith(("_token_id", "_token_index")) and own[name] is not None]
    arguments |= {name: VOCABULARY - 1 - index for index, name in enumerate(special)}
    arguments |= {name: token for name, token in {"pad_token_id": 0, "eos_token_id": 1}.items() if name in special}

    if not is_tower:
        arguments |= _fewer_layers(own, arguments)
        if own.get("kv_lora_rank"):
            arguments |= {name: size for name, size in OF_FAMILY["MLA"].items() if name in arguments}
            arguments |= OF_FAMILY["sparse MLA"] if own.get("index_topk") else {}
    for name in default.sub_configs:
        part = getattr(default, name, None)
        if isinstance(part, PreTrainedConfig):
            is_text = name in ("text_config", "llm_config", "attn_config", "ffn_config")
            arguments[name] = type(part)(**_shrunk(part, is_tower=is_tower or not is_text))
    return arguments | OF_FAMILY.get(default.model_type, {})


def _is_needed(name: str, default: Any) -> bool:
    """Whether to set a size that is unset by default. Most stay unset, because that turns a feature off."""
    return name in ("head_dim", "is_decoder") or (default is None and ("expert" in name or "moe_" in name))


def _is_by_layer(value: Any, own: dict[str, Any]) -> bool:
    return isinstance(value, list) and len(value) == own.get("num_hidden_layers")


def _fewer_layers(own: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Cut the config's per-layer lists to a few layers, among which every kind of attention occurs."""
    kinds = own.get("layer_types") or own.get("layers_block_type")
    if not kinds:
        return {}
    distinct = [kinds.index(kind) for kind in dict.fromkeys(kinds)]
    layers = (distinct * LAYERS)[:LAYERS]
    lists = {name: value for name, value in own.items() if isinstance(value, list) and len(value) == len(kinds)}
    return {name: [value[layer] for layer in layers] for name, value in lists.items() if name not in arguments}
