"""Run tasks on Dask distributed."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import pickle
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from spatialri.errors import InputError, quote, warn
from spatialri.sweeps import shipping
from spatialri.sweeps.job import Job, Task
from spatialri.sweeps.pools import Pool, lost_scheduler

CONNECT_SECONDS = 10.0
_RECOUNT_SECONDS = 2.0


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
        plugin = _plugin(distributed.WorkerPlugin, self.token, shipping.packed(job))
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
                self._threads, self._counted = (
                    sum(self.client.nthreads().values()),
                    time.monotonic(),
                )
        return max(self._threads, 1)

    def submit(self, tasks: Sequence[Task]) -> Any:
        def spatialri_sweep(token: str, content: bytes) -> Any:
            # Sent by value and with its tasks as bytes, so the scheduler need not import us.
            from spatialri.sweeps.shipping import work

            return work(token, pickle.loads(content))

        with self._connected():
            return self.client.submit(spatialri_sweep, self.token, pickle.dumps(tasks), pure=False)

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        if self.client.status != "running":
            raise lost_scheduler()
        try:
            yield
        except Exception as error:
            raise lost_scheduler() from error

    def close(self) -> None:
        if self.client.status == "running":
            with contextlib.suppress(Exception):
                self.client.unregister_worker_plugin(self.token)
        if not self.borrowed:
            # Closing while it tries to reconnect would log pages of tracebacks.
            log = logging.getLogger("distributed.client")
            was_disabled, log.disabled = log.disabled, True
            with contextlib.suppress(Exception):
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
            shipping.install(token, payload)

        def teardown(self, worker: Any) -> None:
            shipping.uninstall(token)

    return Installer()
