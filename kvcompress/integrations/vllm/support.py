"""Which models the vLLM host supports, as far as a config can tell. The engine and `kvcompress plan` both ask here.

The engine compresses the full-attention layers, and leaves sliding windows and recurrent layers to vLLM. Once a model
is loaded, `internals/layers.py` checks the layers that vLLM has really built.
"""

from typing import Any

_FULL = ("full_attention", "attention", "hybrid")  # a hybrid layer has a recurrence beside its attention
_SLIDING = ("sliding_attention", "hybrid_sliding")
_SPARSE = ("sparse", "indexed", "compressed")  # words in the names of such layer types

ALIBI = "ALiBi: the batched kernels add no bias by position"
MIXED_SIZES = "full-attention layers of several sizes: a request's segments have only one"
NOT_CAUSAL = "bidirectional attention: our kernels are causal"
NO_FULL_ATTENTION = "no full-attention layer: windows and recurrent states do not grow, so nothing is to be gained"
OTHER_VALUE_SIZE = "keys and values of different sizes: the batched kernels need one head_dim"
NO_OFFLOADING = (
    "Offloading does not work under vLLM: the worker keeps no copy of what it compresses, and the batched kernels read "
    "only vLLM's blocks."
)


def unsupported(config: Any, max_model_len: int | None = None) -> str | None:
    """Return what the host cannot serve in a model and why, such as "MLA: the batched kernels ...", or None.

    `config` is transformers' config of the whole model. `max_model_len` defaults to the model's own limit.
    """
    text = config.get_text_config(decoder=True)
    layers = list(getattr(text, "per_layer_config", ()) if hasattr(text, "num_hidden_layers") else ()) or [text]
    kinds = getattr(text, "layer_types", None) or getattr(text, "layers_block_type", None) or ()

    def anywhere(name: str) -> bool:
        return any(getattr(layer, name, None) for layer in layers)

    reasons = {
        "cross-attention: it is not compressed": config.is_encoder_decoder or anywhere("cross_attention_layers"),
        NOT_CAUSAL: getattr(text, "is_causal", True) is False,
        "MLA: the batched kernels need a key and a value for each KV head": anywhere("kv_lora_rank"),
        ALIBI: anywhere("alibi") or text.model_type in ("bloom", "mpt"),
        "chunked attention: the batched kernels know only windows that slide": "chunked_attention" in kinds,
        "sparse attention: the batched kernels read every KV entry": any(
            word in kind for kind in kinds for word in _SPARSE
        ),
        "a window that keeps the prompt in sight: the batched kernels know only windows that slide": (
            "reference_sliding_attention" in kinds
        ),
        OTHER_VALUE_SIZE: any(map(_has_other_value_size, layers)),
    }
    reason = next((reason for reason, applies in reasons.items() if applies), None)
    return reason or _lack_of_full_attention(text, layers, kinds, max_model_len)


def only_windows(window: int) -> str:
    return (
        f"a sliding window of {window} tokens in all its attention: only full attention is compressed. "
        f"With max_model_len={window}, the window counts as that"
    )


def _has_other_value_size(layer: Any) -> bool:
    sizes = {getattr(layer, name, None) for name in ("head_dim", "v_head_dim")}
    return len(sizes - {None}) > 1


def _lack_of_full_attention(text: Any, layers: list[Any], kinds: Any, max_model_len: int | None) -> str | None:
    windows = [getattr(layer, "sliding_window", None) for layer in layers]
    slides = getattr(text, "use_sliding_window", True) and all(isinstance(each, int) and each > 0 for each in windows)
    if not kinds:
        if not any(getattr(layer, "num_attention_heads", None) for layer in layers):
            return NO_FULL_ATTENTION
        kinds = ["sliding_attention" if slides else "full_attention"]
    if any(kind in _FULL for kind in kinds):
        return None
    if not any(kind in _SLIDING for kind in kinds):
        return NO_FULL_ATTENTION
    longest = max_model_len or getattr(text, "max_position_embeddings", 0)
    window = max((each for each in windows if isinstance(each, int)), default=longest)
    return only_windows(window) if window < longest else None
