"""Comparing a model's config with the one that a saved KV cache records, even under another release of transformers.

A setting such as `norm_topk_prob` changes the KV entries and shows in no weight. New architectures keep adding such
settings, so all are compared but those that are known to be harmless.
"""

import copy
import json
import re
from collections.abc import Iterator
from typing import Any

import transformers

_HARMLESS = re.compile(
    r"""
    # Where the config came from. The dtype and tied weights are compared on the model itself.
    _.* | transformers_version | transformers\.js_config | unsloth_.* | architectures | auto_map | (torch_)?dtype
    | tie_word_embeddings
    # What a pass returns, and how its work is divided.
    | return_dict | output_(attentions|hidden_states|router_logits) | num_logits_to_keep | use_cache
    | cache_implementation | chunk_size_feed_forward | pretraining_tp | use_mamba_kernels
    # Other tasks' heads.
    | task_specific_params | id2label | label2id | problem_type | summary_.* | finetuning_task
    # The tokenizer, and the defaults of generate().
    | tokenizer_.* | (sep|unk|decoder_start|forced_bos|forced_eos)_token_id | keys_to_ignore_at_inference
    | do_sample | temperature | top_p | num_beams | repetition_penalty | (max|min)_length
    # Training.
    | .*(dropout|dropout_prob|pdrop|layerdrop|initializer_range|loss_coef) | init_std | gradient_checkpointing
    """,
    re.VERBOSE,
)
_ROPE_SCALED_BY_LIMIT = re.compile("dynamic|longrope")
# Qwen4's n-gram embeddings restart at the end-of-text token, and the others number positions from the padding token.
_TYPES_THAT_USE_TOKEN_IDS = re.compile("qwen4|roberta|camembert|data2vec|xmod|trocr|kosmos")


def record(config: Any) -> dict[str, Any]:
    """Describe a model's config, as JSON. `chosen` names the settings that differ from a default of their own."""
    values = _values(config)
    chosen = [name for name, value in values.items() if getattr(type(config), name, None) not in (None, value)]
    return {"transformers": transformers.__version__, "values": values, "chosen": chosen}


def other_settings(recorded: dict[str, Any], config: Any) -> list[str]:
    """Describe each setting in which `config` differs from what `record` gave."""
    ours = _compared(_values(config))
    theirs = _compared(recorded["values"])
    names = [name for name in theirs | ours if theirs.get(name) != ours.get(name)]
    if names and recorded["transformers"] != transformers.__version__:
        theirs = _compared(_as_this_release_reads(recorded["values"], config))
        # A setting that one release alone knows is no difference, unless somebody chose its value.
        shared = (theirs.keys() & ours.keys()) | set(recorded["chosen"])
        names = [name for name in names if name in shared and theirs.get(name) != ours.get(name)]
    return [f"{name} {theirs.get(name)}, not {ours.get(name)}" for name in names]


def _values(config: Any) -> dict[str, Any]:
    return json.loads(json.dumps(config.to_dict(), default=str))


def _as_this_release_reads(values: dict[str, Any], config: Any) -> dict[str, Any]:
    """Let transformers rename old settings and give new ones their defaults, as it does for a config.json."""
    try:
        return _values(type(config).from_dict(copy.deepcopy(values)))
    except Exception:  # each config refuses a later release's values in its own way
        return values


def _compared(values: dict[str, Any]) -> dict[str, Any]:
    """The settings that may matter. Those of a nested config get names such as `text_config.head_dim`."""

    def walk(values: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        unused = []
        if not _ROPE_SCALED_BY_LIMIT.search(str(values.get("rope_parameters"))):
            unused += ["max_position_embeddings"]
        if not _TYPES_THAT_USE_TOKEN_IDS.search(str(values.get("model_type"))):
            unused += ["bos_token_id", "eos_token_id", "pad_token_id"]
        for name, value in values.items():
            if _HARMLESS.fullmatch(name) or name in unused:
                continue
            if isinstance(value, dict) and name.endswith("_config"):
                yield from walk(value, f"{prefix}{name}.")
            else:
                yield prefix + name, value

    return dict(walk(values, ""))
