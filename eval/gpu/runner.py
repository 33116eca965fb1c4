"""Running parts in worker processes, so that one that fails, crashes or hangs loses no other.

The parts share a worker, and so its imports and its model. A part that goes wrong takes the worker with it, because an
error in a kernel leaves CUDA unusable for the rest of the process.
"""

import faulthandler
import time
import traceback
from collections.abc import Callable, Sequence
from multiprocessing import get_context
from multiprocessing.connection import Connection, wait
from pkgutil import resolve_name
from typing import Any, NamedTuple

from eval.gpu.report import Report


class Part(NamedTuple):
    name: str
    function: str  # "module:name" of a generator, which takes what the worker's `prepare` returned
    seconds: float  # after which it is stopped
    essential: bool = False  # whether the later parts need it to have passed
    processes: int = 0  # If there are any, it runs in so many new workers at once, which end with it.


class _End(NamedTuple):
    error: str | None


def run_parts(parts: Sequence[Part], prepare: Callable[[], Any], report: Report, seconds: float) -> None:
    """Run the parts in order, for at most `seconds` in all."""
    deadline = time.monotonic() + seconds
    shared: list[_Worker] = []
    report.plan([part.name for part in parts])
    for part in parts:
        start = time.monotonic()
        if start >= deadline:
            break
        if not shared and not part.processes:
            shared = [_Worker(prepare)]
        workers = [_Worker(prepare) for _ in range(part.processes)] or shared
        error = _run(part, workers, report, min(part.seconds, deadline - start))
        report.finish(part.name, time.monotonic() - start, error)
        if error or part.processes:
            _stop(workers)
        if error and part.essential:
            break
    _stop(shared)


def _run(part: Part, workers: list["_Worker"], report: Report, seconds: float) -> str | None:
    """Pass the workers' rows to the report. Return what went wrong first, if anything did."""
    deadline = time.monotonic() + seconds
    busy: dict[Any, _Worker] = {worker.connection: worker for worker in workers}
    errors = []
    for connection in busy:
        connection.send((part.function, deadline))
    while busy:
        ready = wait(list(busy), max(0, deadline - time.monotonic()))
        if not ready:
            return f"It was stopped after {seconds:.0f} seconds."
        for connection in ready:
            message = busy[connection].receive()
            if isinstance(message, _End):
                errors.append(message.error)
                del busy[connection]
            else:
                report.add(part.name, message)
    return next(filter(None, errors), None)


class _Worker:
    def __init__(self, prepare: Callable[[], Any]) -> None:
        context = get_context("spawn")  # CUDA does not survive a fork
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, prepare), daemon=True)
        self.process.start()
        theirs.close()

    def receive(self) -> Any:
        try:
            return self.connection.recv()
        except (EOFError, ConnectionError):
            self.process.join(5)
            return _End(f"Its process died, with the exit code {self.process.exitcode}.")


def _stop(workers: list[_Worker]) -> None:
    """End the workers and empty the list. It waits for them, because the next one needs their memory on the device."""
    for worker in workers:
        worker.process.kill()
    while workers:
        workers.pop().process.join(10)


def _serve(connection: Connection, prepare: Callable[[], Any]) -> None:
    faulthandler.enable()
    prepared = None
    while True:
        function, deadline = connection.recv()
        faulthandler.dump_traceback_later(max(0.1, deadline - time.monotonic() - 1))  # to show where it hangs
        error = None
        try:
            prepared = prepared or prepare()
            for row in resolve_name(function)(prepared):
                connection.send(row)
        except SystemExit as refusal:
            error = str(refusal)
        except Exception:
            error = traceback.format_exc()
        faulthandler.cancel_dump_traceback_later()
        connection.send(_End(error))
