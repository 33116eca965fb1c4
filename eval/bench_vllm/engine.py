"""One engine in a process of its own: `python -m eval.bench_vllm.engine RESULT < JOB`."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import vllm

from eval.bench_vllm import workloads

LONGEST = 8192  # tokens of a request


@contextmanager
def running(options: dict[str, Any], ours: dict[str, Any] | None) -> Iterator[Any]:
    """With no settings of `ours`, it is the stock engine."""
    on_a_cpu = not torch.cuda.is_available()
    options = {"enforce_eager": on_a_cpu, "max_num_seqs": 64 if on_a_cpu else 1024} | options
    if ours is None:
        yield vllm.LLM(enable_prefix_caching=True, max_model_len=-1, **options)  # as long as its cache holds
        return

    from eval.bench_vllm import cpu_build
    from kvcompress import CompressionConfig
    from kvcompress.integrations.vllm import engine_args

    make_llm = partial(cpu_build.make_llm, packs_weights=True) if on_a_cpu else vllm.LLM
    with TemporaryDirectory(ignore_cleanup_errors=True) as store:  # the engine may still be writing
        arguments = engine_args(CompressionConfig(**ours["config"]), store if ours["has_store"] else None)
        yield make_llm(max_model_len=LONGEST, **options, **arguments)


def main(result: Path) -> None:
    job = json.load(sys.stdin)
    options = job["options"]
    about = {"vllm": vllm.__version__, "torch": torch.__version__, "threads": torch.get_num_threads()}
    about |= options | {"model": Path(options["model"]).name} | (job["ours"] or {})
    about["started"] = datetime.now(UTC).isoformat(timespec="seconds")
    with running(options, job["ours"]) as llm:
        clients = workloads.Clients(llm, compresses=job["ours"] is not None)
        figures = getattr(workloads, job["workload"])(clients, **job["arguments"])
    result.write_text(json.dumps(about | figures))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
