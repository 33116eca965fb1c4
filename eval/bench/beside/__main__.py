"""Times this checkout beside another on the CPU. A ratio under 1 means that this one is faster.

    git worktree add ../release c275592 && python -m eval.bench.beside ../release

Each checkout runs in a process of its own. The two take turns, so that a drift of the machine favours neither.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from eval.bench.beside import workloads
from eval.bench.machine import Machine, Timings, confidence_interval, ratio
from kvcompress.files import write_text

_THIS_CHECKOUT = Path(__file__).resolve().parents[3]
_SPINNING = 0.02  # seconds for which a process's idle threads may still spin, and so slow the other process


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path, help="the root folder of the other checkout")
    parser.add_argument("--only", nargs="+", choices=workloads.ROUNDS, default=list(workloads.ROUNDS))
    parser.add_argument("--dtype", default="float32", choices=["float32", "bfloat16", "float16"])
    parser.add_argument("--model", help="a model with full attention in every layer; by default, SmolLM2-135M")
    parser.add_argument("--tokens", type=int, default=5000, help="the length of the prompt")
    parser.add_argument("--rounds", type=int, help="how often to time each workload; by default, each has its count")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, which suits one thread on a busy host")
    parser.add_argument("--out", type=Path, default=Machine.out)
    args = parser.parse_args()
    if not (args.checkout / "kvcompress").is_dir():
        parser.error(f"{args.checkout} has no folder kvcompress; give the root of a checkout")
    if args.tokens < workloads.LEAST_TOKENS or (args.rounds is not None and args.rounds < 1):
        parser.error(f"--tokens must be at least {workloads.LEAST_TOKENS}, and --rounds at least 1")

    machine = Machine("cpu", [], args.dtype, args.model, args.rounds, out=args.out)
    setup = {"model": args.model, "dtype": args.dtype, "ids": machine.ids(args.tokens)[0].tolist()}
    setup["clock"] = "process_time" if args.cpu_time else "perf_counter"
    figures = {}
    with _process(_THIS_CHECKOUT, setup) as ours, _process(args.checkout.resolve(), setup) as theirs:
        print(f"{'':<16}{'this, ms':>12}{'other, ms':>12}{'ratio':>8}   95%")
        for name in args.only:
            seconds: Timings = {"this": [], "other": []}
            for side in machine.alternating(list(seconds), workloads.ROUNDS[name]):
                time.sleep(_SPINNING)
                seconds[side].append((ours if side == "this" else theirs)(name))
            low, high = confidence_interval(seconds, "this", "other")
            middle = ratio(seconds, "this", "other")
            figures[name] = {"seconds": seconds, "this / other": middle, "95%": [low, high]}
            times = "".join(f"{1000 * median(each):>12.2f}" for each in seconds.values())
            print(f"{name:<16}{times}{middle:>8.3f}   {low:.3f} to {high:.3f}", flush=True)
    about = {"format": 1, "dtype": args.dtype, "tokens": args.tokens, "clock": setup["clock"]}
    write_text(machine.path("beside", ".json"), json.dumps(about | figures, indent=1) + "\n")


@contextmanager
def _process(checkout: Path, setup: dict[str, object]) -> Iterator[Callable[[str], float]]:
    """Start and warm up a checkout's process. Yields a function that runs a workload there, and returns its seconds."""
    command = [sys.executable, "-P", workloads.__file__]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment) as child:

        def ask(request: str) -> str:
            assert child.stdin and child.stdout
            print(request, file=child.stdin, flush=True)
            if reply := child.stdout.readline().strip():
                return reply
            raise SystemExit(f"The process of {checkout} failed; its error is above.")

        package = Path(ask(json.dumps(setup)))
        if package.parent != checkout:
            raise SystemExit(f"Python took kvcompress from {package}, not from {checkout}. Uninstall that copy.")
        yield lambda name: float(ask(name))


if __name__ == "__main__":
    main()
