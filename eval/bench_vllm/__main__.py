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
        description="Compare kvcompress inside vLLM with stock vLLM. Run it on an idle machine. It resumes from --out, "
        "but runs our engine again if kvcompress has changed."
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--model", default=DEFAULT_HUB_ID)
    parser.add_argument("--text", action="append", default=[], help="a text to use; the default is Python's docs")
    parser.add_argument("--room", type=int, default=2, help="how many requests stock vLLM fits in `capacity`")
    parser.add_argument("--layers", type=int, help="how many layers the agents' model keeps; by default 6 on a CPU")
    parser.add_argument("--smoke", action="store_true", help="check that all runs, on a thin model and few requests")
    parser.add_argument("--stock-python", default=sys.executable, help="the Python of stock vLLM's environment")
    parser.add_argument("--out", type=Path, default=Path("runs/bench_vllm"))
    args = parser.parse_args()
    for name in args.sections:
        if name not in SECTIONS:
            parser.error(f"unknown section {name}; choose from {', '.join(SECTIONS)}")
    for name in ("room", "layers"):
        if getattr(args, name) is not None and getattr(args, name) < 1:
            parser.error(f"--{name} must be at least 1")

    out = args.out / "smoke" if args.smoke else args.out
    bench = Bench(args.model, args.text, args.room, args.layers, args.smoke, args.stock_python, out)
    for name in args.sections or SECTIONS:
        figures, ratio = SECTIONS[name](bench)
        saved = bench.about | figures | ({} if ratio is None else ratio.figures)
        write_text(out / f"{name}.json", json.dumps(saved, indent=1) + "\n")
        print(f"{name}: {json.dumps(figures, indent=1) if ratio is None else ratio}", flush=True)
    print(f"The figures are in {out}." + (" Those of a smoke run mean nothing." if args.smoke else ""))


if __name__ == "__main__":
    main()
