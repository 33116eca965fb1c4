"""The names of a prompt's prefixes. A name stands for every token of the prefix, the model and the config."""

import hashlib
import json
from dataclasses import replace

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.saved.fingerprint import adapters_digest, fingerprint
from kvcompress.compression.config import CompressionConfig, method_of
from kvcompress.hf.offload import fetching_reader

BLOCK = 64  # a stored prefix is a whole number of blocks of this many tokens


def settings(config: CompressionConfig) -> str:
    """The config as text, with every option of its method spelled out."""
    return repr(replace(config, method=method_of(config)))


def identity(model: PreTrainedModel, config: CompressionConfig) -> bytes:
    """A digest of all that shapes a cache besides its tokens. Take it anew each time: weights and adapters change."""
    architecture = model.config.to_dict()
    for name in ("_name_or_path", "transformers_version"):  # these differ between copies of one model
        architecture.pop(name, None)
    # Two fine-tunes of one model may differ only in offloaded weights, which are too slow to fetch at every call.
    if any(weight.is_meta for weight in model.parameters()):
        architecture["name"] = model.name_or_path
        architecture["adapters"] = adapters_digest(model, fetching_reader(model))  # these are small enough
    device = model.device.type
    autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    described = [
        fingerprint(model),
        architecture,
        torch.get_autocast_dtype(device) if autocast else None,
        settings(config),
    ]
    return hashlib.sha256(json.dumps(described, default=repr).encode()).digest()


def prefix_keys(owner: bytes, ids: Tensor) -> dict[int, str]:
    """By length, shortest first: the key of each prefix of `ids [T]` that leaves at least one token to feed."""
    tokens = ids.cpu().numpy().astype("<i4")
    digest = hashlib.sha256(owner)
    keys = {}
    for end in range(BLOCK, len(tokens), BLOCK):
        digest.update(tokens[end - BLOCK : end].tobytes())
        keys[end] = digest.hexdigest()
    return keys
