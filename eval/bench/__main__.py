import argparse
import json
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from eval.bench import chunks, costs, decoding, generation, growth, hook, presses, walks
from eval.bench.rig import Rig
from kvcompress.files import write_text

SECTIONS: dict[str, Callable[[Rig], dict[str, Any]]] = {
    "cost-2048": costs.at_2048,
    "cost-8000": costs.at_8000,
    "decode-2048": decoding.at_2048,
    "decode-8000": decoding.at_8000,
    "hook": hook.overhead,
    "own-time": hook.own_time,
    "walk": walks.halving_level,
    "goodpoints": walks.beside_goodpoints,
    "chunks": chunks.speed_and_memory,
    "chunk-fidelity": chunks.fidelity,
    "generation": generation.long_generation,
    "growth": growth.at_7b_shapes,
}
ON_REQUEST = {"kvpress": presses.beside_kvpress}


def main() -> None:
    parser = argparse.ArgumentParser(description="Speed and memory benchmarks. Run them on an idle machine.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--text",
        action="append",
        default=[],
        help="a file of 8200 tokens or more; by default, Python's documentation. chunk-fidelity takes several",
    )
    parser.add_argument("--out", type=Path, default=Path("runs/bench"))
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS | ON_REQUEST):
        parser.error(f"unknown section {min(unknown)}; choose from {', '.join(SECTIONS | ON_REQUEST)}")

    rig = Rig(args.device, args.text)
    setup = {"format": 1, "device": args.device, "threads": torch.get_num_threads()}
    setup |= {"text": ", ".join(Path(text).name for text in args.text) or "built in"}
    setup |= {name: version(name) for name in ("torch", "transformers", "numba")}
    for name in args.sections or SECTIONS:
        figures = rig.alone((SECTIONS | ON_REQUEST)[name])  # another section's freed heap would hide a leak
        print(name, json.dumps(figures, indent=1), flush=True)
        write_text(args.out / f"{name}.json", json.dumps(setup | figures, indent=1) + "\n")


if __name__ == "__main__":
    main()
