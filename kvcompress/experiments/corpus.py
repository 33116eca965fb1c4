"""Reading a corpus: the documents of files, folders and data sets on the hub.

A JSON, JSON Lines, CSV or TSV file holds rows, which `corpus_rows.py` describes. Any other file is one document, and
so is a table with no text column. A folder gives those of its files that have a known suffix.
"""

import logging
import os
import sysconfig
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from kvcompress.checks import require_extra
from kvcompress.experiments.corpus_rows import TEXT_KEYS, Document, documents_from_rows, parse_answer_cells
from kvcompress.files.formats import HTML_SUFFIXES, PLAIN_SUFFIXES, read_text
from kvcompress.files.notices import listed
from kvcompress.files.records import frame_rows, json_rows
from kvcompress.files.tables import csv_rows
from kvcompress.files.text import check_encoding, replace_lone_surrogates, unpacked_name

BUILT_IN = "Python's own documentation and standard library (no corpus was given)"
_JSON = {".json", ".jsonl", ".ndjson"}
_CSV = {".csv", ".tsv"}
_IN_FOLDERS = _JSON | _CSV | PLAIN_SUFFIXES | HTML_SUFFIXES | {".pdf", ".docx"}

logger = logging.getLogger(__name__)


def read_corpus(sources: Iterable[str | os.PathLike[str]], encoding: str | None = None) -> list[Document]:
    return all_documents(read_files(sources, encoding))


def read_files(sources: Iterable[str | os.PathLike[str]], encoding: str | None = None) -> dict[str, list[Document]]:
    """Return the documents of each file or data set, by its name.

    A file that cannot be read is an error if it is named, and a warning if it is found in a folder.
    """
    check_encoding(encoding)  # a wrong name is refused here, and not blamed on each file
    files: dict[str, list[Document]] = {}
    for source in map(str, sources):
        for name, documents in _from_source(source, encoding):
            name = replace_lone_surrogates(name)
            files[f"{name}~{len(files)}" if name in files else name] = documents
    return files


def all_documents(files: dict[str, list[Document]]) -> list[Document]:
    """Return all documents under distinct names, or text that comes with Python if there are none."""
    documents: dict[str, Document] = {}
    for in_file in files.values():
        for document in in_file:
            name = replace_lone_surrogates(document.name)  # a file's name can be in any encoding
            if name in documents:
                name = f"{name}~{len(documents)}"
            documents[name] = replace(document, name=name)
    return list(documents.values()) or _built_in()


def distinct(documents: Iterable[Document]) -> list[Document]:
    """Keep the first document with each text, because rows that ask about one passage all repeat it."""
    by_text: dict[str, Document] = {}
    for document in documents:
        by_text.setdefault(document.text, document)
    return list(by_text.values())


def _from_source(source: str, encoding: str | None) -> list[tuple[str, list[Document]]]:
    if source.startswith("hub:"):
        return [(source, _from_hub(source))]
    path = Path(source).expanduser()
    return _from_folder(path, encoding) if path.is_dir() else [(path.name, _from_file(path, encoding))]


def _from_folder(folder: Path, encoding: str | None) -> list[tuple[str, list[Document]]]:
    files = []
    for path in _files_in(folder):
        try:
            files.append((path.name, _from_file(path, encoding)))
        except (ValueError, OSError) as error:
            logger.warning("Skipped: %s", error)
    if not files:
        raise ValueError(f"{folder} holds no text that can be read. Give text, HTML, PDF, DOCX, CSV or JSON files.")
    return files


def _files_in(folder: Path) -> list[Path]:
    """Return the files to read, in name order, subfolders included. A warning names everything else."""
    files = []
    skipped = defaultdict(list)
    for path, reason in _walk(folder):
        suffix = unpacked_name(path).suffix.lower()
        if reason is None and suffix not in _IN_FOLDERS:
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


def _from_file(path: Path, encoding: str | None) -> list[Document]:
    name = unpacked_name(path)
    if name.suffix.lower() in _JSON:
        values = list(json_rows(path, encoding))
        frame = frame_rows(values[0][1], TEXT_KEYS) if len(values) == 1 else None
        return documents_from_rows(frame or values, path, name.stem)
    text = read_text(path, encoding)
    if not text.strip():
        raise ValueError(f"{path} holds no text. Give a file with some.")
    if name.suffix.lower() in _CSV:
        rows = csv_rows(path, text, TEXT_KEYS)
        if rows is not None:
            return documents_from_rows(((line, parse_answer_cells(row)) for line, row in rows), path, name.stem)
        logger.warning('%s: no column is named "context" or "text", so the whole table is one document.', path)
    return [Document(name.stem, text)]


def _from_hub(source: str) -> list[Document]:
    """Read `hub:NAME[:SUBSET[:SPLIT]]`. The default split is `test`."""
    require_extra("hub", f"Reading {source}", "datasets")
    from datasets import load_dataset

    name, subset, split = [*source.split(":")[1:], "", ""][:3]
    rows = enumerate(load_dataset(name, subset or None, split=split or "test"))
    return documents_from_rows(((f"row {number}", row) for number, row in rows), source, subset or Path(name).name)


def _built_in() -> list[Document]:
    from pydoc_data.topics import topics

    longest = sorted(topics, key=lambda topic: (-len(topics[topic]), topic))[:4]
    library = Path(sysconfig.get_path("stdlib"))
    modules = ["argparse", "difflib", "tarfile", "inspect"]
    documents = []
    for topic, module in zip(longest, modules, strict=True):
        documents.append(Document(topic, topics[topic]))
        documents.append(Document(module, read_text(library / f"{module}.py")))
    return documents
