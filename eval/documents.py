"""Write the documents of the fidelity results as text files: python eval/documents.py DATA OUT.

DATA holds books/ (Project Gutenberg texts) and qasper/ (QASPER papers). The code is Python's standard library.
"""

import sys
import sysconfig
from pathlib import Path

from kvcompress.experiments.corpus import read_corpus

# The rehearsal method's settings were chosen on the first set alone; results are reported on the second.
SETS = {
    "tuning": ["austen_pride_and_prejudice", "darwin_voyage_of_the_beagle", "1909.00694", "2003.07723", "shutil"],
    "held_out": [
        *("doyle_sherlock_holmes", "emerson_essays", "gibbon_decline_and_fall", "smith_wealth_of_nations"),
        *("1805.02400", "1908.06606", "1910.14497", "1912.02481"),
        *("configparser", "statistics"),
    ],
}


def main(data: Path, out: Path) -> None:
    code = [Path(sysconfig.get_path("stdlib"), f"{name}.py") for name in ("shutil", "configparser", "statistics")]
    texts = {document.name: document.text for document in read_corpus([data / "books", data / "qasper", *code])}
    for folder, names in SETS.items():
        (out / folder).mkdir(parents=True, exist_ok=True)
        for name in names:
            (out / folder / f"{name}.txt").write_text(texts[name], encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
