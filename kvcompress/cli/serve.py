"""`kvcompress serve`."""

import ipaddress
import socket
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from kvcompress.cli.terminal import (
    Bits,
    Device,
    Dtype,
    Keep,
    Memory,
    MethodName,
    errors,
    loading_options,
    plain,
    working,
)

_INSTALL = "Run `pip install 'kvcompress[serve]'`."


def serve(
    model: Annotated[
        str | None,
        typer.Argument(help="A hub id, a model folder or a .gguf file.", show_default="SmolLM2-135M-Instruct"),
    ] = None,
    memory: Memory = None,
    keep: Keep = None,
    bits: Bits = None,
    method: MethodName = None,
    store: Annotated[
        Path | None, typer.Option(help="A folder that keeps compressed prompts across restarts. Servers can share it.")
    ] = None,
    max_memory: Annotated[str, typer.Option(help="The most that stored prompts take on the model's device.")] = "1GiB",
    max_disk: Annotated[str, typer.Option(help="The most that stored prompts take in --store.")] = "10GiB",
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="With 0, any free port.")] = 8000,
    api_key: Annotated[
        str | None, typer.Option(envvar="KVCOMPRESS_API_KEY", help="Clients must send this as a bearer token.")
    ] = None,
    device: Device = None,
    dtype: Dtype = None,
) -> None:
    """Run an OpenAI-compatible server that compresses its caches and reads each long prompt once.

    With neither --memory nor --keep, a cache takes an eighth of the bytes.
    """
    if api_key is not None and not (api_key.isascii() and api_key.isprintable() and api_key.split() == [api_key]):
        raise ValueError("--api-key must be one word of ASCII characters. Give one, or drop the option.")
    for package in ("fastapi", "openai", "uvicorn"):
        if find_spec(package) is None:
            raise ValueError(f"The server needs {package}. {_INSTALL}")

    with _listen(host, port) as listener:
        from kvcompress import CompressionConfig, PrefixStore
        from kvcompress.serving.enabling import DEFAULT_MEMORY

        try:
            from kvcompress.serving.server.app import Server
            from kvcompress.serving.server.loader import CompressingLoader
        except ImportError as error:
            raise ValueError(f"The server needs a later release of transformers ({error}). {_INSTALL}") from error

        if memory is None and keep is None:
            memory = DEFAULT_MEMORY
        config = CompressionConfig("rehearsal" if method is None else method, keep, memory=memory, bits=bits)
        make_store = partial(PrefixStore, store, max_memory, max_disk)
        make_store()  # a bad folder or size fails here, before the model loads
        with working("Loading the model", spinner=False):
            server = Server(CompressingLoader(model, loading_options(device, dtype), config, make_store), api_key)
        _announce(server.model_name, listener, has_key=api_key is not None)
        server.run(listener)


def _listen(host: str, port: int) -> socket.socket:
    """Takes the port first, so that a busy one is reported before the model loads."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise OSError(f"Cannot listen on {host}, port {port}: {error.strerror}. Change --host or --port.") from None


def _announce(model: str, listener: socket.socket, has_key: bool) -> None:
    host, port = listener.getsockname()[:2]
    if not has_key and not ipaddress.ip_address(host).is_loopback:
        errors.print("Warning: anybody who can reach this machine can use the server. Consider --api-key.")
    if ":" in host:
        host = f"[{host}]"
    errors.print(plain(f"Serving {model} at http://{host}:{port}/v1"), soft_wrap=True)
