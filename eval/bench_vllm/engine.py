"""One engine in a process of its own: `python -m eval.bench_vllm.engine RESULT < JOB`."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import vllm

from eval.bench_vllm import workloads

LONGEST = 8192  # tokens of a request


@contextmanager
def running(model: str, dtype: str, cache_bytes: int, memory: str | None) -> Iterator[Any]:
    """With no `memory`, it is the stock engine."""
    on_a_cpu = not torch.cuda.is_available()
    options: dict[str, Any] = {"dtype": dtype, "kv_cache_memory_bytes": cache_bytes, "enforce_eager": on_a_cpu}
    options["max_num_seqs"] = 64 if on_a_cpu else 1024
    if memory is None:
        yield vllm.LLM(model, enable_prefix_caching=True, max_model_len=-1, **options)  # as long as its cache holds
        return

    from eval.bench_vllm import cpu_build
    from kvcompress import CompressionConfig
    from kvcompress.integrations.vllm import engine_args

    make_llm = partial(cpu_build.make_llm, packs_weights=True) if on_a_cpu else vllm.LLM
    config = CompressionConfig(memory=memory, min_tokens=0)  # the documents are shorter than the default
    with TemporaryDirectory(ignore_cleanup_errors=True) as store:  # the engine may still be writing
        yield make_llm(model, max_model_len=LONGEST, **options, **engine_args(config, store))


def main(result: Path) -> None:
    job = json.load(sys.stdin)
    engine = job["engine"]
    about = {"vllm": vllm.__version__, "torch": torch.__version__, "threads": torch.get_num_threads()}
    about |= {"model": Path(engine["model"]).name, "dtype": engine["dtype"], "cache MiB": engine["cache_bytes"] / 2**20}
    with running(**engine) as llm:
        clients = workloads.Clients(llm, compresses=engine["memory"] is not None)
        figures = getattr(workloads, job["workload"])(clients, **job["arguments"])
    result.write_text(json.dumps(about | figures))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
