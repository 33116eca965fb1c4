import argparse
import json
from importlib.metadata import version
from pathlib import Path

import torch

from eval.bench import decoding, growth, streaming, walks
from eval.bench.rig import Rig
from kvcompress.files import write_text

SECTIONS = {
    "short": decoding.at_2048,
    "long": decoding.at_8000,
    "decode": decoding.decoding_at_8000,
    "walk": walks.halving_level,
    "goodpoints": walks.beside_goodpoints,
    "chunks": streaming.chunked_prefill,
    "generation": streaming.long_generation,
    "growth": growth.at_7b_shapes,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Speed and memory benchmarks. Run them on an idle machine.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--text", help="a file of 8200 tokens or more; by default, Python's documentation")
    parser.add_argument("--out", type=Path, default=Path("runs/bench"))
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown section {min(unknown)}")

    rig = Rig(args.device, args.text)
    setup = {"format": 1, "device": args.device, "threads": torch.get_num_threads()}
    setup |= {"text": Path(args.text).name if args.text else "built in"}
    setup |= {name: version(name) for name in ("torch", "transformers", "numba")}
    for name in args.sections or SECTIONS:
        with torch.no_grad():
            figures = SECTIONS[name](rig)
        print(name, json.dumps(figures, indent=1), flush=True)
        write_text(args.out / f"{name}.json", json.dumps(setup | figures, indent=1) + "\n")


if __name__ == "__main__":
    main()
