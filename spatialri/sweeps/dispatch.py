"""Feed tasks to a pool a few at a time, so that memory does not grow with their number."""

from __future__ import annotations

import itertools
import queue
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from spatialri.errors import SimulationError
from spatialri.sweeps.job import Record, Task
from spatialri.sweeps.pools import Pool, lost_scheduler

_CHUNK_SECONDS, _SECONDS_PER_SLOT, _LARGEST_CHUNK = 0.2, 0.005, 256
_DEATHS_IN_COMPANY, _DEATHS_IN_ALL = 2, 4


class Dispatch:
    """A dying worker takes innocent tasks with it, so those are tried again. One that was there
    at two deaths runs alone, and if that kills two more workers it is recorded as failed."""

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
            raise lost_scheduler() from error
        except Exception as error:
            raise SimulationError(f"A worker cannot run the sweep: {error}.") from error
        self.handed_back.extend(chunk[len(records) :])
        self.seconds_each = max(seconds / len(records), 0.5 * self.seconds_each, 1e-6)
        return list(records)

    def _after_death(self, task: Task) -> list[Record]:
        self.deaths[task.point, task.batch] += 1
        deaths = self.deaths[task.point, task.batch]
        if deaths < _DEATHS_IN_ALL:
            (self.retries if deaths < _DEATHS_IN_COMPANY else self.suspects).append(task)
            return []
        reason = "Its worker died each time that it was run, perhaps for lack of memory."
        return [self.pool.job.failure(task, reason, again=True)]
