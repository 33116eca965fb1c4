"""The keys of a prompt's prefixes. A key is a hash of the model, the config, and every token of the prefix."""

import hashlib
from dataclasses import fields, replace

import torch
from torch import Tensor

from kvcompress.compression.config import CompressionConfig, method_of

BLOCK = 64  # a stored prefix is a whole number of blocks of this many tokens
# Any other field is spelled out only if it differs from its default, so that adding one changes no key.
_ALWAYS_SPELLED = (
    *("method", "keep", "memory", "budget", "bits", "sinks", "recent"),
    *("weighted", "when", "interval", "heads", "seed"),
)


class Prompt:
    """One request's tokens `ids [T]`, and the keys of their prefixes.

    `namespace` is a digest of all that shapes a KV cache besides its tokens. `devices` names where the cache must be,
    which matters only in memory. Prompts with different values of `salt` share no key.
    """

    def __init__(self, namespace: bytes, ids: Tensor, devices: str = "", salt: str | None = None) -> None:
        self.salt_digest = None if salt is None else hashlib.sha256(salt.encode(errors="surrogatepass")).hexdigest()
        if self.salt_digest is not None:
            namespace = hashlib.sha256(b"salt" + self.salt_digest.encode() + namespace).digest()
        self.ids = ids.cpu().long()
        self.devices = devices
        self.keys = prefix_keys(namespace, self.ids)
        self.superseded_length = 0  # of the hit that a longer stored prefix would supersede, or 0

    def starts_with(self, ids: Tensor) -> bool:
        return torch.equal(self.ids[: len(ids)], ids.cpu().long())


def text_key(ids: Tensor) -> str:
    """A hash of `ids [T]` alone, which is the same for every model and config."""
    return hashlib.sha256(ids.cpu().numpy().astype("<i4").tobytes()).hexdigest()


def prefix_keys(namespace: bytes, ids: Tensor) -> dict[int, str]:
    """The key of each prefix of `ids [T]`, by length and shortest first.

    A prompt of 192 tokens has keys for 64 and 128 tokens. It has none for 192, because the model needs at least one
    token to give logits for.
    """
    tokens = ids.cpu().numpy().astype("<i4")
    digest = hashlib.sha256(namespace)
    keys = {}
    for end in range(BLOCK, len(tokens), BLOCK):
        digest.update(tokens[end - BLOCK : end].tobytes())
        keys[end] = digest.hexdigest()
    return keys


def config_text(config: CompressionConfig) -> str:
    """The config as the text that goes into keys. It must never change for a config that a release could make."""
    when, interval = config.when or "prefill", config.interval or 256
    config = replace(config, method=method_of(config), min_tokens=None, when=when, interval=interval)
    spelled = [
        f"{field.name}={getattr(config, field.name)!r}"
        for field in fields(config)
        if field.name in _ALWAYS_SPELLED or getattr(config, field.name) != field.default
    ]
    return f"CompressionConfig({', '.join(spelled)})"
