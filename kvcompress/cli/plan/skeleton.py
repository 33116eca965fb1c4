"""A model with no weights, and the shapes that a forward pass leaves in its KV cache."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
import transformers
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText, PreTrainedModel
from transformers.utils import logging

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.hf.loading import locate
from kvcompress.cache.hf.models import bodies
from kvcompress.compression.config import CompressionConfig

DTYPE = torch.bfloat16  # GPUs serve in 16 bits, and float16 takes the same bytes
_PASS_TOKENS = 16  # enough for sparse attention to pool a group of keys


def read_config(name: str) -> Any:
    """Read a model's config from a hub id, a folder or a JSON file. No code of the model's own is run."""
    path = Path(name).expanduser()
    if path.suffix.lower() == ".gguf":
        raise ValueError(f"{path} is a GGUF file. Name the hub id, folder or config.json of the model that it holds.")
    if path.suffix == ".json" and not path.exists():
        raise FileNotFoundError(f"{path}: no such file. Give a hub id, a model folder or a config.json.")
    if path.suffix != ".json" and path.is_file():
        raise ValueError(f"{path} is not a config.json. Name that file, or the model's folder.")
    source = path if path.is_file() else locate(name)
    try:
        with _quietly():
            return AutoConfig.from_pretrained(source, trust_remote_code=False)
    except Exception as error:  # each family checks its config in its own way
        if isinstance(error, OSError) and isinstance(source, str):
            raise OSError(f"{name} is not a local folder, and the hub did not supply its config: {error}") from error
        raise ValueError(
            f"transformers {transformers.__version__} cannot read the config of {name}. Check that it is a model's "
            f"config.json, or upgrade transformers if the model is new. The cause: {_summary(error)}"
        ) from error


def build(config: Any) -> PreTrainedModel:
    """Return the model on the meta device, with its vision tower if it has one."""
    classes = (AutoModelForImageTextToText, AutoModelForCausalLM)
    kind = next((each for each in classes if type(config) in each._model_mapping), None)  # noqa: SLF001
    if kind is None:
        raise ValueError(f"transformers has no text generator for {config.model_type}. Name a causal language model.")
    try:
        with _quietly(), torch.device("meta"):
            return kind.from_config(copy.deepcopy(config), dtype=DTYPE).eval()
    except Exception as error:
        raise ValueError(
            f"transformers cannot build a {config.model_type} model from this config, so check its sizes. "
            f"The cause: {_summary(error)}"
        ) from error


def cache_after_a_pass(model: PreTrainedModel, config: CompressionConfig) -> CompressedCache:
    """Run a few tokens through the skeleton, and compress nothing. The cache raises its usual refusals."""
    cache = CompressedCache(model, replace(config, min_tokens=2 * _PASS_TOKENS))
    ids = torch.zeros(1, _PASS_TOKENS, dtype=torch.long, device="meta")
    takes_types = "token_type_ids" in signature(bodies(model)[0].forward).parameters  # PaliGemma's mask needs them
    no_autocast = patch("torch.is_autocast_enabled", return_value=False)  # transformers 5.2 asks, and meta cannot say
    try:
        with _quietly(), _WithoutNumbers(), no_autocast:
            return prefill(model, cache, ids, **{"token_type_ids": ids} if takes_types else {})
    except Exception as error:
        if str(error).startswith("kvcompress cannot"):
            raise
        raise UntraceableError(
            f"{type(model).__name__} does not run without its weights, so its config does not give its KV cache. "
            f"Measure it with `kvcompress bench`. The cause: {_summary(error)}"
        ) from error


class UntraceableError(ValueError):
    """A forward pass failed on the meta device. That is no refusal, since the real model may work."""


class _WithoutNumbers(TorchDispatchMode):
    """Answers the questions that a meta tensor cannot. It reads as zeros, and is never known to equal another."""

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not (args and isinstance(args[0], torch.Tensor) and args[0].is_meta):
            return function(*args, **kwargs)
        name = function.name().removeprefix("aten::")
        if name in ("allclose", "equal"):
            return False
        if name == "_local_scalar_dense" or (name == "_to_copy" and kwargs.get("device") == torch.device("cpu")):
            return function(torch.zeros_like(args[0], device="cpu"), **kwargs)
        if name == "nonzero":
            return args[0].new_empty(0, args[0].ndim, dtype=torch.long)
        return function(*args, **kwargs)


@contextmanager
def _quietly() -> Iterator[None]:
    """transformers would warn of slow kernels and odd settings, which matter only to a real model."""
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)


def _summary(error: Exception) -> str:
    return " ".join(str(error).strip().split("\n\n")[0].split()) or type(error).__name__
