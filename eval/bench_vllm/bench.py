"""What the sections share: the model, the prompts, and a new process for each engine."""

import hashlib
import json
import os
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

import kvcompress
from kvcompress.experiments.corpus import read_corpus
from kvcompress.files import write_text

QUESTIONS = ("What is this text about?", "Which names does it mention?", "How does it end?", "Who might read it?")

_AGENTS_LAYERS_ON_A_CPU = 6
_IN_ONE_PROCESS = {"VLLM_ENABLE_V1_MULTIPROCESSING": "0", "VLLM_NO_USAGE_STATS": "1", "DO_NOT_TRACK": "1"}
_IN_ONE_PROCESS |= {"VLLM_HOST_IP": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
_ON_A_CPU = {"VLLM_TARGET_DEVICE": "cpu", "CUDA_VISIBLE_DEVICES": "", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}


class Model(NamedTuple):
    name: str
    dtype: str
    token_bytes: int  # what a token takes in the full KV cache


class Engine(NamedTuple):
    """What both sides of a comparison get."""

    model: Model
    cache_tokens: int  # how many tokens of the full KV cache its memory holds
    options: Mapping[str, Any] = {}  # for `vllm.LLM`
    compression: Mapping[str, Any] = {}  # for our side's `CompressionConfig`
    has_store: bool = False  # whether our side has a folder for its prefixes


@dataclass(eq=False)
class Bench:
    model_name: str
    texts: list[str]
    room: int
    layers: int | None
    is_smoke: bool
    stock_python: str
    out: Path

    @cached_property
    def has_gpu(self) -> bool:
        return torch.cuda.is_available()

    @property
    def about(self) -> dict[str, Any]:
        text = ", ".join(Path(text).name for text in self.texts) or "built in"
        return {"format": 2, "device": "cuda" if self.has_gpu else "cpu", "text": text, "smoke": self.is_smoke}

    def count(self, usual: int, smoke: int) -> int:
        return smoke if self.is_smoke else usual

    @cached_property
    def tokenizer(self) -> Any:
        return AutoTokenizer.from_pretrained(self.model_name)

    def model(self, dtype: str = "bfloat16") -> Model:
        """A GPU always gets bfloat16."""
        if self.is_smoke:
            return self._thin_model
        return _described(self.model_name, "bfloat16" if self.has_gpu else dtype)

    @property
    def model_for_counts(self) -> Model:
        """Counts and bytes depend only on the KV cache's shape, so a CPU gets a thin model with random weights."""
        return self.model() if self.has_gpu else self._thin_model

    @cached_property
    def model_for_agents(self) -> Model:
        """A stock engine that recomputes each turn is slow, so a CPU gets only the model's first layers.

        Prefill, attention and compression all shrink alike. The scheduler and the output layer do not.
        """
        layers = self.layers or (None if self.has_gpu else _AGENTS_LAYERS_ON_A_CPU)
        config = AutoConfig.from_pretrained(self.model_name)
        if self.is_smoke or layers is None or layers >= config.num_hidden_layers:
            return self.model()
        model = AutoModelForCausalLM.from_pretrained(self.model_name, dtype="bfloat16")
        del model.get_decoder().layers[layers:]
        _keep_layers(model.config, layers)
        return self._saved(model, f"{Path(self.model_name).name}-first-{layers}-layers")

    @cached_property
    def _thin_model(self) -> Model:
        config = AutoConfig.from_pretrained(self.model_name)
        _keep_layers(config, 2)
        thin = {"hidden_size": 48, "intermediate_size": 48, "head_dim": _head_dim(config)}
        config.update(thin | {"num_attention_heads": config.num_key_value_heads})
        torch.manual_seed(0)
        return self._saved(AutoModelForCausalLM.from_config(config), "thin-model")

    def _saved(self, model: Any, name: str) -> Model:
        model.save_pretrained(self.out / name)
        self.tokenizer.save_pretrained(self.out / name)
        return _described(str(self.out / name), "bfloat16")  # in float32, the full cache would be twice as large

    def passages(self, count: int, tokens: int) -> list[list[int]]:
        """Cut the start of the text into `count` passages of so many `tokens`."""
        text = "\n\n".join(document.text for document in read_corpus(self.texts))
        ids = self.tokenizer.encode(text[: 16 * count * tokens], add_special_tokens=False, verbose=False)
        if len(ids) < count * tokens:
            raise SystemExit(f"The text has {len(ids)} tokens, and this benchmark needs {count * tokens}.")
        return [ids[index * tokens : (index + 1) * tokens] for index in range(count)]

    def prompts(self, documents: int, tokens: int) -> list[list[list[int]]]:
        """Return the prompts by document and question, in the chat template. Each document has so many `tokens`."""
        parts = map(self.tokenizer.decode, self.passages(documents, tokens))
        return [[self._chat(f"{part}\n\n{question}") for question in QUESTIONS] for part in parts]

    def _chat(self, content: str) -> list[int]:
        messages = [{"role": "user", "content": content}]
        return list(self.tokenizer.apply_chat_template(messages, add_generation_prompt=True)["input_ids"])

    def compare(self, workload: str, engine: Engine, **arguments: Any) -> dict[str, Any]:
        return {side: self.run(side, workload, engine, **arguments) for side in ("stock", "ours")}

    def run(self, side: str, workload: str, engine: Engine, **arguments: Any) -> dict[str, Any]:
        """Run a function of `workloads.py` on the "stock" engine or on "ours", unless its result is on disk already."""
        model = engine.model
        options = {"model": model.name, "dtype": model.dtype, **engine.options}
        options["kv_cache_memory_bytes"] = engine.cache_tokens * model.token_bytes
        ours = {"config": engine.compression, "has_store": engine.has_store, "source": _digest_of_kvcompress()}
        parts = {"options": options, "ours": ours if side == "ours" else None}
        job = json.dumps(parts | {"workload": workload, "arguments": arguments})
        result = self.out / "engines" / f"{workload}-{side}-{hashlib.sha256(job.encode()).hexdigest()[:12]}.json"
        if not result.exists():
            log = result.with_suffix(".log")
            write_text(log, "")
            print(f"Running {workload} on {'the stock' if side == 'stock' else 'our'} engine: {log}", flush=True)
            python = self.stock_python if side == "stock" else sys.executable
            command = [python, "-m", "eval.bench_vllm.engine", str(result)]
            environment = os.environ | _IN_ONE_PROCESS | ({} if self.has_gpu else _ON_A_CPU)
            with log.open("w") as file:
                ended = subprocess.run(command, input=job, text=True, stdout=file, stderr=file, env=environment)
            if ended.returncode:
                raise SystemExit(f"The engine failed. See {log}.")
        return json.loads(result.read_text())


def _digest_of_kvcompress() -> str:
    sources = sorted(Path(kvcompress.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]


def _keep_layers(config: Any, layers: int) -> None:
    config.num_hidden_layers = layers
    if getattr(config, "layer_types", None):
        config.layer_types = config.layer_types[:layers]


def _described(name: str, dtype: str) -> Model:
    config = AutoConfig.from_pretrained(name)
    numbers = config.num_hidden_layers * config.num_key_value_heads * 2 * _head_dim(config)
    return Model(name, dtype, numbers * getattr(torch, dtype).itemsize)


def _head_dim(config: Any) -> int:
    return getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
