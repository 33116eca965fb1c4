"""`kvcompress eval` and `kvcompress census`."""

import inspect
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Table

from kvcompress.cli import options
from kvcompress.cli.terminal import load, loading_options, output, plain, showing_warnings

_PRINTED = ("Questions", "Against the best peer", "Kind ")  # besides the first table, those whose titles begin so


def evaluate(
    name: Annotated[str, typer.Argument(help="questions, fidelity, tasks, e1, e2, e3 or e4.")],
    preset: Annotated[str, typer.Option(help="smoke (about a minute), small (suits two cores) or paper.")] = "small",
    out: Annotated[Path, typer.Option(help="Results go to OUT/NAME. A killed run resumes there.")] = Path("runs"),
    model: options.Model = None,
    corpus: Annotated[
        list[str] | None,
        typer.Option(
            help="A text, HTML, PDF, DOCX, CSV or JSON file (LongBench, SQuAD, SQuALITY, QASPER), a folder of them, or "
            "hub:NAME:SUBSET:SPLIT. Repeatable.",
            show_default="text that comes with Python",
        ),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="Override a setting, as in memory=1/8,1/16, keep=1/4 or bits=4. Repeatable.",
        ),
    ] = None,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help="Measure only the I-th of N parts.")] = None,
    merge: Annotated[bool, typer.Option("--merge", help="Join the finished parts, and write the report.")] = False,
    encoding: options.Encoding = None,
    device: options.Device = None,
    dtype: options.Dtype = None,
    profile: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="A profile from kvcompress calibrate, to measure with and without. Repeatable."
        ),
    ] = None,
) -> None:
    """Compare methods with the full cache, or rerun one of the paper's four experiments.

    questions: how close the replies to people's questions stay to the full cache's, beside other methods. With
    kinds=agent,reasoning: how exactly an agent's trace is quoted, and how closely long thinking is followed.
    fidelity: how far each method's predictions are from the full cache's.
    tasks: how often each method still gives the right answer, on generated long-context tasks.
    e1: rho in each head. Rho is the largest query norm times the largest centred key norm.
    e2: one head's attention error against the KV entries kept. An entry is one token's key and value.
    e3: whole-model decoding with some heads compressed, on the true tokens and then on its own.
    e4: error against size on synthetic heads, where rho is small enough for the theory.
    """
    settings: dict[str, Any] = _settings(overrides or [])
    if profile:
        settings["profile"] = profile
    part = _shard(shard)
    loading_options(device, dtype)  # a missing device is refused even if the model is never loaded

    from kvcompress.experiments.catalog import find_experiment
    from kvcompress.experiments.harness.experiment import Workspace
    from kvcompress.experiments.harness.runner import run_experiment

    workspace = Workspace(out, preset, model, corpus or [], encoding, partial(load, device=device, dtype=dtype))
    with showing_warnings():
        summary = run_experiment(find_experiment(name), workspace, settings, part, merge)
    if "shard" in summary:
        hint = " Once all are, run the same command with --merge instead." if part else ""
        output.print("Shard {}/{} is done.".format(*summary["shard"]) + hint)
    else:
        _print(summary, out / summary["experiment"] / "report.html")


def census(**arguments: Any) -> None:
    """Measure rho on each head of a model (the same as eval e1).

    Rho is the largest query norm times the largest centred key norm, which bounds the attention logits.
    The sizes that the paper guarantees grow as exp(rho).
    """
    evaluate("e1", **arguments)


# Typer reads a command's options from its signature. Those of `census` are those of `evaluate`, less the name.
census.__signature__ = inspect.signature(partial(evaluate, "e1"))  # type: ignore[attr-defined]


def _settings(overrides: list[str]) -> dict[str, str]:
    settings = {}
    for text in overrides:
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, not {text!r}.")
        settings[name] = value
    return settings


def _shard(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    index, _, count = text.partition("/")
    if not (index.strip().isdecimal() and count.strip().isdecimal()):
        raise ValueError(f"--shard takes I/N, such as 2/6, not {text!r}.")
    return int(index), int(count)


def _print(summary: dict[str, Any], page: Path) -> None:
    from kvcompress.experiments.harness.report import format_cell

    corpus = summary["settings"].get("corpus")
    if corpus:
        output.print(plain(f"Model: {summary['settings']['model']}. Corpus: {corpus}."))
    for index, content in enumerate(summary["tables"]):
        if index == 0 or content["title"].startswith(_PRINTED):
            table = Table(title=plain(content["title"]), box=None, pad_edge=False, padding=(0, 1, 0, 0))
            for column in content["columns"]:
                table.add_column(plain(column), overflow="fold")
            for row in content["rows"]:
                table.add_row(*(plain(format_cell(cell)) for cell in row))
            output.print(table, plain(content["caption"] + "\n"))
    for note in summary["notes"]:
        output.print(plain(note), soft_wrap=True)
    output.print(plain(f"{summary['verdict']}\nThe full report is {page}".lstrip()), soft_wrap=True)
