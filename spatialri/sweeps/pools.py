"""Where tasks run on this machine: in this process, or in a pool of loky's. No port is opened."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from typing import Any

from spatialri.errors import SimulationError
from spatialri.sweeps import shipping
from spatialri.sweeps.job import Job, Task

_LIBRARY_THREADS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"),
)
_TOKEN = "sweep"
_STARTS = 3


class Pool:
    """Runs tasks in this process, as they are submitted."""

    deaths: tuple[type[BaseException], ...] = ()
    """What a future raises if its worker died."""
    ahead = 1
    """Submissions to keep open for each slot."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def slots(self) -> int:
        return 1

    def wait_until_ready(self) -> None:
        pass

    def submit(self, tasks: Sequence[Task]) -> Any:
        future: Future[Any] = Future()
        future.set_result(shipping.timed(self.job, tasks))
        return future

    def close(self) -> None:
        pass


class Processes(Pool):
    """Unlike the standard library's pool, loky needs no `if __name__ == "__main__"` in a script."""

    deaths, ahead = (BrokenExecutor,), 2

    def __init__(self, job: Job, workers: int) -> None:
        super().__init__(job)
        self.workers, self.payload = workers, shipping.packed(job)
        self._start()

    def _start(self) -> None:
        from loky import ProcessPoolExecutor

        self.executor = ProcessPoolExecutor(
            self.workers,
            initializer=_begin,
            initargs=(os.getpid(), self.payload),
            env=dict.fromkeys(_LIBRARY_THREADS, str(self.job.threads)),
        )
        with _deaf_to_ctrl_c():
            self.started = self.executor.submit(os.getpid)

    def slots(self) -> int:
        return self.workers

    def wait_until_ready(self) -> None:
        self.started.exception()

    def submit(self, tasks: Sequence[Task]) -> Any:
        for _ in range(_STARTS):
            try:
                self.started.result()
                return self.executor.submit(shipping.work, _TOKEN, tasks)
            except BrokenExecutor:
                self.close()
                self._start()
        raise SimulationError("The worker processes die as they start. Try one worker.")

    def close(self) -> None:
        self.executor.shutdown(kill_workers=True)


def lost_scheduler() -> SimulationError:
    return SimulationError(
        "The connection to the scheduler was lost. Points that were saved to a folder are kept, "
        "and the same command goes on from there."
    )


def cores() -> int:
    """Those that this process may use, within any limits of a container or a batch job."""
    from loky import cpu_count

    return int(cpu_count())


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Workers inherit this, and so print no traceback at a Ctrl-C while they import."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _leave_with(coordinator: int) -> None:
    """Or else a sweep that is killed would leave its workers behind for good."""
    if sys.platform == "win32":
        import _winapi

        handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, coordinator)
        _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == coordinator:
            time.sleep(0.5)
    os._exit(1)


def _begin(coordinator: int, payload: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_leave_with, args=(coordinator,), daemon=True).start()
    shipping.install(_TOKEN, payload)
