"""What the sections share: the model, the prompts, and a new process for each engine."""

import hashlib
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from kvcompress.experiments.corpus import read_corpus
from kvcompress.files import write_text

MEMORY = "1/16"
QUESTIONS = ("What is this text about?", "Which names does it mention?", "How does it end?", "Who might read it?")

_IN_ONE_PROCESS = {"VLLM_ENABLE_V1_MULTIPROCESSING": "0", "VLLM_NO_USAGE_STATS": "1", "DO_NOT_TRACK": "1"}
_IN_ONE_PROCESS |= {"VLLM_HOST_IP": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
_ON_A_CPU = {"VLLM_TARGET_DEVICE": "cpu", "CUDA_VISIBLE_DEVICES": "", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}


class Model(NamedTuple):
    name: str
    dtype: str
    token_bytes: int  # what a token takes in the full KV cache


@dataclass(eq=False)
class Bench:
    model_name: str
    texts: list[str]
    room: int
    stock_python: str
    out: Path

    @cached_property
    def has_gpu(self) -> bool:
        return torch.cuda.is_available()

    @property
    def about(self) -> dict[str, Any]:
        text = ", ".join(Path(text).name for text in self.texts) or "built in"
        return {"format": 1, "device": "cuda" if self.has_gpu else "cpu", "memory": MEMORY, "text": text}

    @cached_property
    def tokenizer(self) -> Any:
        return AutoTokenizer.from_pretrained(self.model_name)

    @cached_property
    def model(self) -> Model:
        return _described(self.model_name, "bfloat16" if self.has_gpu else "float32")

    @cached_property
    def model_for_counts(self) -> Model:
        """Counts and bytes depend only on the KV cache's shape, so a CPU gets a thin model with random weights."""
        if self.has_gpu:
            return self.model
        folder = self.out / "thin-model"
        config = AutoConfig.from_pretrained(self.model_name)
        thin = {"num_hidden_layers": 2, "hidden_size": 48, "intermediate_size": 48, "head_dim": _head_dim(config)}
        config.update(thin | {"num_attention_heads": config.num_key_value_heads})
        torch.manual_seed(0)
        AutoModelForCausalLM.from_config(config).save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)
        return _described(str(folder), "bfloat16")  # in float32, the full cache would be twice as large

    def prompts(self, documents: int, tokens: int) -> list[list[list[int]]]:
        """Return the prompts by document and question, in the chat template. Each document has so many `tokens`."""
        text = "\n\n".join(document.text for document in read_corpus(self.texts))
        ids = self.tokenizer.encode(text[: 16 * documents * tokens], add_special_tokens=False, verbose=False)
        if len(ids) < documents * tokens:
            raise SystemExit(f"The text has {len(ids)} tokens, and this benchmark needs {documents * tokens}.")
        parts = [self.tokenizer.decode(ids[index * tokens : (index + 1) * tokens]) for index in range(documents)]
        return [[self._chat(f"{part}\n\n{question}") for question in QUESTIONS] for part in parts]

    def _chat(self, content: str) -> list[int]:
        messages = [{"role": "user", "content": content}]
        return list(self.tokenizer.apply_chat_template(messages, add_generation_prompt=True)["input_ids"])

    def run(self, side: str, workload: str, model: Model, cache_tokens: int, **arguments: Any) -> dict[str, Any]:
        """Run a function of `workloads.py` on the "stock" engine or on "ours", unless its result is on disk already."""
        engine = {"model": model.name, "dtype": model.dtype, "cache_bytes": cache_tokens * model.token_bytes}
        engine["memory"] = None if side == "stock" else MEMORY
        job = json.dumps({"engine": engine, "workload": workload, "arguments": arguments})
        result = self.out / "engines" / f"{workload}-{side}-{hashlib.sha256(job.encode()).hexdigest()[:12]}.json"
        if not result.exists():
            log = result.with_suffix(".log")
            write_text(log, "")
            print(f"Running {workload} on the {'stock' if side == 'stock' else 'compressing'} engine. Log: {log}")
            python = self.stock_python if side == "stock" else sys.executable
            command = [python, "-m", "eval.bench_vllm.engine", str(result)]
            environment = os.environ | _IN_ONE_PROCESS | ({} if self.has_gpu else _ON_A_CPU)
            with log.open("w") as file:
                ended = subprocess.run(command, input=job, text=True, stdout=file, stderr=file, env=environment)
            if ended.returncode:
                raise SystemExit(f"The engine failed. See {log}.")
        return json.loads(result.read_text())


def _described(name: str, dtype: str) -> Model:
    config = AutoConfig.from_pretrained(name)
    numbers = config.num_hidden_layers * config.num_key_value_heads * 2 * _head_dim(config)
    return Model(name, dtype, numbers * getattr(torch, dtype).itemsize)


def _head_dim(config: Any) -> int:
    return getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
