"""The two ways in: arguments for vLLM's engine, and vLLM's server."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import import_module, metadata
from types import ModuleType
from typing import Any

from kvcompress.cache.prefix_store import PrefixStore
from kvcompress.checks import parse_share, parse_size
from kvcompress.compression.config import CompressionConfig, for_serving, method_of
from kvcompress.coresets import METHODS
from kvcompress.integrations.vllm.settings import Settings

RELEASE = "0.35"  # of vLLM
_INSTALL = 'Run `pip install ".[vllm]"` in your clone of kvcompress, in an environment of its own.'


def engine_args(
    config: CompressionConfig | None = None,
    store: str | os.PathLike[str] | PrefixStore | None = None,
    *,
    page_memory: float | int | str = 1.0,
) -> dict[str, Any]:
    """Return the keyword arguments that make a vLLM engine compress its requests' KV caches.

    Args:
        config: How far and how to compress. The default is `CompressionConfig()`. Unless it sets `min_tokens`, a text
            stays exact until it has 4096 tokens.
        store: A folder, or a `PrefixStore` with one, where compressed prefixes are kept for other processes. In memory
            they take the blocks that running requests leave, whatever the store's `max_memory`. With vLLM's
            `enable_prefix_caching=False` no exact token is reused, and compressed ones only if there is a store.
        page_memory: A ceiling for compressed segments on each device: a share of vLLM's KV cache memory, or a size
            such as "40GiB". It sets nothing aside, because segments take blocks from vLLM's pool as they need them.

    Example:
        llm = vllm.LLM(MODEL, **engine_args(CompressionConfig(memory="1/16"), store="caches/"))
        llm.generate(prompt, vllm.SamplingParams(extra_args={"kvcompress_memory": "1/4"}))  # its own size, or "off"
    """
    if config is None:
        config = CompressionConfig()
    if not isinstance(config, CompressionConfig):
        raise TypeError(f'Expected a CompressionConfig, such as CompressionConfig(memory="1/16"), not {config!r}.')
    if isinstance(store, str | os.PathLike):
        store = PrefixStore(store)
    if not isinstance(store, PrefixStore | None):
        raise TypeError(f'Expected a folder or a PrefixStore, such as "caches/", not {store!r}.')
    if store is not None and type(method_of(config)) not in METHODS.values():
        raise ValueError("A store cannot tell methods of your own apart. Drop the store, or use a built-in method.")
    disk = None if store is None else store._tiers.disk  # noqa: SLF001
    settings = Settings(for_serving(config), _parse_page_memory(page_memory), store is not None, disk)
    return _internals().engine_arguments(settings)


def run_server(arguments: Sequence[str], engine: Mapping[str, Any]) -> None:
    """Run `vllm serve ARGUMENTS` until it is stopped. `engine` comes from `engine_args`."""
    _internals().run_server([*arguments, "--enable-prompt-tokens-details"], engine)


def _parse_page_memory(value: object) -> float | int:
    with suppress(ValueError):
        return parse_share(value)
    with suppress(ValueError):
        return parse_size(value, "page_memory")
    raise ValueError(f"page_memory must be a share in (0, 1], such as 2/3, or a size, such as 40GiB, not {value!r}.")


def _internals() -> ModuleType:
    """Import our uses of vLLM, after checking that the supported release is installed."""
    try:
        version = metadata.version("vllm")
    except metadata.PackageNotFoundError:
        raise ValueError(f"vLLM is not installed. {_INSTALL}") from None
    if version.split(".")[:2] != RELEASE.split("."):
        raise ValueError(
            f"kvcompress extends the scheduler and the worker of vLLM {RELEASE}, which differ from one release to the "
            f"next, and this is vLLM {version}. {_INSTALL}"
        )
    return import_module("kvcompress.integrations.vllm.internals.configuring")
