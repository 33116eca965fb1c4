import argparse
import json
import sys
from pathlib import Path

from eval.bench_vllm.bench import Bench
from eval.bench_vllm.sections import SECTIONS
from kvcompress.cache.hf.loading import DEFAULT_HUB_ID
from kvcompress.files import write_text


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Compare kvcompress inside vLLM with stock vLLM. Run it on an idle machine. It resumes from --out."
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--model", default=DEFAULT_HUB_ID)
    parser.add_argument("--text", action="append", default=[], help="a text to use; the default is Python's docs")
    parser.add_argument("--room", type=int, default=2, help="how many requests stock vLLM fits in `capacity`")
    parser.add_argument("--stock-python", default=sys.executable, help="the Python of stock vLLM's environment")
    parser.add_argument("--out", type=Path, default=Path("runs/bench_vllm"))
    args = parser.parse_args()
    for name in args.sections:
        if name not in SECTIONS:
            parser.error(f"unknown section {name}; choose from {', '.join(SECTIONS)}")
    if args.room < 1:
        parser.error("--room must be at least 1")

    bench = Bench(args.model, args.text, args.room, args.stock_python, args.out)
    for name in args.sections or SECTIONS:
        figures = json.dumps(bench.about | SECTIONS[name](bench), indent=1)
        print(name, figures, flush=True)
        write_text(args.out / f"{name}.json", figures + "\n")


if __name__ == "__main__":
    main()
