"""Where a sweep's tasks run: in this process, in a pool of loky's, or on Dask distributed.

Only Dask opens a port. A job reaches its workers as a pickle, with its maps and the user's own
code inside it. Those pickles never go to disk.
"""

from __future__ import annotations

import asyncio
import importlib
import itertools
import logging
import os
import pickle
import queue
import signal
import sys
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from spatialri._version import __version__
from spatialri.errors import InputError, SimulationError, quote, warn
from spatialri.sweeps.job import Job, Record, Task

_LONGEST_UNSAVED_SECONDS = 5.0
_JOBS: dict[str, Job] = {}
_LIBRARY_THREADS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"),
)
_TOKEN = "sweep"
_STARTS = 3
CONNECT_SECONDS = 10.0
_RECOUNT_SECONDS = 2.0
_CHUNK_SECONDS, _SECONDS_PER_SLOT, _LARGEST_CHUNK = 0.2, 0.005, 256
_SHORTEST_TASK_SECONDS = 1e-6
_DEATHS_IN_COMPANY, _DEATHS_IN_ALL = 2, 4
_LOST = (
    "The connection to the scheduler was lost. Points that were saved to a folder are kept, and "
    "the same command goes on from there."
)


class Dispatch:
    """Feeds tasks to a pool a few at a time, so that memory does not grow with their number.

    A dying worker takes innocent tasks with it, so those are tried again. One that was there at
    two deaths runs alone, and if that kills two more workers it is recorded as failed.
    """

    def __init__(self, pool: Pool, tasks: Iterator[Task], count: int) -> None:
        self.pool, self.tasks, self.left = pool, tasks, count
        self.running: dict[Any, list[Task]] = {}
        self.arrived: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.handed_back: deque[Task] = deque()
        self.retries: deque[Task] = deque()
        self.suspects: deque[Task] = deque()
        self.deaths: Counter[tuple[Any, int]] = Counter()
        self.seconds_each = _CHUNK_SECONDS

    def __iter__(self) -> Iterator[list[Record]]:
        """Records as they arrive, and about once a second none if there are none."""
        while self.left:
            self._fill()
            try:
                records = self._collect(self.arrived.get(timeout=1))
            except queue.Empty:
                records = []
            self.left -= len(records)
            yield records

    def _fill(self) -> None:
        slots = self.pool.slots()
        # On a large cluster chunks are longer, or the scheduler could not keep up.
        size = max(_CHUNK_SECONDS, _SECONDS_PER_SLOT * slots) / self.seconds_each
        size = int(max(1, min(size, _LARGEST_CHUNK, self.left / (4 * slots))))
        while len(self.running) < self.pool.ahead * slots:
            chunk = [self.handed_back.popleft() for _ in range(min(size, len(self.handed_back)))]
            chunk += itertools.islice(self.tasks, size - len(chunk))
            if not chunk and self.retries:
                chunk = [self.retries.popleft()]
            if not chunk and self.suspects and not self.running:
                chunk = [self.suspects.popleft()]
            if not chunk:
                return
            future = self.pool.submit(chunk)
            self.running[future] = chunk
            future.add_done_callback(self.arrived.put)

    def _collect(self, future: Any) -> list[Record]:
        chunk = self.running.pop(future)
        try:
            records, seconds = future.result()
        except self.pool.deaths:
            return [record for task in chunk for record in self._after_death(task)]
        except (CancelledError, OSError) as error:
            raise SimulationError(_LOST) from error
        except Exception as error:
            raise SimulationError(f"A worker cannot run the sweep: {error}.") from error
        self.handed_back.extend(chunk[len(records) :])
        each = seconds / len(records)
        self.seconds_each = max(each, 0.5 * self.seconds_each, _SHORTEST_TASK_SECONDS)
        return list(records)

    def _after_death(self, task: Task) -> list[Record]:
        self.deaths[task.point, task.batch] += 1
        deaths = self.deaths[task.point, task.batch]
        if deaths < _DEATHS_IN_ALL:
            (self.retries if deaths < _DEATHS_IN_COMPANY else self.suspects).append(task)
            return []
        reason = "Its worker died each time that it was run, perhaps for lack of memory."
        return [self.pool.job.failure(task, reason, again=True)]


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
        future.set_result(timed(self.job, tasks))
        return future

    def close(self) -> None:
        pass


class Processes(Pool):
    """Unlike the standard library's pool, loky needs no `if __name__ == "__main__"` in a script."""

    deaths, ahead = (BrokenExecutor,), 2

    def __init__(self, job: Job, workers: int) -> None:
        super().__init__(job)
        self.workers, self.payload = workers, packed(job)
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
                return self.executor.submit(work, _TOKEN, tasks)
            except BrokenExecutor:
                self.close()
                self._start()
        raise SimulationError("The worker processes die as they start. Try one worker.")

    def close(self) -> None:
        self.executor.shutdown(kill_workers=True)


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
    install(_TOKEN, payload)


class Cluster(Pool):
    """The job goes out as a plugin, which the scheduler also gives to workers that join later."""

    ahead = 2

    def __init__(self, job: Job, scheduler: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                'A scheduler needs Dask. Install it with: pip install "dask[distributed]"'
            ) from None
        super().__init__(job)
        self.deaths, self.token = (distributed.KilledWorker,), f"spatialri-{uuid.uuid4().hex}"
        plugin = _plugin(distributed.WorkerPlugin, self.token, packed(job))
        self.borrowed = isinstance(scheduler, distributed.Client)
        self.client: Any = scheduler if self.borrowed else _connect(distributed.Client, scheduler)
        self._threads, self._counted = 0, -_RECOUNT_SECONDS
        try:
            self.client.register_plugin(plugin, name=self.token)
        except Exception as error:
            self.close()
            raise InputError(
                f"The cluster cannot take this sweep: {error}. The client must be open, and "
                "workers need the same versions of Python and spatialri as this machine."
            ) from error
        self.slots()
        if not self._threads:
            warn("The scheduler has no workers yet. The sweep waits for them.")

    def slots(self) -> int:
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            with self._connected():
                self._threads = sum(self.client.nthreads().values())
            self._counted = time.monotonic()
        return max(self._threads, 1)

    def submit(self, tasks: Sequence[Task]) -> Any:
        module = __name__

        def spatialri_sweep(token: str, content: bytes) -> Any:
            # Sent by value, naming nothing of ours, so that the scheduler need not import us.
            return importlib.import_module(module).work(token, pickle.loads(content))

        with self._connected():
            return self.client.submit(spatialri_sweep, self.token, pickle.dumps(tasks), pure=False)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        if self.client.status != "running":
            raise SimulationError(_LOST)
        try:
            yield
        except Exception as error:
            raise SimulationError(_LOST) from error

    def close(self) -> None:
        if self.client.status == "running":
            with suppress(Exception):
                self.client.unregister_worker_plugin(self.token)
        if not self.borrowed:
            # Closing while it tries to reconnect would log pages of tracebacks.
            log = logging.getLogger("distributed.client")
            was_disabled, log.disabled = log.disabled, True
            with suppress(Exception):
                self.client.close(timeout=2)
            log.disabled = was_disabled


def _connect(client: Any, address: Any) -> Any:
    if not isinstance(address, str) or not address.strip():
        raise InputError(
            "scheduler is an address such as tcp://127.0.0.1:8786, or a Dask Client, "
            f"not {quote(address)}."
        )
    try:
        with ThreadPoolExecutor(1) as thread:  # A notebook's own thread already has a loop.
            thread.submit(asyncio.run, _greet(address.strip())).result()
        return client(address.strip(), timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise InputError(
            f"The scheduler at {quote(address)} did not answer within {CONNECT_SECONDS:g} seconds. "
            "Start one with `dask scheduler`, or leave out the scheduler to use this machine."
        ) from None
    except Exception as error:
        raise InputError(
            f"Cannot use the scheduler {quote(address)}: {error}. An address looks like "
            "tcp://127.0.0.1:8786."
        ) from None


async def _greet(address: str) -> None:
    """A client's own timeout does not cover a host that accepts the connection and is silent."""
    from distributed import Security
    from distributed.comm import connect

    arguments = Security().get_connection_args("client")
    async with asyncio.timeout(CONNECT_SECONDS):
        connection = await connect(address, timeout=CONNECT_SECONDS, **arguments)
    await connection.close()


def _plugin(base: Any, token: str, payload: bytes) -> Any:
    class Installer(base):  # type: ignore[misc]
        def setup(self, worker: Any) -> None:
            install(token, payload)

        def teardown(self, worker: Any) -> None:
            uninstall(token)

    return Installer()


def packed(job: Job) -> bytes:
    import cloudpickle

    known = cloudpickle.list_registry_pickle_by_value()
    own = [m for name, m in list(sys.modules.items()) if name not in known and _is_own(name, m)]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return pickle.dumps((__version__, cloudpickle.dumps(job)))
    except Exception as error:
        raise InputError(
            f"A term or measure of yours cannot be sent to the workers: {error}. Keep open files "
            "and the like out of it, or use one worker."
        ) from error
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def _is_own(name: str, module: object) -> bool:
    """Whether this is a file of the user's, which a worker may be unable to import."""
    known = vars(module) if type(module) is ModuleType else {}
    file = known.get("__file__")
    if not isinstance(file, str) or known.get("__name__") != name or not file.endswith(".py"):
        return False
    if name.partition(".")[0] in ("spatialri", *sys.stdlib_module_names):
        return False
    return not ({"site-packages", "dist-packages"} & {*Path(file).parts})


def install(token: str, payload: bytes) -> None:
    version, content = pickle.loads(payload)
    if version != __version__:
        raise RuntimeError(f"it has spatialri {__version__}, and the sweep has {version}")
    job = _JOBS[token] = pickle.loads(content)
    for base in job.bases:
        for term in base.model.terms:
            # A class that came by value was registered while still empty, without its `kind`.
            type(term).__init_subclass__()


def uninstall(token: str) -> None:
    """A function, as the plugin travels by value and would take a copy of _JOBS with it."""
    _JOBS.pop(token, None)


def work(token: str, tasks: Sequence[Task]) -> tuple[list[Record], float]:
    if token not in _JOBS:
        raise RuntimeError("it could not load the sweep; see its log")
    return timed(_JOBS[token], tasks)


def timed(job: Job, tasks: Sequence[Task]) -> tuple[list[Record], float]:
    """The first tasks only, if they prove slow, so that little finished work is ever unsaved."""
    began, records = time.perf_counter(), []
    for task in tasks:
        records.append(job(task))
        if time.perf_counter() > began + _LONGEST_UNSAVED_SECONDS:
            break
    return records, time.perf_counter() - began
