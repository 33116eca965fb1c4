"""Runs the chosen sections of the benchmark, and writes one JSON file for each."""

import argparse
from pathlib import Path

from eval.bench import decoding, growth, memory
from eval.bench.machine import SIZES, Machine, Section, run_sections

SHARING_PREFILLS: dict[str, Section] = {
    "memory-first-token": memory.first_token,
    "memory-decode": decoding.decode,
    "memory-fidelity": memory.fidelity,
}
SECTIONS: dict[str, Section] = {**SHARING_PREFILLS, "memory-peak": memory.peak, "memory-growth": growth.growth}


def main() -> None:
    parser = argparse.ArgumentParser(description="Speed and memory benchmarks. Run them on an idle machine.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float32", choices=["float32", "bfloat16", "float16"])
    parser.add_argument("--model", help="a model with full attention in every layer; by default, SmolLM2-135M")
    parser.add_argument("--rounds", type=int, help="time no comparison more often than this")
    parser.add_argument(
        "--text",
        action="append",
        default=[],
        help="a file of 8200 tokens or more, which you may give several times; by default, Python's documentation",
    )
    parser.add_argument(
        "--memory", action="append", help=f"a value of `memory` to measure; by default, {', '.join(SIZES)}"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/bench"))
    args = parser.parse_args()
    for name in args.sections:
        if name not in SECTIONS:
            parser.error(f"unknown section {name}; choose from {', '.join(SECTIONS)}")
    if args.rounds is not None and args.rounds < 1:
        parser.error("--rounds must be at least 1")

    machine = Machine(args.device, args.text, args.dtype, args.model, args.rounds, tuple(args.memory or SIZES))
    chosen = {name: SECTIONS[name] for name in args.sections or SECTIONS}
    sharing = {name: section for name, section in chosen.items() if name in SHARING_PREFILLS}
    if sharing:
        machine.in_new_process(run_sections, sharing, args.out)
    for name, section in chosen.items():
        if name not in sharing:  # alone, since another section's freed heap would hide this one's peak
            machine.in_new_process(run_sections, {name: section}, args.out)


if __name__ == "__main__":
    main()
