"""Run RULER's six generated tasks through the lm-eval adapter, with the question fed after the compression.

    python eval/ruler.py runs/ruler --tokens 2048 --limit 5 --memory 1/16

It needs the extra `ruler`. The full cache and each budget meet the same prompts. The harness makes 500 of them a task
whatever the limit, and that is done only once. Rows go to OUT/rows.jsonl, and a killed run resumes.
"""

import argparse
import random
import tempfile
from pathlib import Path
from statistics import fmean

import nltk
import numpy as np
from lm_eval.evaluator import evaluate
from lm_eval.tasks import TaskManager, ruler

from kvcompress import CompressionConfig, load_model
from kvcompress.compression.config import DEFAULT_MEMORY
from kvcompress.experiments.harness.report import grouped
from kvcompress.experiments.harness.results import RowFile
from kvcompress.integrations.lm_eval import CompressedLM

TASKS = ["niah_single_1", "niah_multikey_2", "niah_multikey_3", "ruler_vt", "ruler_cwe", "ruler_fwe"]


def measure(args: argparse.Namespace, file: RowFile) -> None:
    model, tokenizer = load_model(args.model)
    lm = CompressedLM(model, tokenizer=tokenizer, question_start="ruler")
    metadata = {"pretrained": model.name_or_path, "max_seq_lengths": [args.tokens]}
    manager = TaskManager(include_path=list(ruler.__path__), include_defaults=False, metadata=metadata)
    configs = {"full": CompressionConfig(keep=1)}
    configs |= {
        f"memory {memory}": CompressionConfig(memory=memory, min_tokens=args.min_tokens) for memory in args.memory
    }
    for task in TASKS:
        if task in file.units:
            continue
        random.seed(0)  # The harness makes prompts from the global generators.
        np.random.seed(0)
        loaded = manager.load([task])
        rows = []
        for name, config in configs.items():
            lm.compression = config
            result = evaluate(lm, loaded, limit=args.limit, bootstrap_iters=0, apply_chat_template=args.chat)
            for sample in result["samples"][task]:
                row = {"task": task, "cache": name, "score": sample[str(args.tokens)], "compression": str(lm.counts)}
                rows.append(row | {"answers": sample["doc"]["outputs"], "reply": sample["filtered_resps"][0]})
        file.add(task, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path, help="a folder")
    parser.add_argument("--model", help="a hub id, a folder or a .gguf file; by default SmolLM2")
    parser.add_argument("--tokens", type=int, default=4096)
    parser.add_argument("--limit", type=int, default=500, help="prompts a task")
    parser.add_argument("--memory", nargs="+", default=[DEFAULT_MEMORY])
    parser.add_argument("--min-tokens", type=int, help="a shorter text stays exact; by default, 0")
    parser.add_argument("--chat", action="store_true", help="apply the chat template")
    args = parser.parse_args()

    args.out.mkdir(parents=True, exist_ok=True)
    file = RowFile(args.out, {name: value for name, value in vars(args).items() if name != "out"})
    with tempfile.TemporaryDirectory() as folder:
        # The harness downloads NLTK's punkt_tab unless it finds this folder. These six tasks never read it.
        Path(folder, "tokenizers", "punkt_tab").mkdir(parents=True)
        nltk.data.path.append(folder)
        measure(args, file)
    for (task, cache), rows in grouped(file.rows(), "task", "cache").items():
        note = "" if cache == "full" else rows[0].get("compression", "")  # Older files lack it.
        print(f"{task:16} {cache:12} {100 * fmean(row['score'] for row in rows):5.1f}  {note}")


if __name__ == "__main__":
    main()
