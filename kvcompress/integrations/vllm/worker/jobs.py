"""Running jobs between the engine's steps, a slice at a time, so that they do not hold up other requests."""

import logging
from collections.abc import Callable, Generator
from dataclasses import dataclass

from kvcompress.integrations.vllm.messages import Made, WorkerReport
from kvcompress.integrations.vllm.worker.clock import Clock
from kvcompress.integrations.vllm.worker.lockstep import LockstepRanks

logger = logging.getLogger("vllm.kvcompress")


@dataclass(eq=False)
class Job:
    key: str
    steps: Generator[None, None, Made]  # all ranks yield equally often, and end with a `gather`
    request: str | None = None  # whose end cancels it
    is_urgent: bool = False  # whether a client is watching that request's answer
    is_ready: Callable[[], bool] = lambda: True  # whether it could start without waiting for the disk


class JobQueue:
    """Only one job is under way, so the working memory is that of one."""

    def __init__(self, ranks: LockstepRanks, clock: Clock) -> None:
        self.waiting: list[Job] = []
        self.current: Job | None = None
        self._ranks = ranks
        self._clock = clock

    def __bool__(self) -> bool:
        return self.current is not None or bool(self.waiting)

    def cancel(self, request: str) -> None:
        self.waiting = [job for job in self.waiting if job.request != request]
        if self.current is not None and self.current.request == request:
            self.current.steps.close()
            self.current = None

    def work(self, seconds: float, report: WorkerReport) -> None:
        """Take at least one step of a job, and go on until the time is up in any rank. A job fails alone."""
        began = self._clock.mark()
        while (job := self.current or self._take_next()) is not None:
            self.current = None
            try:
                try:
                    next(job.steps)
                    unfinished = job
                except StopIteration as end:
                    report.made[job.key], unfinished = end.value, None
                is_late = any(self._ranks.gather(self._clock.between(began, self._clock.mark()) >= seconds))
            except Exception as error:
                logger.debug("The job for %s has failed.", job.key, exc_info=True)
                job.steps.close()
                report.failed[job.key] = self._ranks.share(error)
                return
            self.current = unfinished
            if is_late:
                return

    def _take_next(self) -> Job | None:
        if not self.waiting:
            return None
        by_job = zip(self.waiting, *self._ranks.gather([job.is_ready() for job in self.waiting]), strict=True)
        job = max((job for job, *by_rank in by_job if all(by_rank)), key=lambda job: job.is_urgent, default=None)
        if job is not None:
            self.waiting.remove(job)
        return job
