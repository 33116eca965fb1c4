"""Try every causal-LM and image-text family, and write the table. An interrupted sweep resumes where it stopped.

python -m eval.sweep [FAMILY ...]
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import transformers

from eval.sweep.checks import CRASHES, WRONG, Outcome, try_family
from eval.sweep.families import CLASSES
from eval.sweep.table import page
from kvcompress.files import write_text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*", help="try these again (default: all that have no outcome yet)")
    parser.add_argument("--outcomes", type=Path, default=Path(f"runs/sweep-{transformers.__version__}.json"))
    parser.add_argument("--table", type=Path, default=Path("eval/results/families.md"))
    args = parser.parse_args()
    unknown = sorted(set(args.families) - CLASSES.keys())
    if unknown:
        parser.error(f"transformers has no such family: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)

    stored = json.loads(args.outcomes.read_text()) if args.outcomes.exists() else {}
    outcomes = {family: Outcome(*outcome) for family, outcome in stored.items()}
    for family in args.families or sorted(CLASSES.keys() - outcomes.keys()):
        outcomes[family] = try_family(family)
        print(family, *outcomes[family], sep="\t", flush=True)
        write_text(args.outcomes, json.dumps(outcomes))
        write_text(args.table, page(outcomes))
    sys.exit(any(outcome.verdict in (WRONG, CRASHES) for outcome in outcomes.values()))


if __name__ == "__main__":
    main()
