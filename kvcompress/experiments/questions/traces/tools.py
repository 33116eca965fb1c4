"""An agent's tool calls, and their results: code, JSON and logs. All is drawn from a seed.

The code is from Python's standard library. Its variables get new names, so that no model can quote it from memory.
"""

import ast
import json
import random
import re
import sysconfig
from collections.abc import Iterator
from functools import cache
from itertools import cycle, permutations
from pathlib import Path
from typing import NamedTuple

from kvcompress.experiments.tasks.words import MORE_NOUNS, NOUNS

QUOTED = ("code", "hash", "path", "argument")
_WORDS = NOUNS + MORE_NOUNS
_MODULES = {
    "report": ("argparse", "difflib", "tarfile", "shutil", "smtplib", "mailbox"),
    "tune": ("inspect", "ftplib", "pprint", "configparser", "calendar", "imaplib"),
}
_FUNCTION_LINES = range(6, 30)
_QUOTED_CHARACTERS = range(15, 70)  # Of a line of code, and of the line before it.
_FIRST_WORD = re.compile(r"(\s*\w*)")  # The cue for a line of code ends with this.


class Fact(NamedTuple):
    """A part of a line that can be asked for. The `cue` comes just before the `answer`, and `rest` just after."""

    kind: str
    cue: str
    answer: str
    rest: str


class Line(NamedTuple):
    text: str
    facts: tuple[Fact, ...] = ()


class Tools:
    """The splits `tune` and `report` share no module and no seed."""

    def __init__(self, split: str, seed: int) -> None:
        self.rng = random.Random(f"{split} {seed}")
        self.modules = _MODULES.get(split, _MODULES["report"] + _MODULES["tune"])
        self.names = self._shuffled_for_ever(["-".join(pair) for pair in permutations(_WORDS, 2)])
        self.functions = self._shuffled_for_ever([each for module in self.modules for each in _functions(module)])

    def calls(self) -> Iterator[tuple[Line, Iterator[Line]]]:
        """Each call with its result. Neither the calls nor a result's lines ever end."""
        while True:
            yield self._call("read_file", "project", path=self._path("src", "py"), revision=self._hash()), self._code()
            yield self._call("list_builds", "project", branch=self._phrase("/"), after=self._hash()), self._json()
            yield self._call("read_log", "host", path=self._path("/var", "log"), grep=self._phrase(" ")), self._log()

    def _call(self, tool: str, subject: str, **arguments: str) -> Line:
        text = json.dumps({"name": tool, "arguments": {subject: next(self.names), **arguments}})
        facts = tuple(_fact("argument", text, f'"{subject}"', value) for value in arguments.values())
        return Line(f"<tool_call>\n{text}\n</tool_call>", facts)

    def _code(self) -> Iterator[Line]:
        while True:
            before = ""
            for line in self._renamed(next(self.functions)).splitlines():
                _, start, rest = _FIRST_WORD.split(line, maxsplit=1)
                is_novel = any(word in rest for word in _WORDS)
                fits = is_novel and len(rest) in _QUOTED_CHARACTERS and len(before.strip()) in _QUOTED_CHARACTERS
                yield Line(line + "\n", (Fact("code", f"{before}\n{start}", rest, "\n"),) * fits)
                before = line
            yield Line("\n")

    def _renamed(self, source: str) -> str:
        tree = ast.parse(source)
        nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Name | ast.arg)]
        fields = ["id" if isinstance(node, ast.Name) else "arg" for node in nodes]
        own = {node.arg for node in nodes if isinstance(node, ast.arg)} - {"self"}
        own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        new = dict(zip(sorted(own), self.rng.sample(_WORDS, len(own)), strict=True))
        for node, field in zip(nodes, fields, strict=True):
            setattr(node, field, new.get(getattr(node, field), getattr(node, field)))
        return ast.unparse(tree)

    def _json(self) -> Iterator[Line]:
        while True:
            commit, path = self._hash(), self._path("dist", "whl")
            text = json.dumps({"build": next(self.names), "commit": commit, "file": path, "kb": self._number()})
            yield Line(text + "\n", (_fact("hash", text, '"build"', commit), _fact("path", text, '"build"', path)))

    def _log(self) -> Iterator[Line]:
        second = self.rng.randrange(3000)
        while True:
            second += self.rng.randrange(9)
            start = f"09:{second // 60 % 60:02}:{second % 60:02} {self.rng.choice(['INFO', 'DEBUG', 'WARN'])}"
            events = ("path", "wrote", self._path("/srv", "csv")), ("hash", "checked out", self._hash())
            kind, verb, answer = self.rng.choice(events)
            text = f"{start} job {next(self.names)} {verb} {answer} in {self._number()} ms"
            yield Line(text + "\n", (_fact(kind, text, "job", answer),))

    def _hash(self) -> str:
        return f"{self.rng.getrandbits(48):012x}"

    def _number(self) -> int:
        return self.rng.randrange(10, 10_000)

    def _path(self, root: str, suffix: str) -> str:
        return "{}/{}/{}_{}.{}".format(root, *self.rng.sample(_WORDS, 3), suffix)

    def _phrase(self, separator: str) -> str:
        return separator.join([*self.rng.sample(_WORDS, 2), str(self._number())])

    def _shuffled_for_ever(self, items: list[str]) -> Iterator[str]:
        self.rng.shuffle(items)
        return cycle(items)


def _fact(kind: str, text: str, cue_start: str, answer: str) -> Fact:
    cue, _, rest = text[text.index(cue_start) :].partition(answer)
    return Fact(kind, cue, answer, rest)


@cache
def _functions(module: str) -> list[str]:
    """The source of the module's short functions, without comments and docstrings."""
    tree = ast.parse(Path(sysconfig.get_path("stdlib"), f"{module}.py").read_bytes())
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    for function in functions:
        if ast.get_docstring(function):
            function.body = function.body[1:] or [ast.Pass()]
    return [source for source in map(ast.unparse, functions) if source.count("\n") in _FUNCTION_LINES]
