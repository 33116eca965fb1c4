"""The command: it checks its input, compresses the text, asks the question, and writes the page."""

import copy
from pathlib import Path
from typing import Annotated, Any

import typer

from kvcompress.cli import options
from kvcompress.cli.inputs import read_inputs
from kvcompress.cli.terminal import check_out, errors, load, plain, showing_warnings, working
from kvcompress.files import write_text
from kvcompress.files.text import replace_lone_surrogates

_ANY_QUESTION = "What does the text say?"


def show(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A text, HTML, PDF or DOCX file.")],
    out: Annotated[Path, typer.Option(help="Where to write the page.")] = Path("kept.html"),
    question: Annotated[
        str | None, typer.Option(help="Answer this too. With --offload, the page marks what it takes back.")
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
    max_new_tokens: options.MaxNewTokens = 128,
    seed: options.Seed = 0,
    encoding: options.Encoding = None,
    device: options.Device = None,
    dtype: options.Dtype = None,
) -> None:
    """Write an HTML page of a text, shaded by how much of each token the compressed KV cache keeps.

    The page also has the bytes by layer and head. It is one file, which holds the whole text.
    A dash (-) as FILE, --question or --system reads standard input.
    """
    question, system, text = read_inputs("question", question, system, file, encoding)
    assert text is not None
    if out.exists() and file.exists() and out.samefile(file):
        raise ValueError(f"--out is {file} itself, which the page would replace. Name another file.")
    check_out(out, "page")

    from kvcompress import CompressedDocument, CompressionConfig
    from kvcompress.cache.document import Chat, document_offsets
    from kvcompress.cli.show.page import Turn, render

    config = CompressionConfig(
        method,
        keep,
        memory=memory,
        budget=budget,
        bits=bits,
        min_tokens=min_tokens,
        offload=offload,
        offload_limit=offload_limit,
        seed=seed,
        profile=profile,
    )
    network, tokenizer = load(model, device, dtype)
    offsets = document_offsets(network, tokenizer, text, Chat(system))
    turn = None
    with showing_warnings():
        with working("Prefilling and compressing the document", spinner=config.memory is None):
            document = CompressedDocument(network, tokenizer, text, config, system=system)
        if question is not None:
            with working("Answering"):
                answer = document.ask(question, max_new_tokens, do_sample=False)
                turn = Turn(question, answer, *(_after_question(document, x) for x in (question, _ANY_QUESTION)))

    size = f"budget {budget}" if budget else options.size_label(memory, keep)
    settings = [config.method, size, bits and f"{bits} bits", profile and "a profile", offload and f"offload {offload}"]
    page = render(
        text,
        offsets,
        document.cache,
        turn,
        name="standard input" if str(file) == "-" else file.name,
        model=network.name_or_path,
        dtype=str(network.dtype).removeprefix("torch."),
        settings=", ".join(map(str, filter(None, settings))),
    )
    write_text(out, replace_lone_surrogates(page))  # a file's name may be in another encoding
    errors.print(plain(f"Wrote {out}. Open it in a browser."), soft_wrap=True)


def _after_question(document: Any, question: str) -> Any:
    """Return a copy of the document's cache as it is before the answer, which would change what was taken back."""
    import torch

    from kvcompress.cache.document import question_ids
    from kvcompress.cache.generation.prefill import prefill_prompt

    asked = question_ids(document.model, document.tokenizer, question, document.chat)
    ids = torch.cat([document.cache.state.history.ids.to(asked), asked], 1)
    return prefill_prompt(document.model, copy.deepcopy(document.cache), ids)
