"""`kvcompress serve`."""

import ipaddress
import logging
import os
import re
import socket
from enum import StrEnum
from inspect import signature
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from kvcompress.checks import MissingExtraError, require_extra
from kvcompress.cli import options
from kvcompress.cli.terminal import errors, load, plain, working


class Engine(StrEnum):
    TRANSFORMERS = "transformers"
    VLLM = "vllm"


# The options that mean nothing to an engine, and what to do instead.
_NOT_FOR = {
    Engine.TRANSFORMERS: {"page_memory": "Use --max-memory, or add --engine vllm."},
    Engine.VLLM: {
        "max_memory": "Stored prefixes share --page-memory with the running requests.",
        "max_queue": "vLLM keeps its own queue. Its options go after --.",
        "device": "vLLM chooses the device. Its options go after --.",
    },
}


def serve(
    model: Annotated[
        str | None,
        typer.Argument(help="A hub id, a model folder or a .gguf file.", show_default="SmolLM2-135M-Instruct"),
    ] = None,
    vllm_arguments: Annotated[
        list[str] | None, typer.Argument(metavar="[-- ARGS]", help="Arguments for `vllm serve`.", show_default=False)
    ] = None,
    engine: Annotated[
        Engine, typer.Option(help="transformers answers one request at a time, and vllm many.")
    ] = Engine.TRANSFORMERS,
    memory: options.Memory = None,
    offload: options.Offload = None,
    offload_limit: options.OffloadLimit = None,
    min_tokens: Annotated[
        int | None,
        typer.Option(
            min=0,
            help="A text stays exact, uncompressed, until its prompt and answer have this many tokens. A request's "
            "min_tokens is another thing: the fewest tokens to generate.",
            show_default="4096",
        ),
    ] = None,
    keep: options.Keep = None,
    bits: options.Bits = None,
    method: options.MethodName = "rehearsal",
    when: options.When = None,
    profile: options.ProfileFile = None,
    store: Annotated[
        Path | None, typer.Option(help="A folder that keeps the prefix cache across restarts. Servers can share it.")
    ] = None,
    max_memory: Annotated[str, typer.Option(help="The size of the prefix cache on the model's device.")] = "1GiB",
    max_disk: Annotated[str, typer.Option(help="The size of the prefix cache in --store.")] = "10GiB",
    max_queue: Annotated[int, typer.Option(min=0, help="The most requests that may wait. Others get status 429.")] = 64,
    page_memory: Annotated[
        str, typer.Option(help="In vLLM, a ceiling for compressed segments: a share of its KV cache, or a size.")
    ] = "100%",
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="With 0, any free port.")] = 8000,
    api_key: Annotated[
        str | None, typer.Option(envvar="KVCOMPRESS_API_KEY", help="Clients must send this as a bearer token.")
    ] = None,
    device: options.Device = None,
    dtype: options.Dtype = None,
) -> None:
    """Run an OpenAI-compatible server that compresses its KV caches, and reuses them in a prefix cache."""
    if api_key is not None and not (api_key.isascii() and api_key.isprintable() and api_key.split() == [api_key]):
        raise ValueError("--api-key must be one word of ASCII characters. Give one, or drop the option.")
    vllm_arguments = vllm_arguments or []
    if model is not None and model.startswith("-"):  # no model came before the --
        vllm_arguments.insert(0, model)
        model = None
    _check_engine_options(engine, page_memory=page_memory, max_memory=max_memory, max_queue=max_queue, device=device)
    _check_engine(engine, vllm_arguments)
    if engine is Engine.VLLM and (offload is not None or offload_limit is not None):
        from kvcompress.integrations.vllm.support import NO_OFFLOADING

        raise ValueError(f"{NO_OFFLOADING} Drop --offload and --offload-limit, or use --engine transformers.")

    with _listen(host, port) as listener:
        from kvcompress import CompressionConfig, PrefixStore
        from kvcompress.cache.hf.loading import DEFAULT_HUB_ID

        config = CompressionConfig(
            method,
            keep,
            memory=memory,
            bits=bits,
            min_tokens=min_tokens,
            when=cast(Any, when),
            profile=profile,
            offload=offload,
            offload_limit=offload_limit,
        )
        prefixes = PrefixStore(store, max_memory, max_disk)
        name = model or DEFAULT_HUB_ID

        if engine is Engine.VLLM:
            from kvcompress.integrations.vllm.arguments import engine_args, run_server

            arguments = engine_args(config, prefixes, page_memory=page_memory)
            flags = ["--host", host, "--port", str(listener.getsockname()[1]), *(["--dtype", dtype] if dtype else [])]
            if api_key is not None:
                os.environ["VLLM_API_KEY"] = api_key  # vLLM logs its arguments
            has_key = os.environ.get("VLLM_API_KEY") or any(re.match("--api[-_]key", each) for each in vllm_arguments)
            _announce(f"Starting vLLM for {name}", listener, bool(has_key))
            listener.close()  # vLLM takes the port itself
            return run_server([name, *flags, *vllm_arguments], arguments)

        try:
            from kvcompress.server.app import Server
        except ImportError as error:
            raise MissingExtraError(
                f"The server needs a later release of transformers ({error}). "
                'Run `pip install ".[serve]"` in your clone of kvcompress.'
            ) from error
        try:
            network, tokenizer = load(model, device, dtype)
            with working("Warming up"):
                server = Server(name, network, tokenizer, config, prefixes, max_queue=max_queue, api_key=api_key)
        except (ValueError, OSError):
            raise
        except Exception as error:  # a ValueError is printed in one line, with no traceback
            raise ValueError(f"Could not load {name}. {type(error).__name__}: {error}") from error
        _log_to_standard_error()
        _announce(f"Serving {name}", listener, bool(api_key))
        server.run([listener])


def _check_engine_options(engine: Engine, **given: object) -> None:
    for name, remedy in _NOT_FOR[engine].items():
        if given[name] != signature(serve).parameters[name].default:
            raise ValueError(f"--{name.replace('_', '-')} is not for --engine {engine}. {remedy}")


def _check_engine(engine: Engine, vllm_arguments: list[str]) -> None:
    if engine is Engine.VLLM:
        for argument in vllm_arguments:
            if (option_name := argument.partition("=")[0]) in ("--host", "--port"):
                raise ValueError(f"Give {option_name} before the --.")
        return
    if vllm_arguments:
        raise ValueError(f"Unexpected arguments: {' '.join(vllm_arguments)}. If they are vLLM's, add --engine vllm.")
    require_extra("serve", "The server", "fastapi", "openai", "prometheus_client", "uvicorn")


def _log_to_standard_error() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(levelname)s:     %(message)s"))  # as uvicorn's lines are
    logger = logging.getLogger("kvcompress")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)


def _listen(host: str, port: int) -> socket.socket:
    """Take the port first, so that a busy one is reported before the model loads."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise OSError(f"Cannot listen on {host}, port {port}: {error.strerror}. Change --host or --port.") from None


def _announce(doing: str, listener: socket.socket, has_key: bool) -> None:
    """Print the address. Warn if other machines can use it without a key."""
    host, port = listener.getsockname()[:2]
    if not has_key and not ipaddress.ip_address(host).is_loopback:
        errors.print("Warning: anybody who can reach this machine can use the server. Consider --api-key.")
    if ":" in host:
        host = f"[{host}]"
    errors.print(plain(f"{doing} at http://{host}:{port}/v1"), soft_wrap=True)
