"""Every check and timing that needs a GPU, within 8 minutes on an H100. It needs no install, network, weights or vLLM.

The checks compare the kernels with brute force, and the cache with the stock model. The timings use random bfloat16
weights of Llama-3.1-8B's shape, beside the fastest of torch's attention back ends on the full cache.

The exit status is 1 if there is no GPU, if anything takes the portable path, or if a part fails, hangs or is not
reached. A missed speed target is only reported. The JSON file has more than the table, and is written after each row.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

from eval.gpu.options import Options
from eval.gpu.report import ROOT, Report
from eval.gpu.runner import Part, run_parts

MOST_SECONDS = 470
MOST_SECONDS_OF_A_SWEEP = 580
MOST_COMPILERS = 16  # processes, each of which takes about 0.6 GiB of the device
DRY_RUN_SLOWDOWN = 10  # of the time limits, since it shares a small machine with the other tests

# The limits only stop a part that hangs, so they add up to more than the whole. The order is that of importance, except
# that the profiler comes last, because it slows down the launches after it.
MACHINE = Part("machine", "machine:describe", 90, essential=True)
COMPILE = Part("compile", "compiling:compile_kernels", 150)
CHECKS = [
    Part("kernels", "checks:kernels", 90),
    Part("graph", "checks:graph", 45),
    Part("cache", "checks:cache", 60),
]
TIMINGS = [
    Part("decode", "attention:decode", 90),
    Part("uncompressed", "attention:uncompressed", 70),
    Part("first-token", "model:first_token", 90),
    Part("transfers", "transfers:transfers", 90),
    Part("throughput", "model:throughput", 120),
    Part("long-prompt", "model:long_prompt", 120),
    Part("profile", "profiling:profile", 90),
]
SWEEP = Part("sweep", "sweep:sweep", MOST_SECONDS_OF_A_SWEEP)


def parse_arguments() -> argparse.Namespace:
    names = [part.name for part in CHECKS + TIMINGS]
    parser = argparse.ArgumentParser(".ci/gpu", description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(names)};\nby default, all")
    parser.add_argument("--dry-run", action="store_true", help="run the same code at a tiny shape, in the interpreter")
    parser.add_argument(
        "--sweep",
        nargs="*",
        choices=["decode", "prefill", "sum_by_query", "sum_by_entry"],
        help="time other tiles for these kernels of variants.TILES, or for all, in place\nof the default parts; "
        "this may take 10 minutes",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=os.environ.get("OUT") or None,
        help="the folder of the JSON file; by default $OUT, or else eval/results/gpu\n(runs/gpu for a dry run)",
    )
    parser.add_argument("--commit", help="the commit to record, in a copy that has no .git")
    arguments = parser.parse_args()
    for name in arguments.parts:
        if name not in names:
            parser.error(f"there is no part {name}; choose from {', '.join(names)}")
    return arguments


def chosen_parts(arguments: argparse.Namespace) -> list[Part]:
    everything = not arguments.parts and arguments.sweep is None
    parts = [part for part in CHECKS + TIMINGS if everything or part.name in arguments.parts]
    if arguments.sweep is not None or (everything and arguments.dry_run):
        parts.append(SWEEP)
    return parts


def main() -> int:
    arguments = parse_arguments()
    parts = chosen_parts(arguments)
    folder = arguments.out or ROOT / ("runs/gpu" if arguments.dry_run else "eval/results/gpu")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        sys.exit(f"The folder {folder} cannot be made ({error.strerror}). Name another with --out.")
    report = Report(folder / time.strftime("%Y-%m-%dT%H%M%S.json"), arguments.commit, arguments.dry_run)

    compiling = COMPILE._replace(processes=1 if arguments.dry_run else min(os.cpu_count() or 1, MOST_COMPILERS))
    seconds = MOST_SECONDS
    if SWEEP in parts:
        compiling = compiling._replace(seconds=MOST_SECONDS_OF_A_SWEEP * 2 // 3)
        seconds = MOST_SECONDS_OF_A_SWEEP
    slowdown = DRY_RUN_SLOWDOWN if arguments.dry_run else 1
    with tempfile.TemporaryDirectory() as scratch:
        options = Options(
            dry_run=arguments.dry_run,
            checks=any(part in CHECKS for part in parts),
            sweep=tuple(arguments.sweep or ()) if SWEEP in parts else None,
            scratch=Path(scratch),
        )
        parts = [
            part._replace(function=f"eval.gpu.parts.{part.function}", seconds=part.seconds * slowdown)
            for part in (MACHINE, compiling, *parts)
        ]
        run_parts(parts, options.open_rig, report, seconds * slowdown)
    print(f"\n{report.table()}\nThe full results are in {report.path}.")
    return int(report.failed)


if __name__ == "__main__":
    sys.exit(main())
