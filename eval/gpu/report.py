"""A run's results, as a JSON file that is whole at every moment, and as a table."""

import hashlib
import json
import os
import subprocess
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from kvcompress.files import write_text

ROOT = Path(__file__).resolve().parents[2]
_NOT_REACHED = "It did not run to its end."


@dataclass(frozen=True)
class Target:
    relation: str  # ">=", "<=" or "<"
    bound: float

    def is_met_by(self, figure: float) -> bool:
        return {">=": figure >= self.bound, "<=": figure <= self.bound, "<": figure < self.bound}[self.relation]


@dataclass(frozen=True)
class Row:
    name: str
    figures: dict[str, float]  # by label, such as a host. Each of them must meet the target
    target: Target | None = None
    note: str = ""
    details: dict[str, Any] = field(default_factory=dict)  # These go only to the JSON file.
    fault: str | None = None  # what was wrong, as opposed to slow

    @classmethod
    def of_check(cls, name: str, errors: dict[str, float], tolerance: float) -> Self:
        target = Target("<=", tolerance)
        return cls(name, errors, target, fault=None if all(map(target.is_met_by, errors.values())) else "too large")

    @property
    def verdict(self) -> str:
        if self.fault:
            return "FAILED"
        if self.target is None:
            return ""
        return "met" if all(map(self.target.is_met_by, self.figures.values())) else "missed"

    def __str__(self) -> str:
        figures = ", ".join(f"{label} {_short(figure)}".strip() for label, figure in self.figures.items())
        target = "" if self.target is None else f"{self.target.relation} {_short(self.target.bound)}"
        return f"  {self.name:29} {figures:30} {target:9} {self.verdict:6} {self.fault or self.note}".rstrip()


def _short(figure: float) -> str:
    return f"{figure:,.0f}" if figure >= 1000 else f"{figure:.3g}"


@dataclass
class _Outcome:
    rows: list[Row | str] = field(default_factory=list)  # A string is a heading for the rows after it.
    seconds: float = 0
    error: str | None = _NOT_REACHED


class Report:
    def __init__(self, path: Path, commit: str | None, dry_run: bool) -> None:
        self.path = path
        self.about: dict[str, Any] = {
            "format": 1,
            "dry_run": dry_run,
            "commit": commit or current_commit(ROOT),
            # With no commit at hand, `git log -t --find-object=HASH` finds the one that brought this code.
            "package_tree": tree_hash(ROOT / "kvcompress"),
        }
        self.parts: dict[str, _Outcome] = {}

    def plan(self, parts: Sequence[str]) -> None:
        self.parts = {part: _Outcome() for part in parts}
        self._write()

    def add(self, part: str, found: Row | str | dict[str, Any]) -> None:
        """Take a row, a heading, or facts about the whole run."""
        if isinstance(found, dict):
            self.about |= found
        else:
            self.parts[part].rows.append(found)
            print(found)
        self._write()

    def finish(self, part: str, seconds: float, error: str | None) -> None:
        self.parts[part].seconds = round(seconds, 1)
        self.parts[part].error = error
        print(f"[{part} {'FAILED after' if error else 'took'} {seconds:.0f} s] {error or ''}")
        self._write()

    @property
    def failed(self) -> bool:
        faults = [row.fault for part in self.parts.values() for row in part.rows if isinstance(row, Row)]
        return any(faults) or any(part.error for part in self.parts.values())

    def table(self) -> str:
        code = self.about["commit"] or f"tree {self.about['package_tree']}"
        lines = [f"{self.about.get('card', 'No device')}, at {code}"]
        if self.about["dry_run"]:
            lines.append("This is a dry run, so its timings and counts mean nothing.")
        for name, part in self.parts.items():
            lines += map(str, part.rows)
            if part.error:
                lines.append(f"FAILED: {name}. {_last_exception(part.error)}")
        seconds = sum(part.seconds for part in self.parts.values())
        return "\n".join([*lines, f"{'It FAILED' if self.failed else 'All checks passed'}, in {seconds:.0f} seconds."])

    def _write(self) -> None:
        parts = {name: vars(part) | {"rows": list(map(_as_json, part.rows))} for name, part in self.parts.items()}
        write_text(self.path, json.dumps(self.about | {"failed": self.failed, "parts": parts}, indent=1) + "\n")


def _as_json(row: Row | str) -> dict[str, Any]:
    return {"heading": row} if isinstance(row, str) else asdict(row) | {"verdict": row.verdict}


def _last_exception(error: str) -> str:
    """Return the line of a traceback that names its exception. CUDA's errors go on with lines of advice."""
    lines = error.splitlines()
    last_frame = max((index for index, line in enumerate(lines) if line.startswith("  File ")), default=0)
    return next((line for line in lines[last_frame:] if not line.startswith(" ")), lines[-1])[:200]


def current_commit(root: Path) -> str | None:
    """Name the checkout's commit, with "-dirty" if a tracked file differs from it. A copy with no .git has none."""
    if not (root / ".git").exists():
        return None
    command = ["git", "-C", str(root), "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def tree_hash(folder: Path) -> str:
    """Hash a folder as git would, so that a copy can be matched with its commit. It ignores Python's caches."""
    entries = []
    for path in sorted(folder.iterdir(), key=lambda path: path.name + "/" * path.is_dir()):
        if path.is_file():
            mode, digest = "100755" if os.stat(path).st_mode & 0o100 else "100644", _git_hash("blob", path.read_bytes())
        elif path.name == "__pycache__" or (digest := tree_hash(path)) == _git_hash("tree", b""):
            continue
        else:
            mode = "40000"
        entries.append(f"{mode} {path.name}\0".encode() + bytes.fromhex(digest))
    return _git_hash("tree", b"".join(entries))


def _git_hash(kind: str, content: bytes) -> str:
    return hashlib.sha1(f"{kind} {len(content)}\0".encode() + content).hexdigest()
