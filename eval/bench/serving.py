"""The server beside plain `transformers serve`, its memory over many requests, and a look-up in a large store."""

import os
import random
import re
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from string import ascii_letters
from tempfile import TemporaryDirectory
from typing import Any

import psutil
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import DynamicCache, LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from eval.bench.machine import Machine, milliseconds, ratio
from kvcompress import CompressionConfig, PrefixStore
from kvcompress.cache.generation.prefill import cache_kwargs, prefill
from kvcompress.cache.store.identity import Owners
from kvcompress.prefix_cache.keys import Prompt
from kvcompress.prefix_cache.tiers import Tiers

MEMORY = "1/16"
DOCUMENT_TOKENS = 6000
QUESTIONS = ("What is this text about?", "Which names does it mention?", "How does it end?", "Who might read it?")

# Short documents, since the store is filled just as well by many small entries.
SOAK_REQUESTS = 300
SOAK_DOCUMENTS = 30
SOAK_TOKENS = 360
SOAK_LIMIT = 4 * 2**20  # bytes in memory, for only some of the documents

DISK_ROUNDS = 10
DISK_REQUESTS_A_ROUND = 200

ENTRIES = 10_000


@dataclass
class Server:
    process: psutil.Process
    client: Any
    model: str
    log: Path

    def first_token(self, document: str, question: str) -> float:
        """Seconds until an answer of one token has arrived."""
        messages = [{"role": "user", "content": f"{document}\n\n{question}"}]
        start = time.perf_counter()
        self.client.chat.completions.create(model=self.model, messages=messages, max_tokens=1, temperature=0)
        return time.perf_counter() - start

    def logged(self, words: str) -> list[int]:
        """The number that follows these words in each request's line of the log."""
        return [int(number) for number in re.findall(rf"{words} (\d+)", self.log.read_text())]

    def resident_mebibytes(self) -> float:
        processes = [self.process, *self.process.children(recursive=True)]
        return round(sum(process.memory_info().rss for process in processes) / 2**20, 1)


@contextmanager
def _running(machine: Machine, program: str, *options: str, model: str | None = None) -> Iterator[Server]:
    from openai import DefaultHttpxClient, OpenAI

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    model = model or machine.model.name_or_path
    command = [str(Path(sys.executable).with_name(program)), "serve", model, *options]
    command += ["--device", machine.device, "--dtype", machine.dtype]
    command += ["--host", "127.0.0.1", "--port", str(port)]
    client = OpenAI(
        base_url=f"http://127.0.0.1:{port}/v1",
        api_key="none",
        max_retries=0,
        http_client=DefaultHttpxClient(trust_env=False),
    )
    with TemporaryDirectory() as folder, Path(folder, "log").open("w") as file:
        log = Path(file.name)
        process = subprocess.Popen(command, stdout=file, stderr=file)
        try:
            while "startup complete" not in log.read_text():
                if process.poll() is not None:
                    raise SystemExit(f"{program} serve did not start:\n{log.read_text()}")
                time.sleep(0.1)
            time.sleep(0.5)  # uvicorn says so just before it listens
            yield Server(psutil.Process(process.pid), client, model, log)
        finally:
            process.terminate()
            process.wait()


def first_tokens(machine: Machine) -> dict[str, Any]:
    """Each server gets the same document with one question after another. After the restart, nothing precedes it."""
    document = machine.tokenizer.decode(machine.ids(DOCUMENT_TOKENS)[0])
    with _running(machine, "transformers") as plain:
        theirs = [plain.first_token(document, question) for question in QUESTIONS[:2]]
    with TemporaryDirectory() as store:
        options = ("--memory", MEMORY, "--store", store)
        with _running(machine, "kvcompress", *options) as server:
            ours = [server.first_token(document, question) for question in QUESTIONS]
            reused = server.logged("Reused")
        with _running(machine, "kvcompress", *options) as server:
            from_disk = server.first_token(document, QUESTIONS[1])
            reused += server.logged("Reused")
        stored = _bytes_in(store)
    return {
        "seconds by question": {"transformers serve": theirs, "kvcompress serve": ours, "after a restart": from_disk},
        "tokens reused": reused,
        "MiB on disk": stored / 2**20,
        "times sooner, second question": theirs[1] / ours[1],
        "times sooner, after a restart": theirs[1] / from_disk,
    }


def soak(machine: Machine) -> dict[str, Any]:
    """The documents in turn, shuffled anew for each round, so that most come from disk and push another out."""
    text = machine.tokenizer.decode(machine.ids(SOAK_TOKENS)[0])
    documents = [f"Copy {number}. {text}" for number in range(SOAK_DOCUMENTS)]  # no two share a stored prefix
    shuffler = random.Random(0)
    resident = []
    with TemporaryDirectory() as store:
        options = ("--memory", MEMORY, "--store", store, "--max-memory", str(SOAK_LIMIT))
        with _running(machine, "kvcompress", *options) as server:
            for _ in range(SOAK_REQUESTS // SOAK_DOCUMENTS):
                shuffler.shuffle(documents)
                for document in documents:
                    server.first_token(document, shuffler.choice(QUESTIONS))
                resident.append(server.resident_mebibytes())
            reused = server.logged("Reused")
            in_memory = server.logged("The store holds")
        stored = _bytes_in(store)
    return {
        "tokens a document": SOAK_TOKENS,
        "requests": len(reused),
        "hits": sum(tokens > 0 for tokens in reused),
        "store's MiB": {"limit": SOAK_LIMIT / 2**20, "most in memory": max(in_memory) / 2**20, "disk": stored / 2**20},
        "resident MiB after each round": resident,
    }


def disk_hits(machine: Machine) -> dict[str, Any]:
    """With no entry in memory, each request loads a file. A tiny random model keeps the rounds quick."""
    shuffler = random.Random(0)
    documents = [" ".join(shuffler.choices(ascii_letters, k=400)) for _ in range(10)]
    resident = []
    with TemporaryDirectory() as model, TemporaryDirectory() as store:
        _save_tiny_model(model)
        options = ("--memory", MEMORY, "--store", store, "--max-memory", "0")
        with _running(machine, "kvcompress", *options, model=model) as server:
            for document in documents:
                server.first_token(document, "a")
            for _ in range(DISK_ROUNDS):
                for _ in range(DISK_REQUESTS_A_ROUND):
                    server.first_token(shuffler.choice(documents), shuffler.choice(ascii_letters))
                resident.append(server.resident_mebibytes())
            reused = server.logged("Reused")
    return {"hits from disk": sum(tokens > 0 for tokens in reused), "resident MiB after each round": resident}


def _save_tiny_model(folder: str) -> None:
    """Four layers. Its tokens are single letters."""
    letters = Tokenizer(models.WordLevel({letter: index for index, letter in enumerate(ascii_letters)}))
    letters.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    template = "{{ messages[0].content }}"
    PreTrainedTokenizerFast(tokenizer_object=letters, chat_template=template).save_pretrained(folder)
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 4, "num_attention_heads": 1}
    LlamaForCausalLM(LlamaConfig(vocab_size=len(ascii_letters), **sizes)).save_pretrained(folder)


def lookup(machine: Machine) -> dict[str, Any]:
    """A miss, which tries every prefix of the prompt, beside the quickest decode step: one with a short stock cache.

    The other entries are links to one real entry, since a look-up reads only names.
    """
    model = machine.model
    config = CompressionConfig(memory=MEMORY)
    ids = machine.ids(DOCUMENT_TOKENS)
    with TemporaryDirectory() as folder:
        store = PrefixStore(folder)
        store.resume(model, config, ids[0, -400:])
        [entry] = Path(folder).glob("*/*.safetensors")
        for _ in range(ENTRIES - 1):
            os.link(entry, entry.with_stem(secrets.token_hex(32)))
        owners = Owners()
        owner = owners.of(model, config)
        look_up = partial(Tiers[Any](folder, 0, "10GiB").longest, load=lambda path, length: None)
        cache = prefill(model, DynamicCache(), ids[:, :16])
        variants = {
            "look-up": lambda: look_up(Prompt(owner.digest, ids[0], older_owner=owner.older_digest)),
            "model's fingerprint": lambda: owners.of(model, config),
            "decode step": lambda: model(ids[:, :1], **cache_kwargs(model, cache)),
        }
        seconds = machine.time_alternately(variants, 30)
    return {
        "entries": ENTRIES,
        "ms": milliseconds(seconds),
        "look-up / decode step": ratio(seconds, "look-up", "decode step"),
        "fingerprint / decode step": ratio(seconds, "model's fingerprint", "decode step"),
    }


def _bytes_in(store: str) -> int:
    return sum(path.stat().st_size for path in Path(store).glob("*/*.safetensors"))
