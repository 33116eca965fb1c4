"""Choosing which files of a folder are read. A warning names everything else in it."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path

from kvcompress.files.notices import listed
from kvcompress.files.unpacking import unpacked_name

logger = logging.getLogger(__name__)


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Return the files with these suffixes, gzipped or not, in name order, subfolders included."""
    files = []
    skipped = defaultdict(list)
    for path, reason in _walk(folder):
        suffix = unpacked_name(path).suffix.lower()
        if reason is None and suffix not in suffixes:
            kind = f"{suffix} files" if suffix else "files with no suffix"
            reason = f"{kind}, which are not read from a folder"
        if reason is None:
            files.append(path)
        else:
            skipped[reason].append(path.relative_to(folder))
    for reason, paths in skipped.items():
        logger.warning("%s: skipped %s: %s.", folder, reason, listed(paths))
    return files


def _walk(folder: Path) -> Iterator[tuple[Path, str | None]]:
    """Yield each file with None, and each path that is skipped with the reason."""
    for path in sorted(folder.iterdir()):
        try:
            if path.name.startswith("."):
                yield path, "hidden files and folders"
            elif path.is_file():
                yield path, None
            elif path.is_symlink() or not path.is_dir():
                yield path, "links to folders, broken links and special files"
            elif (path / "settings.json").is_file() and (path / "report.html").is_file():
                yield path, "the results of earlier runs"
            else:
                yield from _walk(path)
        except PermissionError:
            yield path, "folders that may not be read"
