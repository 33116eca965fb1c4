"""Documents from text files, folders, LongBench JSONL, QASPER JSON or the hub."""

import os
import sysconfig
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kvcompress.files import read_records, read_text

BUILT_IN = "Python's own documentation and standard library (no corpus was given)"
_JSON = {".json", ".jsonl", ".ndjson"}
_IN_FOLDERS = _JSON | {".txt", ".md", ".rst", ".tex", ".py"}


@dataclass(frozen=True)
class Document:
    name: str
    text: str
    question: str = ""
    answers: tuple[str, ...] = ()


def read_corpus(sources: Iterable[str | os.PathLike[str]], encoding: str | None = None) -> list[Document]:
    """Every document of the sources, under distinct names. With no source, text that comes with Python."""
    documents: dict[str, Document] = {}
    for source in sources:
        found = [document for document in _read_source(str(source), encoding) if document.text.strip()]
        if not found:
            raise ValueError(f"{source} holds no text. Give text files, LongBench JSONL or QASPER JSON.")
        for document in found:
            name = document.name if document.name not in documents else f"{document.name}~{len(documents)}"
            documents[name] = Document(name, document.text, document.question, document.answers)
    return list(documents.values()) or _built_in()


def _read_source(source: str, encoding: str | None) -> Iterator[Document]:
    if source.startswith("hub:"):
        yield from _from_hub(source)
        return
    path = Path(source).expanduser()
    for file in _files_in(path) if path.is_dir() else [path]:
        if file.suffix.lower() not in _JSON:
            yield Document(file.stem, read_text(file, encoding))
            continue
        for number, (place, record) in enumerate(read_records(file, encoding)):
            yield from _from_record(record, f"{file.stem}-{number}", place)


def _files_in(folder: Path) -> list[Path]:
    return [
        file
        for file in sorted(folder.rglob("*"))
        if file.is_file()
        and file.suffix.lower() in _IN_FOLDERS
        and not any(part.startswith(".") for part in file.relative_to(folder).parts)
    ]


def _from_record(record: dict[str, Any], name: str, place: str) -> Iterator[Document]:
    if "full_text" in record:
        yield _paper(name, record, place)
    elif record and all(isinstance(paper, dict) and "full_text" in paper for paper in record.values()):
        yield from (_paper(key, paper, place) for key, paper in record.items())
    else:
        text = record.get("context", record.get("text"))
        question = record.get("input") or ""
        answers = record.get("answers") or []
        answers = answers if isinstance(answers, list) else [answers]
        if not isinstance(text, str) or not text.strip():
            raise ValueError(f'{place}: no text under "context" (LongBench), "full_text" (QASPER) or "text".')
        if not isinstance(question, str) or not all(isinstance(answer, str | int | float) for answer in answers):
            raise ValueError(f'{place}: "input" must be text, and "answers" a list of texts.')
        yield Document(name, text, question, tuple(map(str, answers)))


def _paper(name: str, paper: dict[str, Any], place: str) -> Document:
    try:
        sections = paper["full_text"]
        if isinstance(sections, dict):  # the hub stores columns
            sections = [dict(zip(sections, row, strict=True)) for row in zip(*sections.values(), strict=True)]
        parts = [paper.get("title"), paper.get("abstract")]
        for section in sections:
            parts += [section["section_name"], *section["paragraphs"]]
        return Document(name, "\n\n".join(part for part in parts if part))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f'{place}: paper {name} needs "section_name" and "paragraphs" in each section.') from None


def _from_hub(source: str) -> Iterator[Document]:
    """`hub:NAME[:SUBSET[:SPLIT]]`, the test split by default."""
    try:
        from datasets import load_dataset
    except ImportError:
        raise ValueError(f'{source} needs the hub extra: run `pip install ".[hub]"` in the kvcompress clone.') from None
    name, subset, split = [*source.split(":")[1:], "", ""][:3]
    for number, record in enumerate(load_dataset(name, subset or None, split=split or "test")):
        yield from _from_record(record, f"{subset or Path(name).name}-{number}", f"{source}, row {number}")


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
