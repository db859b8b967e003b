"""Send a job to other processes, with its maps and the user's own code inside it.

These pickles go from the coordinator to its workers, and never to disk.
"""

from __future__ import annotations

import pickle
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from spatialri._version import __version__
from spatialri.errors import InputError
from spatialri.sweeps.job import Job, Record, Task

_LONGEST_UNSAVED_SECONDS = 5.0
_JOBS: dict[str, Job] = {}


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
