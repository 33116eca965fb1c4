"""Runs the chosen sections of the benchmark, and writes one JSON file for each."""

import argparse
from pathlib import Path

from eval.bench import agent, decoding, first_token, growth, memory, offload, short, store
from eval.bench.machine import SIZES, Machine, Section, run_sections

SHARING_PREFILLS: dict[str, Section] = {
    "memory-decode": decoding.decode,
    "memory-fidelity": memory.fidelity,
}
SECTIONS: dict[str, Section] = {
    "short": short.short,
    "first-token": first_token.first_token,
    "agent": agent.agent,
    "store": store.store,
    "offload": offload.offload,
    **SHARING_PREFILLS,
    "memory-peak": memory.peak,
    "memory-growth": growth.growth,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Speed and memory benchmarks. Run them on an idle machine.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float32", choices=["float32", "bfloat16", "float16"])
    parser.add_argument("--model", help="a model with full attention in every layer; by default, SmolLM2-135M")
    parser.add_argument(
        "--rounds", type=int, help="how often to time each comparison; by default, each has its own count"
    )
    parser.add_argument(
        "--text",
        action="append",
        default=[],
        help="a file of 8200 tokens or more, which you may give several times; by default, Python's documentation",
    )
    parser.add_argument(
        "--memory",
        action="append",
        help=f"a value of `memory` to measure; by default, {', '.join(SIZES)}; offload takes only the last",
    )
    parser.add_argument("--lengths", type=int, nargs="+", default=[], help="of the prompts in short and first-token")
    parser.add_argument("--with-store", action="store_true", help="in first-token, give enable an empty prefix cache")
    parser.add_argument(
        "--tokens", type=int, default=Machine.tokens, help="the length to which agent grows, and of offload's text"
    )
    parser.add_argument("--out", type=Path, default=Machine.out)
    args = parser.parse_args()
    for name in args.sections:
        if name not in SECTIONS:
            parser.error(f"unknown section {name}; choose from {', '.join(SECTIONS)}")
    if args.rounds is not None and args.rounds < 1:
        parser.error("--rounds must be at least 1")
    if any(length < 1 for length in args.lengths):
        parser.error("each of --lengths must be at least 1")
    if args.tokens < agent.FIRST_TURN:
        parser.error(f"--tokens must be at least {agent.FIRST_TURN}")

    machine = Machine(
        args.device,
        args.text,
        args.dtype,
        args.model,
        args.rounds,
        sizes=tuple(args.memory or SIZES),
        lengths=tuple(args.lengths),
        tokens=args.tokens,
        with_store=args.with_store,
        out=args.out,
    )
    chosen = {name: SECTIONS[name] for name in args.sections or SECTIONS}
    sharing = {name: section for name, section in chosen.items() if name in SHARING_PREFILLS}
    if sharing:
        machine.in_new_process(run_sections, sharing)
    for name, section in chosen.items():
        if name not in sharing:  # alone, since another section's freed heap would hide this one's peak
            machine.in_new_process(run_sections, {name: section})


if __name__ == "__main__":
    main()
