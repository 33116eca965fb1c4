"""`kvcompress generate`."""

import math
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from kvcompress.cli import options
from kvcompress.cli.inputs import read_inputs
from kvcompress.cli.terminal import check_overwrite, errors, load, mebibytes, plain, printable, working


def generate(
    words: Annotated[str | None, typer.Argument(metavar="[PROMPT]", help="The same as --prompt.")] = None,
    prompt: Annotated[str | None, typer.Option(help="The prompt; with a document, a question about it.")] = None,
    file: Annotated[
        Path | None, typer.Option(help="A text, HTML, PDF or DOCX file to ask about; alone, it is the prompt.")
    ] = None,
    system: options.System = None,
    model: options.Model = None,
    method: options.MethodName = "rehearsal",
    memory: options.Memory = None,
    offload: options.Offload = None,
    offload_limit: options.OffloadLimit = None,
    min_tokens: options.MinTokens = None,
    profile: options.ProfileFile = None,
    keep: options.Keep = None,
    budget: options.Budget = None,
    bits: options.Bits = None,
    when: options.When = None,
    max_new_tokens: options.MaxNewTokens = 128,
    temperature: Annotated[float, typer.Option(help="Sample at this temperature. With 0, decode greedily.")] = 0.0,
    seed: options.Seed = 0,
    save_cache: Annotated[Path | None, typer.Option(help="Save the compressed KV cache of --file here.")] = None,
    load_cache: Annotated[Path | None, typer.Option(help="Load a saved KV cache, in place of --file.")] = None,
    encoding: options.Encoding = None,
    device: options.Device = None,
    dtype: options.Dtype = None,
) -> None:
    """Answer a prompt, or a question about a document, from a compressed KV cache.

    Give the size as one of --memory, --keep and --budget.
    A dash (-) as the prompt, --file or --system reads standard input.
    """
    if words is not None and prompt is not None:
        raise ValueError("The prompt was given twice. Drop --prompt, or put the whole prompt in quotes after it.")
    prompt = words if prompt is None else prompt
    prompt, system, text = read_inputs("prompt", prompt, system, file, encoding)
    _check_input(prompt, file, save_cache, load_cache)
    has_size = any(setting is not None for setting in (memory, min_tokens, profile, keep, budget, bits))
    if not 0 <= temperature < math.inf:
        raise ValueError(f"--temperature must be 0 or more, such as 0.7, not {temperature}.")
    if load_cache and system is not None:
        raise ValueError("A saved cache already holds its system prompt. Drop --system.")
    if load_cache and (has_size or (seed and not temperature) or method != "rehearsal"):
        raise ValueError(
            "A saved cache is already compressed. "
            "Drop --method, --memory, --min-tokens, --profile, --keep, --budget, --bits and --seed."
        )

    import torch

    from kvcompress import CompressedCache, CompressedDocument, CompressionConfig
    from kvcompress.cache.document import Chat, prompt_ids
    from kvcompress.cache.generation.prefill import generate_with

    offloading: dict[str, Any] = {"offload": offload, "offload_limit": offload_limit}
    if load_cache:  # check them before the model loads
        CompressionConfig(offload=offload or "cpu", offload_limit=offload_limit)
    config = CompressionConfig(
        method,
        keep,
        memory=memory,
        budget=budget,
        bits=bits,
        min_tokens=min_tokens,
        when=cast(Any, when),
        seed=seed,
        profile=profile,
        **({} if load_cache else offloading),
    )
    network, tokenizer = load(model, device, dtype)
    arguments = {"max_new_tokens": max_new_tokens, "do_sample": False, "streamer": _streamer(tokenizer)}
    if temperature:
        arguments |= {"do_sample": True, "temperature": temperature}
        torch.manual_seed(seed)
    if load_cache:
        document = _load_document(load_cache, network, tokenizer, is_default_model=model is None, **offloading)
        if when is not None:
            document.cache.config = replace(document.cache.config, when=cast(Any, when))
    elif text and (prompt or save_cache):
        with working("Prefilling and compressing the document", spinner=config.memory is None):
            document = CompressedDocument(network, tokenizer, text, config, system=system)
    else:
        ids = prompt_ids(network, tokenizer, prompt or text or "", Chat(system))
        cache = CompressedCache(network, config)
        errors.print(f"Prefilling and compressing {ids.shape[1]} tokens...")
        generate_with(network, cache, ids, attention_mask=ids.new_ones(ids.shape), **arguments)
        return _report(cache)

    if save_cache:
        document.save(save_cache)
        errors.print(plain(f"Saved {save_cache}."))
    if prompt:
        document.ask(prompt, **arguments)
    _report(document.cache)


def _load_document(path: Path, model: Any, tokenizer: Any, is_default_model: bool, **offloading: Any) -> Any:
    from kvcompress import CompressedDocument
    from kvcompress.cache.hf.loading import DEFAULT_HUB_ID
    from kvcompress.cache.saved import OtherModelError

    try:
        return CompressedDocument.load(path, model, tokenizer, **offloading)
    except OtherModelError as error:
        if not is_default_model or error.name == DEFAULT_HUB_ID:
            raise
        wanted = shlex.join(["--model", str(error.name or "MODEL"), "--dtype", str(error.dtype)])
        raise ValueError(f"{path} was saved from another model than the default. Name it with {wanted}") from None


def _check_input(prompt: str | None, file: Path | None, save: Path | None, load: Path | None) -> None:
    if prompt is None and file is None:
        raise ValueError('There is no prompt. Give one, as in kvcompress generate "Hello", or a --file.')
    if load and file:
        raise ValueError("Both --load-cache and --file name the document. Give one.")
    if load and not load.is_file():
        raise FileNotFoundError(f"{load}: no such file. Check the path.")
    if save and not file:
        raise ValueError("--save-cache saves a compressed document. Name one with --file.")
    if save:
        check_overwrite(save, "cache")


def _streamer(tokenizer: Any) -> Any:
    from transformers import TextStreamer

    class Streamer(TextStreamer):
        def on_finalized_text(self, text: str, stream_end: bool = False) -> None:
            super().on_finalized_text(printable(text), stream_end)

    return Streamer(tokenizer, skip_prompt=True, skip_special_tokens=True)


def _report(cache: Any) -> None:
    from kvcompress.storage.tensors import full_cache_bytes

    full = full_cache_bytes(cache)
    saving = f"{1 - cache.nbytes / full:.0%} of the memory saved" if cache.nbytes < full else "no memory saved"
    errors.print(
        f"Cache: {mebibytes(cache.nbytes)} for {cache.get_seq_length()} tokens, against {mebibytes(full)}: {saving}."
    )
    if cache.offloaded_bytes:
        place = cache.state.copies[0].place
        errors.print(plain(f"Offloaded copy: {mebibytes(cache.offloaded_bytes)}, in {place}."), soft_wrap=True)
