"""A run's files. A killed run resumes with no row lost or doubled.

Every JSON object has `"format": 1`. A newer format is refused.

    settings.json   The settings, and digests of the model and the corpus. For `questions`, only the model.
    rows.jsonl      One measurement a line. `unit` names its unit of work, which counts only once all of its
                    `unit_rows` are there. This file grows, and the others are written atomically.
    summary.json    `settings` (seeds run from 0 to `seeds` - 1), `versions`, `verdict`, `notes`, `findings` and
                    `tables`. `findings.compression` says how many contexts each cache compressed, and how far.
    tasks.jsonl     Fidelity's token ids: `digest`, `document`, `context`, and `probes` with `kind`, `ids` and `cue`.
    contexts.jsonl  The token ids of `tasks` (`digest`, `name`, `kind`, `ids` and `dialogues`) or of `questions`.
    thinking-*.jsonl  A model's own thinking, one trace a line: `seed`, `prompt`, `ids` and their `text`.

A row of fidelity, tasks or questions names its cache by `method`, `keep` and `seed`. If they are set, it also has
`bits`, `chunk`, `min_tokens` and `target`, which is the config's `memory` (`keep` is then null). `share` is the cache's
`bytes` over the full cache's in 16 bits. `compressed` is false if the context was left as it was. The other fields
depend on the experiment:

    fidelity   `memory` (the bytes over the full cache's in its own dtype), and the figures in fidelity/probes.py.
    tasks      One `context` and `task`. By question, it lists `right`, `depths` and `replies`.
    questions  One `context` (a digest) and `cache`, the tokens `fed` and the `seconds`. By question, it lists
               `replies`, `f1`, `overlap`, `equal`, `cut`, `kl` (a sum over `kl_tokens`) and, under a rule, `obeyed`.
               `path` says how a chat or an agent's trace was fed. The latter has `most_share`, and lists `exact`, `kl`,
               `quoted` and `depths` by quote. Reasoning lists `agreed` and `kl` by token.
               With `offload`, `bytes` include what a question takes back. `taken_back` is the most entries in any
               head, and `offloaded_bytes` and `offloaded_share` are the copy's size.
    e2         A `kind`: `instance`, `cell`, or `level` for one signing of a walk. Older files have no levels.

The setting `peers` takes rows from another library, such as those of eval/peers.py. Besides `format`, they need:

    fidelity   `task` (its digest), `document`, `method`, `keep`, `seed`, `memory`, `next`, `recall` and `needle`.
    tasks      `context`, `digest`, `kind`, `task`, `right`, `depths`, `method` and `share`.
"""

import json
import logging
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from kvcompress.files import write_text
from kvcompress.files.records import json_rows

VERSION = 1
Row = dict[str, Any]

logger = logging.getLogger(__name__)


def read_rows(path: Path) -> list[Row]:
    rows = []
    for line, row in json_rows(path):
        place = f"{path}, {line}"
        if not isinstance(row, dict):
            raise ValueError(f"{place}: expected a JSON object, found {type(row).__name__}.")
        version = row.get("format")
        if not isinstance(version, int):
            raise ValueError(f"{place} has no format version, so it is not a kvcompress result. Name another file.")
        if version > VERSION:
            raise ValueError(f"{place} has the newer format version {version}. Upgrade kvcompress.")
        rows.append(row)
    return rows


def read_peer_rows(paths: Iterable[str], fields: set[str]) -> list[Row]:
    """Read the rows of other libraries, each of which must have these `fields`."""
    rows = []
    for path in paths:
        for number, row in enumerate(read_rows(Path(path)), 1):
            if missing := fields - row.keys():
                raise ValueError(f"{path}, row {number} lacks {', '.join(sorted(missing))}. A peer's row needs them.")
            rows.append(row | {"peer": True})
    return rows


def read_json(path: Path) -> dict[str, Any]:
    records = read_rows(path)
    if len(records) != 1:
        raise ValueError(f"{path} is damaged. Use another output folder.")
    return records[0]


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps({"format": VERSION, **content}, indent=1) + "\n")


def json_lines(rows: Iterable[Row]) -> str:
    return "".join(json.dumps(row) + "\n" for row in rows)


class RowFile:
    """The rows.jsonl of a folder. Each row names its unit of work, and how many rows that unit has."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.path = folder / "rows.jsonl"
        settings = folder / "settings.json"
        identity = json.loads(json.dumps({"format": VERSION, **identity}))
        # A run that ended before its first row, as a refused one does, does not bind the folder to its settings.
        has_rows = self.path.exists() and self.path.stat().st_size > 0
        if not has_rows:
            if settings.exists():
                read_json(settings)  # This refuses a file that is not ours to replace.
            write_json(settings, identity)
        elif settings.exists():
            before = read_json(settings)
            changed = [name for name in before | identity if before.get(name) != identity.get(name)]
            if changed:
                details = "; ".join(f"{name} was {before.get(name)}, now {identity.get(name)}" for name in changed)
                raise ValueError(f"{folder} holds a run with other settings ({details}). Use another output folder.")
        else:
            raise ValueError(f"{self.path} has no settings.json beside it to resume from. Use another output folder.")
        self.units: set[str] = set()
        if has_rows:
            self._drop_torn_end()

    def _drop_torn_end(self) -> None:
        content = self.path.read_bytes()
        if not content.endswith(b"\n"):
            logger.warning("%s: its last line is cut short, so that part is measured again.", self.path)
            os.truncate(self.path, content.rfind(b"\n") + 1)
        rows = self.rows()
        if not all("unit" in row and "unit_rows" in row for row in rows):
            raise ValueError(f"{self.path} holds rows from elsewhere. Remove them, or use another output folder.")
        counts = Counter(row["unit"] for row in rows)
        whole = [row for row in rows if counts[row["unit"]] == row["unit_rows"]]
        if len(whole) < len(rows):
            self.replace(whole)
        self.units = {row["unit"] for row in whole}

    def rows(self) -> list[Row]:
        return read_rows(self.path) if self.path.exists() else []

    def add(self, unit: str, rows: list[Row]) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json_lines({"format": VERSION, "unit": unit, "unit_rows": len(rows), **row} for row in rows))
            file.flush()
            os.fsync(file.fileno())
        self.units.add(unit)

    def replace(self, rows: list[Row]) -> None:
        write_text(self.path, json_lines(rows))
        self.units = {row["unit"] for row in rows}
