"""The hashes by which a prompt's prefixes are found. Each covers every token of its prefix."""

import hashlib
from dataclasses import fields, replace

from torch import Tensor

from kvcompress.compression.config import CompressionConfig, method_of
from kvcompress.storage.history import BLOCK_TOKENS
from kvcompress.storage.offload import HOST_MEMORY

BLOCK = BLOCK_TOKENS  # a stored prefix is a whole number of blocks of this many tokens
# Any other field is spelled out only if it differs from its default, so that adding one changes no key.
_ALWAYS_SPELLED = (
    *("method", "keep", "memory", "budget", "bits", "sinks", "recent"),
    *("weighted", "when", "interval", "heads", "seed"),
)


class Prompt:
    """One request's tokens `ids [T]`, and the names of their prefixes. Prompts with different salts share no name.

    A name does not depend on the model, so a request can see that it misses before it has identified its own.
    """

    def __init__(self, ids: Tensor, salt: str | None = None) -> None:
        self.salt = salt
        self.salt_digest = None if salt is None else hashlib.sha256(salt.encode(errors="surrogatepass")).hexdigest()
        self.ids = ids.cpu().long()
        self._tokens = self.ids.numpy().astype("<i4")
        self.names = {0: digest_of("salt", self.salt_digest or "")}  # by length: 0, 64, 128 and so on
        for end in range(BLOCK, len(ids) + 1, BLOCK):
            self.names[end] = self._name_after(end - BLOCK, end)

    def name_at(self, length: int) -> str:
        """Return the name of its first `length` tokens, which need not be whole blocks."""
        return self.names.get(length) or self._name_after(length // BLOCK * BLOCK, length)

    def _name_after(self, start: int, end: int) -> str:
        return hashlib.sha256(self.names[start].encode() + self._tokens[start:end].tobytes()).hexdigest()

    def first_layout_keys(self, namespace: bytes) -> dict[int, str]:
        """Return its prefixes' keys in `kvcompress-store-1`. `namespace` is a digest of the model and the config."""
        if self.salt_digest is not None:
            namespace = hashlib.sha256(b"salt" + self.salt_digest.encode() + namespace).digest()
        return prefix_keys(namespace, self.ids)


def digest_of(*texts: str) -> str:
    return hashlib.sha256(" ".join(texts).encode()).hexdigest()


def text_key(ids: Tensor) -> str:
    """A hash of `ids [T]` alone, which is the same for every model and config."""
    return hashlib.sha256(ids.cpu().numpy().astype("<i4").tobytes()).hexdigest()


def prefix_keys(namespace: bytes, ids: Tensor) -> dict[int, str]:
    """The key of each prefix of `ids [T]` in the folder's first layout, by length and shortest first.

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
    if config.offload is not None:  # neither the copy's place nor its limit changes what a cache holds
        config = replace(config, offload=HOST_MEMORY, offload_limit=None)
    spelled = [
        f"{field.name}={getattr(config, field.name)!r}"
        for field in fields(config)
        if field.name in _ALWAYS_SPELLED or getattr(config, field.name) != field.default
    ]
    return f"CompressionConfig({', '.join(spelled)})"


def first_layout_texts(config: CompressionConfig) -> list[str]:
    """The texts under which the first layout may hold this config's prefixes. No size meant `keep=0.25` there."""
    text = config_text(config)
    return list(dict.fromkeys([text, text.replace(", keep=0.25, memory=", ", keep=None, memory=")]))
