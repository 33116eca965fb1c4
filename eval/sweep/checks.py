"""The checks that every model family must pass, unless kvcompress refuses it."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor
from transformers import PreTrainedModel

from eval.sweep.families import tiny_model
from eval.sweep.oracle import log_weights, masked_logits
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.storage.tensors import storage_bytes

PASSES, REFUSED, WRONG, CRASHES, NOT_BUILT, NO_ATTENTION = (
    "passes", "refused", "wrong", "crashes", "not built", "out of scope"
)  # fmt: skip
_TOLERANCE = 2e-3  # of the logits' standard deviation
_SHARE = 0.4
_TEXT = torch.randint(3, 250, (1, 280), generator=torch.Generator().manual_seed(0))
_PROMPT = _TEXT[:, :96]
_EVICTING = CompressionConfig(budget=32, recent=8)


class Outcome(NamedTuple):
    verdict: str
    note: str = ""


class Wrong(Exception):
    """A check ran to its end and got a wrong result."""


@torch.no_grad()
def try_family(family: str) -> Outcome:
    try:
        model = tiny_model(family)
        _generated_logits(model, None, _PROMPT)
    except Exception as error:
        return Outcome(NOT_BUILT, _brief(error))
    with patch("kvcompress.cache.hf.models.warn_once") as warn:
        outcome = _checked(model)
    if outcome.verdict != PASSES:
        return outcome
    shortfalls = {call.args[0].split(": ", 1)[1].split(", so ")[0] for call in warn.call_args_list}
    return Outcome(PASSES, "; ".join(filter(None, [outcome.note, *(f"warns: {x}" for x in sorted(shortfalls))])))


def _checked(model: PreTrainedModel) -> Outcome:
    notes = []
    for check in CHECKS:
        try:
            notes.append(check(model))
        except Wrong as error:
            return Outcome(WRONG, f"{check.__name__}: {error}")
        except Exception as error:
            if not str(error).startswith(f"kvcompress cannot compress {type(model).__name__}"):
                return Outcome(CRASHES, f"{check.__name__}: {_brief(error)}")
            reason = str(error).split(": ", 1)[1].rsplit(". Use ", 1)[0]  # without the remedy
            return Outcome(REFUSED if _uses_attention_interface(model) else NO_ATTENTION, reason)
    return Outcome(PASSES, "; ".join(filter(None, notes)))


def keep_1_equals_stock(model: PreTrainedModel) -> None:
    cache = CompressedCache(model, CompressionConfig(keep=1))
    _require_close(_generated_logits(model, cache, _PROMPT), _generated_logits(model, None, _PROMPT))


def eviction_equals_masking(model: PreTrainedModel) -> None:
    cache = CompressedCache(model, CompressionConfig("uniform", budget=32, recent=8))
    _forward_logits(model, cache, _PROMPT)
    expected = masked_logits(model, _TEXT[:, :102], log_weights(cache))[:, 96:]
    ours = torch.cat([_forward_logits(model, cache, part) for part in _TEXT[:, 96:102].split([1, 4, 1], 1)], 1)
    _require_close(ours, expected)
    if _gap(expected, _forward_logits(model, None, _TEXT[:, :102])[:, 96:]) < 2 * _TOLERANCE:
        raise Wrong("eviction changes nothing, so this proves nothing")


def padded_sequence_equals_solo_run(model: PreTrainedModel) -> str | None:
    short = _TEXT[:, 200:272]
    batch = torch.cat([_PROMPT, torch.nn.functional.pad(short, (24, 0))])
    padded = _generated_logits(model, CompressedCache(model, _EVICTING), batch)[1:]
    solo = _generated_logits(model, CompressedCache(model, _EVICTING), short)
    differs = _gap(padded, solo) > _TOLERANCE
    if differs and _gap(_generated_logits(model, None, batch)[1:], _generated_logits(model, None, short)) > _TOLERANCE:
        whole = CompressedCache(model, CompressionConfig(keep=1))
        _require_close(_generated_logits(model, whole, batch), _generated_logits(model, None, batch))
        return "padding changes the stock model's answer too"
    _require_close(padded, solo)
    return None


def memory_holds_and_saving_changes_nothing(model: PreTrainedModel) -> None:
    full = model.generate(input_ids=_TEXT[:, :-4], max_new_tokens=1, return_dict_in_generate=True).past_key_values
    numbers = sum(x.keys.numel() + x.values.numel() for x in full.layers if getattr(x, "keys", None) is not None)
    numbers += sum(keys.numel() for x in full.layers for keys in getattr(x, "compressed_states", {}).values())
    cache = CompressedCache(model, CompressionConfig(memory=_SHARE, recent=8))
    _forward_logits(model, cache, _TEXT[:, :-4])
    states = [getattr(layer, name, {}) for layer in cache.layers for name in ("conv_states", "recurrent_states")]
    held = cache.nbytes - storage_bytes(states)
    if held > _SHARE * 2 * numbers:
        raise Wrong(f"{held} bytes are over the budget of {_SHARE * 2 * numbers:.0f}")

    _forward_logits(model, cache, _TEXT[:, -4:-2])
    with tempfile.TemporaryDirectory() as folder:
        cache.save(Path(folder, "cache.safetensors"))
        loaded = CompressedCache.load(Path(folder, "cache.safetensors"), model)
    if not torch.equal(_generated_logits(model, loaded, _TEXT), _generated_logits(model, cache, _TEXT)):
        raise Wrong("a loaded cache answers differently")


CHECKS: list[Callable[[PreTrainedModel], str | None]] = [
    keep_1_equals_stock,
    eviction_equals_masking,
    padded_sequence_equals_solo_run,
    memory_holds_and_saving_changes_nothing,
]


def _forward_logits(model: PreTrainedModel, cache: Any, ids: Tensor) -> Tensor:
    return model(input_ids=ids, **cache_kwargs(model, cache)).logits


def _generated_logits(model: PreTrainedModel, cache: Any, ids: Tensor) -> Tensor:
    options = {} if cache is None else cache_kwargs(model, cache)
    options |= {"attention_mask": (ids != 0).long(), "output_logits": True, "return_dict_in_generate": True}
    logits = torch.stack(model.generate(input_ids=ids, max_new_tokens=3, do_sample=False, **options).logits, 1)
    if logits.isnan().any():
        raise Wrong("some logits are NaN")
    return logits


def _gap(ours: Tensor, theirs: Tensor) -> float:
    """The largest difference between the logits, in units of their standard deviation."""
    allowed = theirs > -1e30  # some models rule out some tokens
    return float((ours - theirs)[allowed].abs().max() / theirs[allowed].std())


def _require_close(ours: Tensor, theirs: Tensor) -> None:
    if not _gap(ours, theirs) <= _TOLERANCE:
        raise Wrong(f"logits are off by {_gap(ours, theirs):.2g} of their spread")


def _uses_attention_interface(model: PreTrainedModel) -> bool:
    home = sys.modules[type(model.get_decoder()).__module__]
    return hasattr(home, "ALL_ATTENTION_FUNCTIONS")


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"[:160]
