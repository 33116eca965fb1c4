"""The base class of experiments, and the workspace that gives them a folder, a model and a corpus."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from kvcompress.cache.fingerprint import fingerprint
from kvcompress.cache.hf.loading import load_model
from kvcompress.experiments.corpus import BUILT_IN, Document, all_documents, read_files
from kvcompress.experiments.harness.report import Report
from kvcompress.experiments.harness.results import Row

_FIRST_FINGERPRINT = ("type", "layers", "heads", "dtype", "rope", "weights")


@dataclass
class Workspace:
    """Experiments that build on each other share one. The model and the corpus are loaded on first use."""

    out: Path
    preset: str
    model_source: Any = None  # What `load_model` takes, or `(model, tokenizer)`.
    corpus_sources: Sequence[Any] = ()
    encoding: str | None = None
    loader: Callable[[Any], tuple[Any, Any]] = load_model

    @cached_property
    def loaded(self) -> tuple[Any, Any]:
        if isinstance(self.model_source, tuple):
            return self.model_source
        if self.corpus_sources:
            _ = self.documents  # A bad corpus is reported before the wait for the model.
        return self.loader(self.model_source)

    @property
    def model(self) -> Any:
        return self.loaded[0]

    @property
    def tokenizer(self) -> Any:
        return self.loaded[1]

    @cached_property
    def files(self) -> dict[str, list[Document]]:
        return read_files(self.corpus_sources, self.encoding)

    @cached_property
    def documents(self) -> list[Document]:
        return all_documents(self.files)

    @cached_property
    def identity(self) -> dict[str, Any]:
        """The fields of settings.json that identify the corpus and the model by their content."""
        corpus = {"corpus": f"{len(self.documents)} documents" if self.corpus_sources else BUILT_IN}
        corpus["corpus_digest"] = digest([digest(vars(document)) for document in self.documents])
        return self.model_identity | corpus

    @cached_property
    def model_identity(self) -> dict[str, Any]:
        name = Path(self.model.name_or_path).name or type(self.model).__name__
        return {"model": name, "model_digest": digest(fingerprint(self.model, fetch_offloaded=True))}

    @cached_property
    def first_model_digest(self) -> str:
        """The model's digest in the first release, whose fingerprint had fewer parts."""
        parts = fingerprint(self.model)
        return digest({name: parts[name] for name in _FIRST_FINGERPRINT})


def digest(value: object, sort_keys: bool = True) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=sort_keys).encode()).hexdigest()[:16]


class Experiment(ABC):
    """A list of units of work, each of which gives some rows, and a report made from the rows alone."""

    name: ClassVar[str]
    Settings: ClassVar[type]  # A dataclass whose defaults are the preset "small".
    presets: ClassVar[dict[str, dict[str, Any]]]

    def __init__(self, settings: Any, workspace: Workspace) -> None:
        self.settings = settings
        self.workspace = workspace

    def fit_defaults(self, given: Collection[str]) -> None:  # noqa: B027 (optional)
        """Replace those of the preset's settings that the model cannot run. The `given` ones are the user's."""

    def inputs(self) -> dict[str, Any]:
        """Whatever the rows depend on, besides the settings. A folder that differs in it is refused."""
        return self.workspace.identity

    def prepare(self, folder: Path) -> None:  # noqa: B027 (optional)
        """Write any files that go beside the rows."""

    @abstractmethod
    def units(self) -> list[str]: ...

    @abstractmethod
    def measure(self, unit: str) -> Iterator[Row]: ...

    @abstractmethod
    def report(self, rows: list[Row]) -> Report: ...
