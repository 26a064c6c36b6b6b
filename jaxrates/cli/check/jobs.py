"""Work on threads of its own, so that the command can stop waiting for it when time is up.

Nothing can interrupt XLA as it compiles, or a device as it runs.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

ResultT = TypeVar("ResultT")


class OutOfTimeError(Exception):
    """The time that was allowed has passed."""


class Clock:
    """Runs jobs until so many seconds have passed.

    Attributes:
        has_abandoned: whether a job was still running when they had.
    """

    def __init__(self, seconds: float) -> None:
        self._start, self._seconds, self.has_abandoned = time.monotonic(), seconds, False

    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def run(self, *jobs: Callable[[], ResultT]) -> list[Future[ResultT]]:
        """Run these side by side, and return what each gave or raised."""
        if (left := self._seconds - self.elapsed()) <= 0 or self.has_abandoned:
            raise OutOfTimeError
        futures = [_started(job) for job in jobs]
        if wait(futures, left).not_done:
            self.has_abandoned = True
            raise OutOfTimeError
        return futures


def _started(job: Callable[[], ResultT]) -> Future[ResultT]:
    """A pool of threads would not do, since the process waits for those as it ends."""
    future: Future[ResultT] = Future()

    def work() -> None:
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future
